"""Bounded models on minibatches, with no learning rate: losses, and the cost of a step."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbox
from benchmarks.common import best_times, compile_timed, geometric_mean, print_table, run_sections
from benchmarks.problems.training import MOST_STEPS, TASKS, Task, start_of, trained
from benchmarks.problems.training_flax import TUNED_ON, UNSEEN

SEEDS, BUDGETS, RATES = 3, (500, MOST_STEPS), 10 ** np.arange(-4, 2.1, 0.5)
FLAX_RATES = RATES[RATES <= 1]
PEERS = {"Prodigy": optax.contrib.prodigy, "DoG": optax.contrib.dog}


def _losses(task: Task, make: Callable[[Any], Any], at_average: bool = False) -> Callable[..., Any]:
    """From a rate and a budget to the full loss for each seed."""

    @jax.jit
    def loss(rate: Any, start: Any, seed: Any, steps: Any) -> jax.Array:
        params, state = trained(task, make(rate), start, seed, steps)
        points = [params]
        if at_average:  # Its inner iterate ignores the box, so the average may be the worse point.
            average = optax.contrib.schedule_free_eval_params(state[0], params)
            inward, _ = _kept(task).update(optax.tree.zeros_like(params), (), average)
            points.append(optax.apply_updates(average, inward))
        losses = jnp.stack([task.loss(point, jnp.arange(task.rows)) for point in points])
        return jnp.min(jnp.nan_to_num(losses, nan=jnp.inf))

    starts = [start_of(task, seed) for seed in range(SEEDS)]
    return lambda rate, steps: np.array([loss(rate, x, i, steps) for i, x in enumerate(starts)])


def _kept(task: Task) -> Any:
    return jaxbox.keep_in_box(task.lower, task.upper)


def _best_losses(task: Task, rates: np.ndarray) -> dict[str, np.ndarray]:
    """For each optimiser, the loss at each budget."""
    boxed = lambda optimiser: optax.chain(optimiser, _kept(task))
    adam_on = lambda task: _losses(task, lambda rate: boxed(optax.adam(rate)))
    adam = adam_on(task)
    # A spike freezes Adam too, which would flatter every ratio.
    calm = adam_on(task._replace(spike=None)) if task.spike else adam
    free = lambda rate: boxed(optax.contrib.schedule_free_adamw(rate))
    auto = jaxbox.astr1b(task.lower, task.upper, learning_rate="auto")
    runs = {"tuned": (calm, rates), "auto": (_losses(task, lambda _: auto), [0])}
    runs["Adam at 1e-3"] = adam, [1e-3]
    for name, peer in PEERS.items():
        runs[name] = _losses(task, lambda _, peer=peer: boxed(peer())), [0]
    runs["schedule-free, tuned"] = _losses(task, free, at_average=True), rates

    def best(run: Callable[..., np.ndarray], rates: Any) -> np.ndarray:
        mean = lambda rate, steps: np.exp(np.log(run(np.float32(rate), steps)).mean())
        return np.array([min(mean(rate, steps) for rate in rates) for steps in BUDGETS], float)

    return {name: best(*run) for name, run in runs.items()}


def on_losses() -> None:
    """The full loss after 500 / 3,000 steps, over that of Adam at its best rate."""
    rows, columns = [], collections.defaultdict(list)
    for name, make in (TASKS | TUNED_ON | UNSEEN).items():
        losses = _best_losses(make(), RATES if name in TASKS else FLAX_RATES)
        tuned = losses.pop("tuned")
        for solver, pair in losses.items():
            columns[solver].append(pair / tuned)
        ratios = (column[-1].tolist() for column in columns.values())
        rows.append([f"{name} (unseen)" if name in UNSEEN else name, tuned.tolist(), *ratios])
        jax.clear_caches()

    def summary(label: str, reduce: Callable[..., float], first: int = 0) -> list[Any]:
        pairs = (np.transpose(column[first:]) for column in columns.values())
        return [label, "", *([float(reduce(ratios)) for ratios in pair] for pair in pairs)]

    rows.append(summary("geometric mean, unseen", geometric_mean, -len(UNSEEN)))
    rows += [summary("geometric mean, all", geometric_mean), summary("worst", np.max)]
    print_table(["", "tuned Adam's loss", *columns], rows)


def _step(optimiser: Any, params: Any, state: Any, grads: Any) -> tuple[Any, Any]:
    updates, state = optimiser.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def on_cost() -> None:
    """A jitted update with donated buffers, over Adam's with `keep_in_box`."""
    block = lambda: [flax.linen.Dense(256), flax.linen.LayerNorm(), flax.linen.relu]
    network = flax.linen.Sequential([layer for _ in range(6) for layer in block()])
    mesh = jax.make_mesh((2,), ("rows",))
    sharded = jax.device_put([np.ones((512, 512), "f")] * 4, jax.NamedSharding(mesh, jax.P("rows")))
    trees = {
        "Flax, 24 leaves": network.init(jax.random.key(0), jnp.ones((1, 64))),
        "4 sharded leaves": sharded,
    }
    optimisers = (
        jaxbox.astr1b(-1, 1, learning_rate="auto"),
        optax.chain(optax.adam(1e-3), jaxbox.keep_in_box(-1, 1)),
    )
    rows = []
    for name, params in trees.items():
        calls, compiles, grads = [], [], jax.tree.map(jnp.cos, params)
        for optimiser in optimisers:
            carry = list(jax.tree.map(jnp.copy, (params, optimiser.init(params))))
            step = functools.partial(_step, optimiser)
            call, seconds = compile_timed(step, *carry, grads, donate_argnums=(0, 1))

            def advance(call: Any = call, carry: Any = carry, grads: Any = grads) -> Any:
                carry[:] = call(*carry, grads)
                return carry

            calls.append(advance)
            compiles.append(seconds)
        times = [1e3 * seconds for seconds in best_times(calls, 50)]
        rows.append([name, times, times[0] / times[1], compiles, compiles[0] / compiles[1]])
    print_table(["", "ms: auto / Adam", "ratio", "compile s", "ratio"], rows)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    run_sections(__doc__, x64=False, losses=on_losses, cost=on_cost)
