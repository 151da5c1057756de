"""A start never hurts, and a poor fit says so."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.curve_fit.judging import Judge
from benchmarks.problems import everyday
from jaxbox import curve_fit
from jaxbox._fit import quality
from jaxbox._fit.data import Data
from tests.fit.lines import P0, X, Y, line
from tests.fit.test_curve_fit import T, by_scipy, decay
from tests.fit.test_curve_fit import Y as DECAY


@pytest.mark.parametrize("p0", [[1, -300, 1], [1, 1e6, 1], [0, -8, 0]])
@pytest.mark.long
def test_a_start_that_fails_or_is_marked_leads_to_a_search(p0):
    fit = curve_fit(decay, T, DECAY, p0)
    assert_allclose(fit.x, by_scipy()[0], rtol=1e-5)
    with warnings.catch_warnings(action="ignore"):
        alone = curve_fit(decay, T, DECAY, p0, search=False)
    assert ("from a search" in fit.message) == (not alone.chi2 < 1.001 * fit.chi2)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["Gaussian", "sine", "Arrhenius"])
def test_drawn_starts_end_where_scipy_does_from_the_truth(name):
    rng, model = np.random.default_rng(27), everyday.MODELS[name].function
    judge = Judge(model, len(everyday.MODELS[name].typical))
    for _ in range(15):
        x, y, truth = everyday.simulated(name, rng)
        starts = np.ones_like(truth), 0 * truth, truth * 10 ** rng.uniform(-2, 2, len(truth))
        for p0 in starts:
            assert judge.is_as_good(x, y, curve_fit(model, x, y, p0).x, judge.by_scipy(x, y, truth))


def bell(x, size, centre, width):
    return size * jnp.exp(-(((x - centre) / width) ** 2) / 2)


@pytest.mark.slow
def test_a_local_fit_stays_unless_a_search_is_asked_for():
    x, noise = np.linspace(0, 20, 200), 0.02 * np.random.default_rng(0).standard_normal(200)
    y = np.asarray(bell(x, 1, 5, 0.5) + bell(x, 2, 15, 0.5)) + noise
    fit = curve_fit(bell, x, y, [1, 5, 1])
    assert fit.x[1] == pytest.approx(5, abs=0.1)
    assert fit.poor
    assert "search=True" in str(fit).replace("\n ", "")
    for options in ({}, {"p0": [1, 5, 1], "search": True}):
        with pytest.warns(scipy.optimize.OptimizeWarning, match="poor.*bounds"):
            assert curve_fit(bell, x, y, **options).x[1] == pytest.approx(15, abs=0.1)


@pytest.mark.slow
def test_a_subsample_loses_neither_a_start_nor_a_model_that_couples_its_points():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1000, 30_000)
    y = np.asarray(bell(x, 5, 612.3, 0.05)) + 0.1 * rng.standard_normal(x.size)
    assert curve_fit(bell, x, y, [5, 612.3, 0.05], search=True).x[1] == pytest.approx(612.3)

    filtered = lambda u, size, rate: size * jnp.sin(rate * jnp.cumsum(u))
    u = rng.uniform(0, 2, 5000)
    y = 2 * np.sin(0.004 * np.cumsum(u)) + 0.1 * rng.standard_normal(u.size)
    assert_allclose(abs(curve_fit(filtered, u, y).x), [2, 0.004], rtol=0.01)


@pytest.mark.slow
def test_the_search_on_a_meshgrid_holds_no_image_for_each_candidate():
    spot = lambda xy, a, b, c, w: (bell(xy[0], a, b, w) * bell(xy[1], 1, c, w)).ravel()
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2, 300, 300), (300**2,)))
    compiled = jax.jit(lambda xy, z: curve_fit(spot, xy, z).x).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 256 * 300**2 * 4


def misfit(residuals, x, has_errors=False, means=None):
    y = 100 * x + residuals if means is None else residuals
    data = Data(None, y, np.ones(len(x)), None, 0)
    options = {"has_errors": has_errors, "cap": None, "means": means}
    return quality.judged(residuals, data, [x[None]], np.int32(len(x)), **options)


@pytest.mark.parametrize("size", [15, 300])
def test_unequal_or_heavy_noise_raises_few_alarms(size):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, size)
    means = 30 * np.exp(-6 * x)
    kinds = (
        lambda: misfit(rng.standard_normal(size), x, has_errors=True),
        lambda: misfit(rng.standard_normal(size) * np.exp(-8 * x), x),
        lambda: misfit(rng.standard_t(2, size) / 10, x),
        lambda: misfit(rng.poisson(means).astype(float), x, True, means),
    )
    assert np.mean([any(kind()) for kind in kinds for _ in range(500)]) < 0.005


@pytest.mark.parametrize("period", [2, 3, 4, 7, 40, 400])
def test_a_pattern_of_any_period_is_found_in_the_order_of_x(period):
    rng = np.random.default_rng(period)
    x = rng.permutation(400).astype(float)
    assert misfit(2 * np.cos(2 * np.pi * x / period) + rng.standard_normal(400), x).has_pattern


def test_a_narrow_feature_that_the_model_lacks_is_a_pattern():
    x, noise = np.arange(200.0), 0.002 * np.random.default_rng(0).standard_normal(200)
    assert misfit(np.exp(-((x - 70) ** 2) / 8) + noise, x).has_pattern


@pytest.mark.long
def test_known_errors_that_are_far_too_small_make_a_fit_poor():
    fits = [curve_fit(line, X, Y, P0, sigma, True, search=False) for sigma in (0.2, 0.03)]
    assert [bool(fit.poor) for fit in fits] == [False, True]
    assert "too large" in fits[1].message
    assert not curve_fit(line, X, 0.1 * X + 1 / 3, P0).poor
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    assert batch.poor.tolist() == [False, True]


@pytest.mark.long
@pytest.mark.parametrize(("place", "height"), [(486.13, 50), (589.0, -50)])
def test_a_line_between_the_points_of_an_even_sample_is_found(place, height):
    line = lambda x, a, m, s, b: a * jnp.exp(-(((x - m) / s) ** 2) / 2) + b
    x = np.linspace(400, 700, 20_000)
    y = height * np.exp(-(((x - place) / 0.03) ** 2) / 2) + 100
    fit = curve_fit(line, x, y + np.random.default_rng(1).normal(size=x.size))
    assert fit.x[1] == pytest.approx(place, abs=0.005)
