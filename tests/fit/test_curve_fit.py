import warnings

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxbox
from benchmarks.problems import everyday
from jaxbox import curve_fit
from jaxbox._fit.report import with_error
from tests.helpers import Spy

T = np.linspace(0, 4, 30)
RNG = np.random.default_rng(0)
Y = 3 * np.exp(-1.5 * T) + 0.5 + 0.05 * RNG.standard_normal(30)
SIGMA = RNG.uniform(0.03, 0.08, 30)
MATRIX = SIGMA[:, None] * 0.5 ** np.abs(np.subtract.outer(range(30), range(30))) * SIGMA
P0 = [1, 1, 0.1]


def decay(t, size, rate, base):
    return size * jnp.exp(-rate * t) + base


def in_numpy(t, size, rate, base):
    return size * np.exp(-rate * t) + base


def by_scipy(x=T, y=Y, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "3-point"}
    return scipy.optimize.curve_fit(in_numpy, x, y, P0, **tight, **options)


slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.05},
        {"sigma": SIGMA},
        {"bounds": (0, [9, 9, np.inf])},
        slow({"sigma": SIGMA, "absolute_sigma": True}),
        slow({"sigma": MATRIX}),
        slow({"loss": "soft_l1", "f_scale": 0.03}),
        slow({"loss": "huber", "f_scale": 1.2, "sigma": SIGMA}),
    ],
)
def test_the_numbers_are_scipys(options):
    popt, pcov = curve_fit(decay, T, Y, P0, **options)
    expected = by_scipy(**options)
    assert (type(popt), popt.dtype, type(pcov)) == (np.ndarray, np.float64, np.ndarray)
    assert not jax.config.jax_enable_x64
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-5)


def test_the_report_has_lmfits_figures():
    fit = curve_fit(decay, pd.Series(T), list(Y), P0)
    theirs = lmfit.Model(in_numpy).fit(Y, t=T, size=1, rate=1, base=0.1)
    ours = fit.chi2, fit.dof, fit.aic, fit.bic, fit.correlation[1, 2]
    correlation = theirs.params["rate"].correl["base"]
    assert_allclose(ours, [theirs.chisqr, theirs.nfree, theirs.aic, theirs.bic, correlation], 1e-4)
    assert_allclose(fit.residuals, Y - theirs.best_fit, atol=1e-5)
    assert_allclose(fit.predict([0.0, 9]), theirs.eval(t=np.array([0.0, 9])), rtol=1e-5)
    lower, upper = fit.band(T, level=scipy.stats.norm.cdf(2) * 2 - 1)
    assert_allclose((upper - lower) / 2, theirs.eval_uncertainty(sigma=2), rtol=1e-3)
    rate = theirs.params["rate"]
    for part in ("decay", f"{rate.value:.3f}  ± {rate.stderr:.3f}", "reduced χ²", "AIC", "BIC"):
        assert part in str(fit)
    assert "Warning" not in str(fit)


def test_scipys_further_options_are_taken():
    options = {"method": "lm", "xtol": 1e-9, "full_output": True}
    popt, _, details, _, ier = curve_fit(decay, T, Y, P0, **options)
    assert_allclose(details["fvec"], in_numpy(T, *popt) - Y, atol=1e-12)
    assert ier == 1


def test_values_are_rounded_to_their_errors():
    assert with_error(1234.567, 0.0996) == ("1234.57", "0.10")
    assert with_error(1234.567, 123) == ("1230", "120")
    assert with_error(2.03456e-11, 4.2e-14) == ("2.0346e-11", "0.0042e-11")
    assert with_error(0.001, 5) == ("0.0", "5.0")


@pytest.mark.long
def test_bounds_by_name_fix_or_hold_a_parameter():
    fit = curve_fit(decay, T, Y, P0, lower={"base": 0.4}, upper={"base": 0.4, "rate": 1.2})
    column = np.exp(-1.2 * T)
    size = column @ (Y - 0.4) / (column @ column)
    assert_allclose(fit.x, [size, 1.2, 0.4])
    assert fit.dof == 29
    assert_allclose(fit.stderr, [np.sqrt(fit.chi2 / 29 / (column @ column)), 0, 0])
    assert "at its upper bound" in str(fit)
    assert "fixed\n" in str(fit)


@pytest.mark.slow
def test_dicts_tables_and_complex_data():
    table = pd.DataFrame({"t": T, "u": np.cos(T)})
    plane = lambda x, p: p["slopes"][0] * x["t"] + p["slopes"][1] * x["u"] + p["c"]
    fit = curve_fit(plane, table, Y, {"slopes": [0, 0], "c": 1})
    expected = np.linalg.lstsq(np.column_stack([T, np.cos(T), T**0]), Y)[0]
    assert_allclose([*fit.x["slopes"], fit.x["c"]], expected)
    assert "slopes[1]" in str(fit)
    by_position = lambda x, a, b, c: a * x[0] + b * x[1] + c
    fit = curve_fit(by_position, (T, table["u"]), Y, {"a": 0, "b": 0, "c": 0})
    assert_allclose(list(fit.x.values()), expected)

    impedance = lambda w, r, c: r / (1 + 1j * w * r * c)
    noise = [1, 1j] @ np.random.default_rng(0).standard_normal((2, 30))
    fit = curve_fit(impedance, 1e4 * T, impedance(1e4 * T, 4700, 2e-8) + 10 * noise)
    assert (np.abs(fit.x - [4700, 2e-8]) < 3 * fit.stderr).all()
    assert (fit.dof, fit.residuals.dtype) == (58, np.complex128)
    assert len(fit.plot(Figure()).axes[0].get_legend().texts) == 6


@pytest.mark.long
def test_missing_points_under_vmap():
    x, y = np.tile(T, (4, 1)), np.tile(Y, (4, 1))
    x[1, 20:], y[1, 20:], y[2, 3], y[3] = np.nan, np.nan, np.nan, np.nan
    fits = jax.vmap(lambda x, y: curve_fit(decay, x, y, P0, nan_policy="omit"))(x, y)
    assert fits.success.tolist() == [True, True, True, False]
    assert fits.dof[:3].tolist() == [27, 17, 26]
    for lane in range(3):
        popt, pcov = by_scipy(x[lane], y[lane], nan_policy="omit")
        assert_allclose(fits.x[lane], popt, rtol=1e-4)
        assert_allclose(fits.covariance[lane], pcov, rtol=2e-3)
    assert "fewer points" in fits.message[3]
    assert "3 converged" in str(fits)
    assert np.isfinite(fits.band(T[:5]).lower[:3]).all()


def with_entry(array, index, value):
    return np.where(np.arange(len(array)) == index, value, array)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ydata": with_entry(Y, 7, np.nan)}, "`ydata` is not finite at index 7.*omit"),
        ({"xdata": with_entry(T, 2, np.inf), "nan_policy": "omit"}, "`xdata`.* index 2"),
        ({"sigma": with_entry(SIGMA, 5, 0)}, "`sigma` must be positive.* index 5"),
        ({"sigma": np.nan}, "`sigma`"),
        ({"sigma": np.ones((30, 30))}, "positive definite"),
        ({"sigma": SIGMA[1:]}, r"`sigma` has shape \(29,\)"),
        ({"xdata": T[1:]}, r"`xdata`.*29.*`ydata`.*30"),
        ({"xdata": T[:2], "ydata": Y[:2]}, "`ydata` has fewer points"),
        ({"xdata": [], "ydata": []}, "`ydata` is empty"),
        ({"p0": [1, 1]}, "`p0` has 2 numbers"),
        ({"model": lambda x, *p: x, "p0": None}, "give a `p0`"),
        ({"model": in_numpy}, "`model` hands a traced value"),
        ({"lower": {"rat": 0}}, "`lower` names 'rat'"),
        ({"bounds": (0, 1), "lower": 0}, "`bounds`"),
        ({"nan_policy": "propagate"}, "`nan_policy`"),
        ({"args": ()}, "no option `args`"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve_fit(**{"model": decay, "xdata": T, "ydata": Y, "p0": P0} | changes)


@pytest.mark.slow
def test_traced_bad_input_gets_a_status():
    solve = jax.jit(lambda y, sigma: curve_fit(decay, T, y, P0, sigma))
    for y, sigma, name in ((with_entry(Y, 1, np.nan), 1.0, "ydata"), (Y, 0.0, "sigma")):
        fit = solve(y, sigma)
        assert not fit.success
        assert name in fit.message


@pytest.mark.long
def test_a_doubtful_fit_warns_and_points_to_the_search():
    with pytest.warns(UserWarning, match="`maxfev`.*search=True"):
        assert curve_fit(decay, T, Y, P0, maxfev=2).result.num_grads == 2
    with pytest.warns(UserWarning, match="flat along undetermined rate.*search=True"):
        fit = curve_fit(decay, T, Y, [1, 1e9, 0], lower={"rate": 1e6})
    assert not fit.success  # The decay has underflowed.
    assert fit.undetermined.tolist() == [False, True, False]
    assert np.isinf(fit.stderr[1])


@pytest.mark.long
def test_the_search_has_no_units_and_is_the_same_every_time():
    for unit, height in ((1, 1), (1e-6, 1e6), (1e6, 1e-6)):
        fit = curve_fit(decay, unit * T, height * Y)
        assert_allclose(fit.x / [height, 1 / unit, height], by_scipy()[0], rtol=1e-6)
    assert_array_equal(curve_fit(decay, unit * T, height * Y).x, fit.x)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ringing", "two peaks on a slope"])
def test_the_search_in_float32_with_outliers_under_vmap(name):
    rng, model = np.random.default_rng(1), everyday.MODELS[name].function
    x, y, truth = map(np.array, zip(*(everyday.simulated(name, rng) for _ in "abc"), strict=True))
    scale = 0.02 * y.std(axis=1)
    y[:, 5::20] += 200 * scale[:, None]
    solve = lambda x, y, scale: curve_fit(model, x, y, loss="soft_l1", f_scale=scale)
    fits = jax.jit(jax.vmap(solve))(x, y, scale)
    exact = jax.vmap(lambda x, p: model(x, *p))(x, truth)
    assert (np.abs(fits.predict() - exact).max(axis=1) < 3 * scale).all()


@pytest.mark.slow
def test_the_search_stays_in_the_box_and_screens_large_data():
    x = np.linspace(0, 4, 20_000, dtype=np.float32)
    spy = Spy(lambda p, t: decay(t, *p))
    model = lambda t, a, b, c: spy(jnp.stack([a, b, c]), t)
    lower, upper = np.float32([0, 2, -1]), np.float32([np.inf, 50, 0.25])
    with pytest.warns(UserWarning, match="poor.*bounds"):  # The box excludes the true base.
        fit = curve_fit(model, x, in_numpy(x, 3, 5, 0.5), lower=lower, upper=upper)
    points = spy.take_points()
    assert ((points >= lower) & (points <= upper)).all()
    t, y = x.astype(float), in_numpy(x, 3, 5, 0.5).astype(float)
    options = {"bounds": (lower, upper), "xtol": 1e-14, "ftol": 1e-14}
    expected = scipy.optimize.curve_fit(in_numpy, t, y, [3, 5, 0], **options)[0]
    assert_allclose(fit.x, expected, rtol=1e-3)
    assert fit.x[2] == 0.25


@pytest.mark.long
def test_intervals_are_the_profiles():
    fit = curve_fit(decay, T, Y, P0, lower={"base": 0.49})
    goal = fit.chi2 * (1 + scipy.stats.t.ppf(0.95, fit.dof) ** 2 / fit.dof)
    lower, upper = fit.intervals(0.9)
    assert lower[2] == 0.49
    for rate in (lower[1], upper[1]):
        columns = np.column_stack([np.exp(-rate * T), T**0])
        best = scipy.optimize.lsq_linear(columns, Y, ([-np.inf, 0.49], np.inf), "bvls")
        assert_allclose(2 * best.cost, goal, rtol=1e-4)
    assert lower[1] < fit.x[1] < upper[1]
    # Any rate from some value up fits a single point that stands out.
    with warnings.catch_warnings(action="ignore"):
        spike = curve_fit(decay, T, with_entry(Y - in_numpy(T, 3, 1.5, 0), 0, 9), [8, 30, 0.5])
    lower, upper = spike.intervals()
    assert 0 < lower[1] < upper[1] == np.inf


def test_the_plot_has_data_curve_band_and_residuals():
    fit = curve_fit(decay, T, Y, P0, SIGMA)
    top, bottom = fit.plot(Figure()).axes
    assert sorted(text.get_text() for text in top.get_legend().texts) == ["95% band", "data", "fit"]
    x, curve = top.lines[-1].get_data()
    assert_allclose(curve, in_numpy(x, *fit.x))
    assert_allclose(bottom.lines[0].get_ydata(), (Y - in_numpy(T, *fit.x)) / SIGMA)


@pytest.mark.slow
def test_multistart_draws_over_magnitudes_where_the_box_is_open():
    wells = lambda p: -jnp.exp(-(jnp.log(p["k"] / 3e-7) ** 2) * 4) + (p["c"] + 2) ** 2
    x0, key = {"k": 1e-4, "c": 1.0}, jax.random.key(0)
    best, every = jaxbox.multistart(wells, 64, {"k": 0}, x0=x0, key=key)
    assert_allclose([best.x["k"], best.x["c"]], [3e-7, -2], rtol=1e-3)
    assert (every.x["k"] >= 0).all()


@pytest.mark.slow
def test_a_searched_fit_can_be_differentiated():
    line = lambda x, slope, offset: slope * x + offset
    found = jax.grad(lambda y: curve_fit(line, T, y).x[0])(jnp.asarray(Y))
    assert_allclose(found, (T - T.mean()) / np.sum((T - T.mean()) ** 2), atol=1e-6)
