"""Where JAX cannot see the function, a success is still a minimum."""

import numpy as np
import pytest
import scipy.optimize

import jaxbox


def solved(fun, x0, jac=None, bounds=None):
    return scipy.optimize.minimize(fun, x0, jac=jac, bounds=bounds, method=jaxbox.scipy_method)


def regressed(design, target, has_jac):
    """The result, and the least sum of squares."""
    misses, units = lambda w: design @ w - target, np.abs(design).max(0)
    fun, jac = lambda w: misses(w) @ misses(w), lambda w: 2 * misses(w) @ design
    least = fun(np.linalg.lstsq(design / units, target, rcond=1e-15)[0] / units)
    return solved(fun, np.zeros(design.shape[1]), jac if has_jac else None), least


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_weak_direction_with_a_slope_is_no_redundancy(degree, seed):
    years = np.arange(1990.0, 2021)
    target = np.polyval([0.3, 1, 1, 0], (years - 2005) / 10)
    target += np.random.default_rng(seed).normal(size=len(years))
    result, least = regressed(np.vander(years, degree + 1), target, has_jac=True)
    assert result.success == (result.fun < least * (1 + 1e-7)), result


@pytest.mark.parametrize("has_jac", [True, False])
def test_a_full_set_of_dummies_is_a_marked_success(has_jac):
    for rng in map(np.random.default_rng, range(3)):
        design = np.c_[np.ones(40), np.eye(2)[rng.integers(2, size=40)], rng.normal(size=(40, 3))]
        result, least = regressed(design, 5 + rng.normal(size=40), has_jac)
        assert (result.success, result.fun) == (True, pytest.approx(least, rel=1e-10))
        assert result.undetermined.tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("sign", [1, -1])
def test_the_steps_of_differences_make_no_minimum_of_a_saddle(sign):
    result = solved(lambda x: sign * x.prod() + np.sum(x**4), np.zeros(3))
    assert (result.success, result.fun) == (True, pytest.approx(-1 / 256))


@pytest.mark.parametrize("start", [1e-13, 1e-12, 1e-11, 1e-9])
def test_the_edge_of_a_plateau_does_not_press_on_a_bound(start):
    times = np.linspace(0, 5e-3, 40)
    volts = lambda size, farads: size * np.exp(-times / (1e3 * farads))
    misfit = lambda p: np.sum((volts(*p) - volts(5, 1e-6)) ** 2)
    result = solved(misfit, [1, start], bounds=[(0, None), (1e-15, None)])
    assert result.success == (result.fun < 1e-12), result
