import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxbox
from benchmarks.problems import training
from tests.helpers import flat

automatic = functools.partial(jaxbox.astr1b, learning_rate="auto")


def final_loss(task, optimiser, start, steps):
    params, _ = training.trained(task, optimiser, start, 0, steps)
    return task.loss(params, jnp.arange(task.rows))


def best_adam(task, start, steps):
    keep = jaxbox.keep_in_box(task.lower, task.upper)
    loss = lambda rate: final_loss(task, optax.chain(optax.adam(rate), keep), start, steps)
    return jnp.nanmin(jax.lax.map(loss, 10 ** jnp.arange(-3, 1.1, 0.5)))


def test_iterates_follow_the_written_rule():
    target, y = np.array([3.0, -1, 0.7]), np.array([0.5, 0.25, 1.0])
    optimiser, ours = automatic(0, None), jnp.asarray(y)
    state, update = optimiser.init(ours), jax.jit(optimiser.update)
    start, z, total, r = y, y, 0, 1e-3 * np.sqrt(np.mean(y**2))
    age = 0
    for _ in range(60):
        updates, state = update(ours - target, state, ours)
        ours = optax.apply_updates(ours, updates)
        g, last, r = y - target, r, max(r, np.sqrt(np.mean((y - start) ** 2)))
        age = age * last / r + 1
        weight = 5 / (age + 4)
        total += (r * g) ** 2
        step = -r * r * g / np.sqrt(total)
        lead = np.maximum(z + step, 0) - y
        y = np.maximum(y + weight * lead + 0.1 * (1 - weight) * step, 0)
        z = np.maximum(y + (1 - weight) * lead, 0)
    assert_allclose(ours, y, rtol=2e-3, atol=1e-5)
    assert abs(y[0] - start[0]) > 1


def test_it_has_no_units_and_comes_near_a_tuned_adam():
    """The last layer starts at zero."""
    task = training.monotone()
    start = training.start_of(task, 0)

    @jax.jit
    def in_units(units, height):
        loss = lambda p, rows: height * task.loss(jax.tree.map(jnp.divide, p, units), rows)
        scaled = task._replace(loss=loss)
        x0 = jax.tree.map(jnp.multiply, start, units)
        return final_loss(scaled, automatic(task.lower), x0, 1500) / height

    tuned, rng = best_adam(task, start, 1500), np.random.default_rng(0)
    for decades in (0, 2, 5, 5):
        units = {name: 10 ** rng.uniform(-decades, decades) for name in start}
        assert in_units(units, 10 ** rng.uniform(-decades, decades)) < 1.3 * tuned


@pytest.mark.slow
@pytest.mark.parametrize("name", ["classifier", "normalised", "linear × 100"])
def test_a_decay_schedule_and_bfloat16(name):
    task = training.TASKS[name]()
    start, optimiser = training.start_of(task, 0), automatic(task.lower, task.upper)
    tuned = best_adam(task, start, 2000)
    decay = optax.scale_by_schedule(optax.cosine_decay_schedule(1, 2000))
    assert final_loss(task, optax.chain(optimiser, decay), start, 2000) < 1.3 * tuned
    half = optax.tree.cast(start, jnp.bfloat16)
    assert final_loss(task, optimiser, half, 2000) < 2 * best_adam(task, half, 2000)


def test_its_state_is_two_more_copies():
    params = {"w": jnp.ones((30, 30)), "b": jnp.zeros(100)}
    size = lambda optimiser: optax.tree.size(optimiser.init(params))
    assert size(automatic(0, 1)) - size(jaxbox.astr1b(0, 1)) < 2 * 1000 + 10


@pytest.mark.parametrize("options", [{"measure": "chi"}, {"curvature": jaxbox.exact_curvature()}])
def test_other_measures_and_curvature_in_a_solve(options):
    fun = lambda x: (x["a"] / 1e-4 - 2) ** 2 + jnp.sum((x["b"] / 1e3 - jnp.array([-1, 3])) ** 2)
    x0, method = {"a": 1e-4, "b": np.full(2, 1e3)}, functools.partial(automatic, **options)
    result = jaxbox.minimize(fun, x0, 0, method=method, max_steps=2000)
    assert_allclose(flat(result.x) / [1e-4, 1e3, 1e3], [2, 0, 3], atol=0.01)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="`weights`"):
        automatic(weights=jaxbox.diminishing_weights())
    with pytest.raises(ValueError, match=r"`learning_rate`.*'auto'"):
        jaxbox.astr1b(learning_rate="automatic")
