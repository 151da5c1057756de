"""A ready method's bounds hold in a solve, and the test moves nothing that the method holds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxbox
from tests.helpers import PLAIN, Spy, flat

pytestmark = pytest.mark.long

START = {"a": 0.5, "b": np.full(2, 0.5)}
SPY = Spy(lambda x: (x["a"] - 2) ** 2 + jnp.sum((x["b"] - jnp.array([3, -3])) ** 2))


def kept(*bounds):
    return optax.chain(PLAIN, jaxbox.keep_in_box(*bounds))


def kept_under(cap):
    return kept(None, cap)


METHODS = {
    "chain": lambda: kept(None, 1),
    "partition": lambda: optax.partition(
        {"x": kept(None, 1), "y": jaxbox.astr1b(None, 1)}, {"a": "x", "b": "y"}
    ),
    "quasi_newton": lambda: jaxbox.quasi_newton(None, 1),
    "trinf": lambda: jaxbox.trinf(None, 1),
    "injected": lambda: optax.inject_hyperparams(jaxbox.astr1b)(None, 1.0),
    "accumulated": lambda: optax.MultiSteps(kept(None, 1), 2),
    "made from the solve's": lambda: lambda lower, upper: jaxbox.quasi_newton(lower, 1),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n == "partition" else pytest.mark.slow) for n in METHODS],
)
def test_every_point_is_in_both_boxes(name):
    SPY.take_points()
    result = jaxbox.minimize(SPY, START | {"a": 7.0}, -1, method=METHODS[name]())
    assert result.success
    assert flat(result.x).tolist() == flat(result.active_mask).tolist() == [1, 1, -1]
    assert np.abs(SPY.take_points()).max() <= 1


def test_the_bounds_of_a_ready_method_are_data():
    solve = lambda upper: jaxbox.minimize(lambda x: (x - 2) ** 2, 0.5, 0, method=kept(None, upper))
    point = jax.jit(jax.value_and_grad(lambda upper: ((r := solve(upper)).x, r), has_aux=True))
    (x, _), slope = point(1.5)
    assert (x, slope) == (1.5, 1)
    assert point(-1.0)[0][1].status == jaxbox.Status.INVALID_BOUNDS


def test_a_frozen_variable_stays_even_beside_its_minimum():
    method = optax.partition({"x": PLAIN, "y": optax.set_to_zero()}, {"a": "y", "b": "x"})
    result = jaxbox.minimize(SPY.function, START | {"a": 2.01}, method=method)
    assert result.x["a"] == np.float32(2.01)
    assert not result.success
    assert_allclose(result.x["b"], [3, -3], rtol=1e-4)


def test_a_scheduled_bound_is_not_held_at_its_first_value():
    widening = optax.inject_hyperparams(kept_under)(optax.linear_schedule(1.0, 5.0, 20))
    result = jaxbox.minimize(lambda x: (x - 2) ** 2, 0.5, method=widening)
    assert result.success
    assert_allclose(result.x, 2, rtol=1e-4)
