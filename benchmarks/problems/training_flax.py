"""Models of Flax's own layers, with its default initialisers, to train on minibatches.

The targets are noisy or smoothed, so that no least loss is 0.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.training import Task, as_arrays, cross_entropy, digits


class _Model(nn.Module):
    layers: Callable[[jax.Array], jax.Array]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return self.layers(x)


def _task(layers: Callable[..., Any], x: Any, y: Any, lower: Any = None, batch: int = 32) -> Task:
    """A classification if `y` holds integers, and else a regression."""
    (x, y), model = as_arrays(x, y), _Model(layers)
    init = jax.jit(lambda seed: model.init(jax.random.key(seed), x[:1])["params"])

    def loss(params: Any, rows: jax.Array) -> jax.Array:
        output = model.apply({"params": params}, x[rows])
        if y.dtype.kind == "i":
            return cross_entropy(output, y[rows])
        return jnp.mean((output.reshape(y[rows].shape) - y[rows]) ** 2)

    return Task(lambda rng: init(rng.integers(2**31)), lower, None, loss, len(y), batch)


def _block(x: jax.Array, mask: Any = None) -> jax.Array:
    x += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(x), mask=mask)
    return x + nn.Dense(x.shape[-1])(nn.gelu(nn.Dense(2 * x.shape[-1])(nn.LayerNorm()(x))))


def _positions(x: jax.Array) -> jax.Array:
    return x + nn.Embed(*x.shape[1:])(jnp.arange(x.shape[1]))


def attention() -> Task:
    """One layer that must fetch a feature of the token with the largest score."""
    rng = np.random.default_rng(10)
    x = rng.standard_normal((1024, 5, 4))
    y = x[np.arange(1024), x[..., 2].argmax(1), 0] + 0.1 * rng.standard_normal(1024)
    layer = lambda: nn.MultiHeadDotProductAttention(1, qkv_features=8, out_features=1)
    return _task(lambda x: layer()(x).mean(1), x, y)


def experts() -> Task:
    """Four linear experts under a softmax gate, on a piecewise linear function."""
    rng = np.random.default_rng(11)
    x = rng.standard_normal((2048, 6))
    pieces, chosen = x @ rng.standard_normal((6, 4)), (x @ rng.standard_normal((6, 4))).argmax(1)
    y = pieces[np.arange(2048), chosen] + 0.2 * rng.standard_normal(2048)
    return _task(lambda x: jnp.sum(nn.softmax(nn.Dense(4)(x)) * nn.Dense(4)(x), 1), x, y)


def deep_experts() -> Task:
    """Four small networks under a softmax gate."""
    rng = np.random.default_rng(12)
    x = rng.standard_normal((2048, 4))
    y = np.where(x[:, 0] > 0, np.sin(2 * x[:, 1]), x[:, 2] * np.sign(x[:, 3]))

    def layers(x: jax.Array) -> jax.Array:
        outputs = nn.Einsum((4, 8), "beh,eh->be")(nn.tanh(nn.DenseGeneral((4, 8))(x)))
        return jnp.sum(nn.softmax(nn.Dense(4)(x)) * outputs, 1)

    return _task(layers, x, y + 0.2 * rng.standard_normal(2048))


def transformer() -> Task:
    """One block that must find the token to which the first one points."""
    x = np.random.default_rng(13).integers(5, size=(1024, 6))
    layers = lambda x: nn.Dense(5)(nn.LayerNorm()(_block(_positions(nn.Embed(5, 8)(x)))[:, 0]))
    return _task(layers, x, x[np.arange(1024), 1 + x[:, 0]], {"LayerNorm_0": {"scale": 0}}, 16)


def sparse_table() -> Task:
    """The data use 30 of 5,000 rows."""
    rng = np.random.default_rng(14)
    rows = rng.integers(30, size=2048)
    y = rng.standard_normal((30, 4))[rows] + 0.2 * rng.standard_normal((2048, 4))
    table = lambda x: nn.Embed(5000, 4, embedding_init=nn.initializers.normal(0.02))(x)
    return _task(table, rng.permutation(5000)[rows], y)


def spike() -> Task:
    """A perceptron whose gradient at step 30 is 1e6 times too large."""
    layers = lambda x: nn.Dense(10)(nn.relu(nn.Dense(16)(x)))
    return _task(layers, *digits())._replace(spike=(30, 1e6))


def adapters() -> Task:
    """Adapters of rank 2 on a frozen network, each with a factor of zeros, in batches of 4."""
    rng = np.random.default_rng(15)
    x, frozen = rng.standard_normal((2048, 16)), rng.standard_normal((2, 16, 16)) / 4
    wanted = frozen + rng.standard_normal((2, 16, 2)) @ rng.standard_normal((2, 2, 16)) / 12
    y = np.tanh(x @ wanted[0]) @ wanted[1] + 0.3 * rng.standard_normal((2048, 16))

    def adapted(x: jax.Array, kernel: np.ndarray) -> jax.Array:
        down = nn.Dense(2, use_bias=False)(x)
        return x @ kernel + nn.Dense(16, use_bias=False, kernel_init=nn.initializers.zeros)(down)

    return _task(lambda x: adapted(nn.tanh(adapted(x, frozen[0])), frozen[1]), x, y, batch=4)


def noisy_zeros() -> Task:
    """A linear model from zeros, in batches of 4, under noise of three times its signal."""
    rng = np.random.default_rng(16)
    x = rng.standard_normal((8192, 50))
    y = x @ rng.standard_normal(50) / 50**0.5 + 3 * rng.standard_normal(8192)
    return _task(lambda x: nn.Dense(1, kernel_init=nn.initializers.zeros)(x), x, y, batch=4)


def language_model() -> Task:
    """A causal block with tied embeddings, on a Markov chain of second order."""
    rng = np.random.default_rng(20)
    odds, text = 3 * rng.standard_normal((6, 6, 6)), rng.integers(6, size=(1024, 7))
    for t in range(2, 7):
        text[:, t] = (odds[text[:, t - 2], text[:, t - 1]] + rng.gumbel(size=(1024, 6))).argmax(1)

    def layers(x: jax.Array) -> jax.Array:
        table = nn.Embed(6, 8, embedding_init=nn.initializers.normal(0.02))
        return table.attend(nn.LayerNorm()(_block(_positions(table(x)), nn.make_causal_mask(x))))

    return _task(layers, text[:, :-1], text[:, 1:], batch=16)


def patches() -> Task:
    """Attention with no normalisation, over the four quarters of a digit."""
    x, y = digits()

    def layers(x: jax.Array) -> jax.Array:
        x = _positions(nn.Conv(8, (4, 4), 4)(x).reshape(-1, 4, 8))
        return nn.Dense(10)((x + nn.MultiHeadDotProductAttention(2)(x)).mean(1))

    return _task(layers, x.reshape(-1, 8, 8, 1), y, batch=16)


def routed_experts() -> Task:
    """Each digit goes to two of four experts."""

    def layers(x: jax.Array) -> jax.Array:
        x = nn.gelu(nn.Dense(12)(x))
        scores = nn.Dense(4)(x)
        is_chosen = jnp.sum(scores[:, None] > scores[..., None], 2) < 2
        return jnp.sum(
            nn.softmax(scores, where=is_chosen)[..., None] * nn.DenseGeneral((4, 10))(x), 1
        )

    return _task(layers, *digits())


def bag_of_words() -> Task:
    """A table of 2,000 words with Zipf's frequencies, under a head with non-negative weights."""
    rng = np.random.default_rng(21)
    x = rng.zipf(1.5, (8192, 4)) % 2000
    y = rng.standard_normal(2000)[x].sum(1) + 0.5 * rng.standard_normal(8192)
    layers = lambda x: nn.Dense(1)(nn.Embed(2000, 4)(x).sum(1))
    return _task(layers, x, y, {"Dense_0": {"kernel": 0}})


def recurrent() -> Task:
    """A GRU that adds the marked terms, whose gradient at step 300 is 1e10 times too large."""
    rng = np.random.default_rng(22)
    x = np.stack([rng.standard_normal((2048, 5)), rng.random((2048, 5)) < 0.4], 2)
    y = x.prod(2).sum(1) + 0.1 * rng.standard_normal(2048)
    layers = lambda x: nn.Dense(1)(nn.RNN(nn.GRUCell(6))(x)[:, -1])
    return _task(layers, x, y, batch=16)._replace(spike=(300, 1e10))


def _named(*makers: Callable[[], Task]) -> dict[str, Callable[[], Task]]:
    return {make.__name__.replace("_", " "): make for make in makers}


TUNED_ON = _named(
    attention, experts, deep_experts, transformer, sparse_table, spike, adapters, noisy_zeros
)
UNSEEN = _named(language_model, patches, routed_experts, bag_of_words, recurrent)
"""No constant of the automatic rate was chosen on these. Do not tune on them."""
