"""What is fitted is what the user's own call computes, or the call is refused."""

import collections
import datetime
import functools
import sys

import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxbox import curve_fit, likelihood_fit
from tests.fit.lines import P0, X, Y, exact, line

SLOPE, OFFSET = exact()[0]
DAYS = pd.date_range("1970-01-02", periods=20, freq="D")


def test_the_length_of_a_table_is_its_rows():
    model = lambda d, a, b: a * jnp.abs(d["t"]) / len(d) + b
    assert_allclose(curve_fit(model, pd.DataFrame({"t": X, "u": Y}), Y, P0).x, [20 * SLOPE, OFFSET])


@pytest.mark.parametrize(
    "read",
    [
        lambda t: t / t.std(),
        lambda t: t - t[1],
        lambda t: jnp.exp(-t / t.std()),
        lambda t: jnp.where(t > 2, jnp.sqrt(2 * t), 0) / (1 + t).var(),
    ],
)
def test_a_method_that_means_something_else_on_an_array_is_refused(read):
    column = pd.Series(X, index=np.arange(20, 0, -1))
    with pytest.raises(ValueError, match="your own Series"):
        curve_fit(lambda t, a, b: a * read(t) + b, column, Y, P0)
    with pytest.raises(ValueError, match=r"your own .*Series"):
        likelihood_fit(lambda p, t: ((p[0] - read(t)) ** 2).sum(), [1], args=(column,))


def test_a_column_of_a_table_is_checked_although_jax_cannot_take_it():
    table = pd.DataFrame({"t": X})
    with pytest.raises(ValueError, match="your own DataFrame"):
        curve_fit(lambda d, a, b: a * jnp.abs(d.t / d["t"].std()) + b, table, Y, P0)
    fit = curve_fit(lambda d, a, b: a * jnp.abs(d.t / d["t"].max()) + b, table, Y, P0)
    assert_allclose(fit.x, [SLOPE * X.max(), OFFSET])


@pytest.mark.parametrize(
    "dates",
    [
        pd.Series(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        list(DAYS),
        list(DAYS.date),
        DAYS.date,
        [day.replace(tzinfo=datetime.UTC) for day in DAYS.to_pydatetime()],
    ],
)
def test_dates_in_any_container(dates):
    fit = curve_fit(line, dates, Y, [0, 0])
    assert_allclose(fit.predict(np.datetime64("1970-01-03T12")), 2.5 * SLOPE + OFFSET, 1e-6)


def test_times_share_a_unit():
    start = np.full(20, np.datetime64("2024-01-01"))
    times = {"start": start, "end": start + X.astype("m8[h]"), "lag": np.ones(20, "m8[D]")}
    model = lambda d, a, b: a * (d["end"] - d["start"] + d["lag"] - 24) + b
    assert_allclose(curve_fit(model, times, Y, P0).x, [SLOPE, OFFSET])
    lengths, error = (1000 * Y).astype("m8[ms]"), np.timedelta64(1, "s")
    expected = curve_fit(line, X, lengths.astype(float), P0, 1000, absolute_sigma=True).stderr
    assert_allclose(curve_fit(line, X, lengths, P0, error, absolute_sigma=True).stderr, expected)


def test_times_that_are_not_read_leave_the_unit_alone():
    table = pd.DataFrame({"wait": X.astype("m8[s]"), "stamp": DAYS})
    assert_allclose(curve_fit(lambda d, a, b: a * d.wait + b, table, Y, P0).x, [SLOPE, OFFSET])


def test_a_time_is_no_parameter():
    for lower in ({"offset": np.timedelta64(1, "h")}, [0, pd.Timedelta(hours=1)]):
        with pytest.raises(TypeError, match="`lower` holds a time"):
            curve_fit(line, X.astype("m8[s]"), Y, P0, lower=lower)


@pytest.mark.parametrize(
    "days",
    [
        lambda t: (t - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"),
        lambda t: (t - t[0]).astype("m8[D]").astype(float) + 1,
    ],
)
def test_a_model_may_do_its_own_sums_on_dates(days):
    fit = curve_fit(lambda t, a, b: a * days(t) + b, DAYS.to_numpy(), Y, P0)
    assert_allclose(fit.x, [SLOPE, OFFSET])


def test_labels_are_read_whole_or_refused():
    model = lambda x, a, b=0.0, c=0.0: a * x + b * x**2 + c
    fit = curve_fit(model, X, Y, pd.Series({"c": 1, "a": 1}), upper=pd.Series({"c": 9, "a": 9}))
    assert_allclose([fit.x["a"], fit.x["c"]], [SLOPE, OFFSET])
    for options in ({"p0": pd.Series({"slope": 1, "ofset": 1})}, {"lower": pd.Series({"a": 0})}):
        with pytest.raises(ValueError, match="offset"):
            curve_fit(line, X, Y, **options)
    row, named = (
        collections.namedtuple("Row", "offset slope")(9, 0.1),
        {"name": ["offset", "slope"]},
    )
    for upper in (row, xarray.DataArray(list(row), named)):
        assert curve_fit(line, X, Y, P0, upper=upper, search=False).x[0] == 0.1
    start = lmfit.create_params(slope={"value": 0, "max": 0.1}, offset=1)
    for p0 in (start, list(start.values())):
        with pytest.raises(TypeError, match="lmfit"):
            curve_fit(line, X, Y, p0)
    p0, upper = pd.Series({"u": 0, "v": 0}), pd.Series({"v": 9, "u": 1})
    assert_allclose(likelihood_fit(lambda p: jnp.sum((p - 3) ** 2), p0, upper=upper).x, [1, 3])


def test_a_wrapper_has_its_own_arguments():
    swapped = functools.wraps(line)(lambda x, offset, slope: line(x, slope, offset))
    passing = functools.wraps(line)(lambda *args: line(*args))
    assert_allclose(curve_fit(swapped, X, Y, P0, upper={"slope": 0.1}, search=False).x[1], 0.1)
    assert_allclose(curve_fit(passing, X, Y, P0, upper={"slope": 0.1}, search=False).x[0], 0.1)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Annotations are lazy from Python 3.14.")
def test_annotations_may_name_what_only_a_type_checker_imports():
    def model(x: Unknown, a, b):  # noqa: F821
        return a * x + b

    assert_allclose(curve_fit(model, X, Y, P0).x, [SLOPE, OFFSET])


def test_a_cost_that_is_twice_a_likelihood_is_refused():
    cost = lambda p: p @ p
    cost.errordef = 1
    with pytest.raises(ValueError, match=r"Multiply it by 0\.5"):
        likelihood_fit(cost, [1])


@pytest.mark.long
def test_a_callback_gets_the_cost_in_the_datas_units():
    costs = []
    note = lambda intermediate_result: costs.append(intermediate_result.cost)
    assert_allclose(curve_fit(line, X, 1e12 * Y, P0, callback=note).chi2 / 2, costs[-1])


def test_the_model_may_be_singular_at_a_count_that_is_left_out():
    model = lambda x, a, b: a * jnp.log(b * x)
    counts = np.round(20 * np.log(3 * X))
    solve = functools.partial(curve_fit, model, p0=[20, 2], loss="poisson", nan_policy="omit")
    assert_allclose(solve(np.r_[0, X], np.r_[np.nan, counts]).stderr, solve(X, counts).stderr, 1e-6)
