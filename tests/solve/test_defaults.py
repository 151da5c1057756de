"""With no option set, a solve must find the answer and say so, in any units and precision."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbox
from benchmarks.problems import nist
from jaxbox import Status
from tests.helpers import Spy


def _decay(u):
    times = np.linspace(0, 4, 40)
    return jnp.sum((u[0] * jnp.exp(-u[1] * times) + u[2] - 3 * np.exp(-1.5 * times) - 0.5) ** 2)


def _valley(u):
    return 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2 + (u[2] + u[0]) ** 2


def _lifetimes(u):
    """Normal and exponential likelihoods, whose maxima are sample moments."""
    data = np.linspace(1, 9, 2000)
    normal = jnp.log(u[1]) + ((data - u[0]) / u[1]) ** 2 / 2
    return jnp.sum(normal + u[2] * data - jnp.log(u[2]))


def _faint(u):
    return -jnp.exp(-jnp.sum((u - np.array([1, 2, 3])) ** 2))


def _spread(u):
    """Even in u[0], so that its slope is zero on the bound 0, which is a maximum."""
    return jnp.log(1 + u[0] ** 2) + 1.09 / (1 + u[0] ** 2) + (u[1] - 1) ** 2 + (u[2] - 2) ** 2


def _rise(u):
    """Beyond a rate of about 10 the model is constant, and lower than at the start."""
    days = np.arange(1.0, 9)
    return jnp.sum((u[0] * -jnp.expm1(-u[1] * days) + 200 * np.expm1(-days / 2)) ** 2) + u[2] ** 2


# name: (function, start, lower, upper, answer)
KINDS = {
    "decay": (_decay, [1, 1, 0], 0, np.inf, [3, 1.5, 0.5]),
    "decay from nearly 0": (_decay, [1e-10, 1, 1e-12], 0, np.inf, [3, 1.5, 0.5]),
    "valley at a bound": (_valley, [-1.2, 1, 0], -2, [0.5, 2, 2], [0.5, 0.25, -0.5]),
    "valley from 0": (_valley, [0, 0, 0], -np.inf, np.inf, [1, 1, -1]),
    "summed likelihood": (_lifetimes, [1, 1, 1], 1e-6, np.inf, [5, 2.3105560, 0.2]),
    "tiny at the start": (_faint, [4, 4.5, 5], 0, 6, [1, 2, 3]),
    "maximum on a bound": (_spread, [2, 2, 1], 0, np.inf, [0.3, 1, 2]),
    "start on that maximum": (_spread, [0, 1, 2], 0, [3, 3, 3], [0.3, 1, 2]),
    "dead plateau": (_rise, [1, 1, 1], 0, np.inf, [200, 0.5, 0]),
}
FUNCTIONS = list(dict.fromkeys(function for function, *_ in KINDS.values()))


def in_units(x, number, units, height):
    """One function for every kind, so that they share a compile."""
    return height * jax.lax.switch(number, FUNCTIONS, x / units)


def solve(name, dtype, units=1.0, height=1.0, fun=in_units, start=None, **options):
    function, *vectors, answer = KINDS[name]
    vectors[0] = vectors[0] if start is None else start
    units = np.broadcast_to(units, 3).astype(dtype)
    x0, lower, upper = (units * np.array(vector, dtype) for vector in vectors)
    args = (FUNCTIONS.index(function), units, dtype(height))
    result = jaxbox.minimize(fun, x0, lower, upper, args=args, **options)
    return result, np.allclose(result.x / units, answer, rtol=2e-3, atol=1e-3)


@pytest.mark.long
def test_each_kind_is_right_and_says_so(dtype):
    for name in KINDS:
        result, right = solve(name, dtype)
        assert (right, bool(result.success)) == (True, True), (name, result)
        assert result.num_grads < 200, name


@pytest.mark.long
def test_the_answer_and_its_cost_do_not_depend_on_units(dtype):
    rng, (across, up) = np.random.default_rng(0), (4, 6) if dtype is np.float32 else (8, 12)
    ratios = []
    for name in KINDS:
        plain, kept = solve(name, dtype)[0], 0
        for _ in range(20):
            units, height = 10 ** rng.uniform(-across, across, 3), 10 ** rng.uniform(-up, up)
            result, right = solve(name, dtype, units, height)
            kept += bool(right and result.success)
            ratios.append(int(result.num_grads) / int(plain.num_grads))
        assert kept >= 19, name
    assert np.exp(np.mean(np.log(ratios))) <= 1.5


@pytest.mark.long
def test_a_variable_too_small_to_be_felt_is_not_taken_for_an_asymptote(dtype):
    for factors in 10 ** np.random.default_rng(0).uniform(-0.3, 0.3, (50, 3)):
        result, right = solve("decay from nearly 0", dtype, start=factors * [1e-10, 1, 1e-12])
        assert right, result


def test_no_start_ends_on_the_plateau(dtype):
    for x0 in 10 ** np.random.default_rng(0).uniform([-1, -1, -1], [2, 0.3, 1], (50, 3)):
        assert solve("dead plateau", dtype, start=x0)[1], x0


@pytest.mark.slow
def test_no_budget_returns_a_point_above_one_already_seen():
    spy = Spy(in_units)
    for name in ("dead plateau", "valley at a bound", "decay"):
        for max_steps in range(40):
            result, _ = solve(name, np.float32, fun=spy, max_steps=max_steps)
            seen = jax.vmap(KINDS[name][0])(np.resize(spy.take_points(), (40, 3)))
            assert result.value <= seen.min() * (1 + 1e-4) + 1e-9, (name, max_steps)


@pytest.mark.long
def test_summed_least_squares_in_float32():
    fun = lambda w, matrix, target: jnp.sum((matrix @ w - target) ** 2)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix = rng.standard_normal((1000, 6)) * 10 ** rng.uniform(-2, 2, 6)
        target = matrix @ (rng.standard_normal(6) / matrix.std(axis=0)) + rng.standard_normal(1000)
        result = jaxbox.minimize(fun, np.zeros(6), 0, None, args=(matrix, target))
        assert result.success
        assert result.num_grads < 80
        assert_allclose(result.x, scipy.optimize.nnls(matrix, target)[0], rtol=1e-3)


@pytest.mark.parametrize("name", ["Misra1d", "Thurber"])
@pytest.mark.slow
def test_nist_regressions_in_float32(name):
    regression = nist.load(name)
    for problem in regression.runs:
        result = jaxbox.minimize(problem.fun, *problem[2:])
        assert result.success
        assert result.num_grads < 500
        assert_allclose(result.value, regression.sum_of_squares, rtol=1e-3)


@pytest.mark.parametrize("method", [jaxbox.quasi_newton, jaxbox.astr1b, jaxbox.trinf])
def test_x_scale_is_a_change_of_variables(method):
    def path(units):
        fun = lambda x: _valley(jnp.append(x["a"], x["b"]) / units)
        x0, scale = ({"a": v[:2], "b": v[2]} for v in (units * np.float32([-1, 1, 0]), units))
        result = jaxbox.minimize(fun, x0, None, None, method=method, x_scale=scale, max_steps=6)
        return np.append(result.x["a"], result.x["b"]) / units

    plain = path(np.ones(3, np.float32))
    assert _valley(plain) < _valley(np.array([-1, 1, 0]))
    assert_allclose(path(np.float32([2**-20, 2**10, 2**-8])), plain, rtol=1e-4)


@pytest.mark.parametrize("x_scale", [0, -1.0, [1, np.inf], np.nan, np.ones(3)])
def test_a_bad_x_scale_is_named(x_scale):
    with pytest.raises(ValueError, match="`x_scale`"):
        jaxbox.minimize(jnp.sum, [0.0, 0.0], 0, 1, x_scale=x_scale)


def by_differences(fun, x0, bounds=None):
    return scipy.optimize.minimize(fun, x0, bounds=bounds, method=jaxbox.scipy_method)


@pytest.mark.parametrize("name", KINDS)
def test_finite_differences_follow_each_variables_size(name):
    function, x0, lower, upper, answer = KINDS[name]
    compiled = jax.jit(function)
    for units in (np.ones(3), np.array([1e-7, 1e5, 1e-2])):

        def fun(x, units=units):
            with jax.enable_x64(True):
                return float(compiled(x / units))

        result = by_differences(
            fun, units * x0, scipy.optimize.Bounds(units * lower, units * upper)
        )
        assert result.success, result
        assert_allclose(result.x / units, answer, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("returned", [np.float32, float, lambda value: float(value) / 3])
def test_finite_differences_follow_the_functions_precision(returned):
    def fun(x):
        return returned(np.float32(50) + np.sum((np.float32(x) - np.float32([0.7, 0, -2])) ** 2))

    for x0 in ([1.0, 1, 0], *np.random.default_rng(0).uniform(-3, 3, (10, 3))):
        result = by_differences(fun, x0)
        assert result.success
        assert result.njev < 60
        assert_allclose(result.x, [0.7, 0, -2], atol=0.01)


def test_a_float32_gradient_through_scipy():
    both = jax.jit(jax.value_and_grad(_decay))
    minimize = functools.partial(scipy.optimize.minimize, jac=True, method=jaxbox.scipy_method)
    result = minimize(both, [1.0, 1, 0])
    assert (result.success, result.status) == (True, Status.SUCCESS)
    assert result.njev < 80
    assert_allclose(result.x, [3, 1.5, 0.5], rtol=1e-5)
