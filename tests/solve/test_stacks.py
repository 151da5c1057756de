"""A solve works wherever `jax.jit` and an Optax optimiser do."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose, assert_array_equal

import jaxbox
from tests.helpers import PLAIN

TARGET, ANSWER = [0.25, 2.0], [0.25, 1]


def residuals(x, target):
    return x - target


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def by_update(x, target):
    optimiser = jaxbox.quasi_newton(0, 1)
    state = optimiser.init(x)
    for _ in range(2):
        updates, state = optimiser.update(x - target, state, x)
        x = optax.apply_updates(x, updates)
    return x


SOLVES = {
    "minimize": lambda x, t: jaxbox.minimize(distance, x, 0, 1, args=(t,)).x,
    "least_squares": lambda x, t: jaxbox.least_squares(residuals, x, 0, 1, args=(t,)).x,
    "multistart": lambda x, t: jaxbox.multistart(distance, x, 0, 1, args=(t,)).best.x,
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.slow
def test_debugging_modes_pass_a_healthy_problem(name):
    x, target = jnp.full((3, 2) if name == "multistart" else 2, 0.5), jnp.array(TARGET)
    with jax.checking_leaks(), jax.transfer_guard("disallow"), jax.debug_nans(True):
        found = SOLVES[name](x, target)
    assert_allclose(found, ANSWER, atol=1e-5)


def test_debugging_modes_pass_an_eager_update():
    x, target = jnp.full(2, 0.5), jnp.array(TARGET)
    with jax.checking_leaks(), jax.transfer_guard("disallow"), jax.debug_nans(True):
        found = by_update(x, target)
    assert distance(found, target) < distance(x, target)


@pytest.mark.parametrize("solver", [jaxbox.minimize, jaxbox.least_squares])
@pytest.mark.slow
def test_disable_jit_shows_the_objective_numbers_and_its_own_nans(solver):
    with jax.disable_jit():
        assert solver(lambda x: (x - 2) ** 2 if x < 5 else x, 0.5, 0, 1).x == 1
        with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
            solver(lambda x: jnp.log(x - 2), 0.5, 0, 1)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.slow
def test_shard_map_solves_each_devices_own_problem(name):
    mesh, spec = jax.make_mesh((2,), ("d",), (AxisType.Auto,)), jax.P("d")
    start = jnp.full((3, 2) if name == "multistart" else 2, 0.5)

    def on_device(target):
        x, pull_back = jax.vjp(functools.partial(SOLVES[name], start), target)
        return x, pull_back(x)[0]

    solve = jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec))
    x, slopes = solve(jnp.array([*TARGET, -1, 0.75]))
    assert_allclose(x, [*ANSWER, 0, 0.75], atol=1e-5)
    assert_allclose(slopes, [0.25, 0, 0, 0.75], atol=1e-5)


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: m.gradient_transformation()])
@pytest.mark.long
def test_multisteps_is_a_method_and_its_pauses_are_no_stall(wrap):
    method = wrap(optax.MultiSteps(optax.sgd(0.1), 40))
    result = jaxbox.minimize(distance, [0.5, 0.5], 0, 1, args=(np.array(TARGET),), method=method)
    assert result.success
    assert_allclose(result.x, ANSWER, atol=1e-3)


def test_an_equinox_layer_keeps_its_settings_in_args():
    layers = eqx.nn.MaxPool1d(2), eqx.nn.Dropout(0.5, inference=True)
    fun = lambda x, pool, drop: jnp.sum((drop(pool(x[None])) - 1) ** 2)
    result = jaxbox.minimize(fun, jnp.arange(3.0), 0, 3, args=layers, method=PLAIN, tol=1e-6)
    assert result.value < 1e-10


@pytest.mark.long
def test_keys_may_be_in_aux_but_not_in_the_start():
    key = jax.random.key(3)
    fun, options = lambda x: (distance(x, 2), key), {"has_aux": True, "method": PLAIN}
    best, every = jaxbox.multistart(fun, np.zeros((2, 1)), 0, 1, **options)
    assert best.aux == key
    assert every.aux.shape == (2,)
    slope = jax.grad(lambda upper: jaxbox.minimize(fun, 0.0, 0, upper, **options).x)(1.0)
    assert slope == 1
    with pytest.raises(TypeError, match="rng"):
        jaxbox.minimize(lambda p: p["w"] ** 2, {"w": 1.0, "rng": key})


def sample_mean(x, key):
    return jnp.mean((x - jax.random.normal(key, (20,))) ** 2)


@pytest.mark.long
def test_a_key_that_the_user_fixed_is_never_replaced():
    own = jax.random.key(1)
    ways = [
        (functools.partial(sample_mean, key=own), ()),
        (sample_mean, (own,)),
        (lambda x, key=own: sample_mean(x, key), ()),
    ]
    for fun, args in ways:
        best, _ = jaxbox.multistart(
            fun, 2, -3.0, 3.0, key=jax.random.key(0), args=args, method=optax.sgd(0.5)
        )
        assert best.success
        assert_allclose(best.x, jax.random.normal(own, (20,)).mean(), atol=1e-5)


@pytest.mark.long
def test_a_jitted_fun_that_ignores_its_key_is_noise_free():
    fun = lambda x, key: -x + 50 * jax.nn.sigmoid(100 * (x - 3))
    grad_fn = lambda x, key: jax.grad(fun)(x, key) * (1 + 1e-3 * jax.random.normal(key))
    options = {"grad_fn": grad_fn, "key": jax.random.key(0), "tol": 1e-3}
    assert jaxbox.minimize(jax.jit(fun), 0.0, 0, 10, **options).value <= fun(0.0, None)


@pytest.mark.slow
def test_value_and_grad_takes_the_same_steps():
    with_aux = lambda x, target: (distance(x, target), 2 * x)
    solve = lambda fun, t, **options: jaxbox.minimize(fun, [0.5, 0.5], 0, 1, args=(t,), **options)
    joint = functools.partial(
        solve, jax.value_and_grad(with_aux, has_aux=True), value_and_grad=True, has_aux=True
    )
    given, plain = joint(jnp.array(TARGET)), solve(distance, jnp.array(TARGET))
    assert (given.num_grads, given.value) == (plain.num_grads, plain.value)
    assert_array_equal(given.aux, 2 * plain.x)
    slopes = jax.grad(lambda t: joint(t, method=PLAIN).x.sum())(jnp.array(TARGET))
    assert_allclose(slopes, [1, 0], atol=1e-5)
    with pytest.raises((TypeError, ValueError), match="`value_and_grad=True`"):
        solve(distance, 1.0, value_and_grad=True)


@pytest.mark.long
def test_shard_map_solves_one_problem_over_all_devices_data():
    mesh = jax.make_mesh((2,), ("d",), (AxisType.Auto,))
    solve = lambda data: jaxbox.minimize(lambda x: jax.lax.psum(distance(x, data), "d"), 0.0).x
    mean = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P()))
    assert_allclose(mean(jnp.arange(4.0)), 1.5, rtol=1e-5)
