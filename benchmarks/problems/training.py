"""Small bounded models to train on minibatches. The real data ship with scikit-learn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import jaxbox


class Task(NamedTuple):
    start: Callable[[np.random.Generator], Any]
    lower: Any
    upper: Any
    loss: Callable[[Any, jax.Array], jax.Array]
    """Of the parameters, and the rows of a batch."""
    rows: int
    batch: int = 64
    spike: tuple[int, float] | None = None
    """A step, and the factor by which its gradient is too large."""


def _dense(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape) / np.sqrt(np.prod(shape[:-1]))


def as_arrays(*arrays: Any) -> list[jax.Array]:
    return [jnp.asarray(a, np.float32 if a.dtype.kind == "f" else np.int32) for a in arrays]


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    """Smoothed, so that the least loss is not 0, beside which every ratio is wild."""
    targets = optax.smooth_labels(jax.nn.one_hot(labels, logits.shape[-1]), 0.01)
    return optax.softmax_cross_entropy(logits, targets).mean()


def digits() -> list[jax.Array]:
    images, labels = datasets.load_digits(return_X_y=True)
    return as_arrays(images / 16, labels)


def classifier() -> Task:
    x, y = digits()
    start = lambda r: {
        "w": r.random((64, 32)) / 25,
        "b": np.zeros(32),
        "v": r.random((32, 10)) / 25,
    }
    loss = lambda p, i: cross_entropy(jax.nn.relu(x[i] @ p["w"] + p["b"]) @ p["v"], y[i])
    return Task(start, {"w": 0, "v": 0}, None, loss, len(y))


def convolution() -> Task:
    x, y = digits()
    windows = np.lib.stride_tricks.sliding_window_view(np.reshape(x, (-1, 8, 8)), (4, 4), (1, 2))
    patches = jnp.asarray(windows[:, ::2, ::2].reshape(-1, 9, 16))

    def loss(p: Any, i: jax.Array) -> jax.Array:
        features = jax.nn.relu(patches[i] @ p["k"] + p["b"]).reshape(len(i), -1)
        return cross_entropy(features @ p["v"] + p["c"], y[i])

    start = lambda r: {
        "k": _dense(r, 16, 6),
        "b": np.zeros(6),
        "v": _dense(r, 54, 10),
        "c": np.zeros(10),
    }
    return Task(start, {"k": -0.6}, {"k": 0.6}, loss, len(y))


def normalised() -> Task:
    x, y = digits()

    def loss(p: Any, i: jax.Array) -> jax.Array:
        hidden = jax.nn.gelu(jax.nn.standardize(x[i] @ p["w"]) * p["gain"] + p["b"])
        return cross_entropy(jax.nn.standardize(hidden @ p["u"]) @ p["v"], y[i])

    def start(r: np.random.Generator) -> Any:
        matrices = {"w": _dense(r, 64, 16), "u": _dense(r, 16, 16), "v": _dense(r, 16, 10)}
        return matrices | {"gain": np.ones(16), "b": np.zeros(16)}

    return Task(start, {"gain": 0.1, "v": -1}, {"gain": 2, "v": 1}, loss, len(y))


def autoencoder() -> Task:
    x = 16 * digits()[0]
    start = lambda r: {"e": r.random((64, 10)) / 50, "d": r.random((10, 64)) / 5, "b": np.zeros(10)}
    loss = lambda p, i: jnp.mean((jax.nn.softplus(x[i] @ p["e"] + p["b"]) @ p["d"] - x[i]) ** 2)
    return Task(start, {"d": 0}, None, loss, len(x))


def embeddings() -> Task:
    rng = np.random.default_rng(0)
    users, items = rng.gamma(1, 0.6, (150, 5)), rng.gamma(1, 0.6, (80, 5))
    u, v = rng.integers(150, size=6000), (80 * rng.random(6000) ** 2).astype(int)
    u, v, y = as_arrays(u, v, np.sum(users[u] * items[v], 1) + 0.3 * rng.standard_normal(6000))
    start = lambda r: {"u": r.random((150, 5)) / 10, "v": r.random((80, 5)) / 10}
    loss = lambda p, i: jnp.mean((jnp.sum(p["u"][u[i]] * p["v"][v[i]], 1) - y[i]) ** 2)
    return Task(start, 0, None, loss, 6000)


def monotone() -> Task:
    rng = np.random.default_rng(1)
    x = rng.uniform(-2, 2, (2000, 3))
    x, y = as_arrays(x, np.sum(x + np.sin(3 * x) / 3, 1) + 0.1 * rng.standard_normal(2000))
    start = lambda r: {
        "w": r.random((3, 24)),
        "b": r.normal(0, 2, 24),
        "v": np.zeros(24),
        "c": np.zeros(()),
    }
    net = lambda p, x: jnp.tanh(x @ p["w"] + p["b"]) @ p["v"] + p["c"]
    return Task(
        start, {"w": 0, "v": 0}, None, lambda p, i: jnp.mean((net(p, x[i]) - y[i]) ** 2), 2000
    )


def convex() -> Task:
    rng = np.random.default_rng(2)
    x = rng.standard_normal((2000, 4))
    x, y = as_arrays(
        x, np.sum(x**2, 1) + np.abs(x[:, 0] - x[:, 1]) + 0.2 * rng.standard_normal(2000)
    )

    def loss(p: Any, i: jax.Array) -> jax.Array:
        hidden = jax.nn.softplus(jax.nn.softplus(x[i] @ p["w"] + p["b"]) @ p["u"] + x[i] @ p["s"])
        return jnp.mean((hidden @ p["v"] + p["c"] - y[i]) ** 2)

    def start(r: np.random.Generator) -> Any:
        free = {"w": _dense(r, 4, 16), "s": _dense(r, 4, 16), "b": np.zeros(16), "c": np.zeros(())}
        return free | {"u": r.random((16, 16)) / 16, "v": r.random(16) / 16}

    return Task(start, {"u": 0, "v": 0}, None, loss, 2000)


def clipped() -> Task:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    x, y = as_arrays((x - x.mean(0)) / x.std(0), y)

    def start(r: np.random.Generator) -> Any:
        matrices = {"w": _dense(r, 10, 24), "u": _dense(r, 24, 24), "v": _dense(r, 24, 1)[:, 0]}
        return matrices | {"b": np.zeros(24), "c": np.zeros(())}

    net = lambda p, x: jnp.tanh(jnp.tanh(x @ p["w"] + p["b"]) @ p["u"]) @ p["v"] + p["c"]
    loss = lambda p, i: jnp.mean((net(p, x[i]) - y[i]) ** 2)
    return Task(start, {"w": -1, "u": -0.5}, {"w": 1, "u": 0.5}, loss, len(y))


def deblurring() -> Task:
    rng, sites = np.random.default_rng(3), np.linspace(0, 1, 64)
    blur = np.exp(-(((rng.random((2000, 1)) - sites) / 0.04) ** 2))
    counts = rng.poisson(blur @ (400 * rng.random(64) * (rng.random(64) < 0.2)) + 5) * 1.0
    blur, counts = as_arrays(blur, counts)

    def deviance(p: Any, i: jax.Array) -> jax.Array:
        rates = blur[i] @ p["image"] + p["background"]
        return jnp.mean(jax.scipy.special.kl_div(counts[i], rates))

    start = lambda r: {"image": np.ones(64), "background": np.ones(())}
    return Task(start, {"image": 0, "background": 0.01}, None, deviance, 2000)


def linear(size: float) -> Task:
    rng = np.random.default_rng(4)
    a = rng.standard_normal((4096, 100))
    a, y = as_arrays(
        a, size * (a @ np.maximum(rng.standard_normal(100), 0) + rng.normal(0, 0.5, 4096))
    )
    return Task(
        lambda r: np.zeros(100), 0, None, lambda p, i: jnp.mean((a[i] @ p - y[i]) ** 2), 4096
    )


_MODELS = (classifier, convolution, normalised, autoencoder, embeddings, monotone, convex, clipped)
TASKS: dict[str, Callable[[], Task]] = {make.__name__: make for make in (*_MODELS, deblurring)}
TASKS |= {f"linear × {size:g}": functools.partial(linear, size) for size in (0.01, 100)}
MOST_STEPS = 3000


def start_of(task: Task, seed: int) -> Any:
    start = task.start(np.random.default_rng(seed))
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, np.float32), start)
    keep = jaxbox.keep_in_box(task.lower, task.upper)
    return optax.apply_updates(start, keep.update(optax.tree.zeros_like(start), (), start)[0])


def trained(task: Task, optimiser: Any, start: Any, seed: Any, steps: Any) -> tuple[Any, Any]:
    """The last parameters and state."""
    batches = jax.random.randint(jax.random.key(seed), (MOST_STEPS, task.batch), 0, task.rows)

    def step(index: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        grads = jax.grad(task.loss)(params, batches[index])
        if task.spike:
            grads = optax.tree.scale(jnp.where(index == task.spike[0], task.spike[1], 1), grads)
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))
