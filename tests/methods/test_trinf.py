import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbox
from tests.helpers import rosenbrock


def path_of(optimiser, fun, x, steps):
    state, path = optimiser.init(x), [x]
    update = jax.jit(functools.partial(optimiser.update, value_fn=fun))
    for _ in range(steps):
        updates, state = update(jax.grad(fun)(path[-1]), state, path[-1], value=fun(path[-1]))
        path.append(path[-1] + updates)
    return np.array(path), state


def test_radius_doubles_keeps_and_halves_as_the_paper_says():
    # The ratio of a step of length r from x is 1 − r / (2|x|). From 10 it is 0.95 and more only
    # for the first step; from 1 a step of 2 gains nothing, is rejected, and 1 is tried.
    path, state = path_of(jaxbox.trinf(None, None), lambda x: x**2, jnp.float32(12), 7)
    assert_allclose(path, [12, 11, 9, 7, 5, 3, 1, 0])
    assert state.num_trials == 8


@pytest.mark.usefixtures("x64")
def test_exact_curvature_gives_newton_steps_that_never_go_up():
    optimiser = jaxbox.trinf(-2, 2, curvature=jaxbox.exact_curvature())
    path, _ = path_of(optimiser, rosenbrock, jnp.array([-1.2, 1]), 30)
    assert (np.diff(jax.vmap(rosenbrock)(path)) <= 0).all()
    assert_allclose(path[-1], 1, atol=1e-10)


def test_noisy_values_collapse_the_radius():
    fun = lambda x, key: (100 + rosenbrock(x)) * (1 + 0.05 * jax.random.normal(key))
    result = jaxbox.minimize(fun, [-1.2, 1], -2, 2, method=jaxbox.trinf, key=jax.random.key(0))
    assert result.status == jaxbox.Status.STALLED
    assert result.state.method.radius < 1e-5


def test_converges_below_the_rounding_of_the_value():
    fun = lambda x: 1e6 + jnp.sum(np.array([1, 3]) * (x - 0.3) ** 2)
    assert jaxbox.minimize(fun, [2, 2], None, None, method=jaxbox.trinf, max_steps=300).success
