"""Raw origins and tiny values in float32 give the answer that NumPy finds in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxbox
from benchmarks.problems import nist
from jaxbox import Status


def misses(w, design, target):
    return design @ w - target


def squares(w, design, target):
    return jnp.mean(misses(w, design, target) ** 2)


def regression(seed, size, origin):
    """A trend and its square in a raw covariate, beside plain ones."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(4 * size + 40, size))
    target = design @ rng.normal(size=size) + design[:, 1] ** 2 + rng.normal(size=len(design))
    covariate = np.round(origin + 12 * design[:, 1])
    design[:, :3] = np.vander(covariate, 3, increasing=True)
    return design.astype(np.float32), target.astype(np.float32)


def least_squares_of(design, target):
    design, target = design.astype(float), target.astype(float)
    units = np.abs(design).max(0)
    return np.linalg.lstsq(design / units, target)[0] / units


@pytest.mark.parametrize(
    ("solver", "size"),
    [
        ("minimize", 4),
        pytest.param("least_squares", 4, marks=pytest.mark.long),
        pytest.param("minimize", 120, marks=pytest.mark.slow),
        pytest.param("minimize", 280, marks=pytest.mark.slow),
    ],
)
def test_a_regression_does_not_depend_on_its_origin(solver, size):
    fun = squares if solver == "minimize" else misses
    for seed, origin in enumerate([0, 300, 1990, 1990]):
        data = regression(seed, size, origin)
        result = getattr(jaxbox, solver)(fun, np.zeros(size), args=data)
        assert result.success, result
        assert result.x.dtype == np.float32
        assert not result.undetermined.any()
        assert_allclose(result.x, least_squares_of(*data), rtol=2e-4, atol=1e-5)


@pytest.mark.long
def test_the_same_under_vmap_and_grad():
    design, targets = regression(0, 4, 1990)[0], [regression(s, 4, 1990)[1] for s in range(3)]
    slope = lambda target: jaxbox.minimize(squares, np.zeros(4), args=(design, target)).x[3]
    slopes, derivatives = jax.jit(jax.vmap(jax.value_and_grad(slope)))(np.stack(targets))
    assert_allclose(slopes, [least_squares_of(design, t)[3] for t in targets], rtol=1e-4)
    by_target = [least_squares_of(design, unit)[3] for unit in np.eye(len(design))]
    assert_allclose(derivatives, np.tile(by_target, (3, 1)), atol=1e-3 * np.abs(by_target).max())


def test_a_tiny_objective_is_solved():
    for height in (1e-20, 1e-30, 1e-36):
        design, target = regression(0, 4, 0)
        scale = np.float32(height**0.5)
        result = jaxbox.minimize(squares, np.zeros(4), args=(design * scale, target * scale))
        assert result.success, result
        assert_allclose(result.x, least_squares_of(design, target), rtol=1e-4)


@pytest.mark.long
def test_a_position_is_as_near_as_its_dtype_holds():
    ranges_from = lambda xp, p, masts: xp.sqrt(xp.sum((masts - p) ** 2, 1))
    loss = lambda p, masts, ranges: jnp.sum((ranges_from(jnp, p, masts) - ranges) ** 2)
    for rng in map(np.random.default_rng, range(8)):
        place = np.array([-33.9, 151.2])
        masts = np.float32(place + rng.uniform(-2e-3, 2e-3, (7, 2)))
        ranges = np.float32(ranges_from(np, place, masts) + rng.normal(0, 2e-5, 7))
        result = jaxbox.minimize(loss, masts.mean(0), args=(masts, ranges))
        near = lambda q, m=masts, r=ranges, p=place: 1e3 * (ranges_from(np, p + q / 1e3, m) - r)
        exact = place + scipy.optimize.least_squares(near, np.zeros(2)).x / 1e3
        assert result.success
        assert (np.abs(result.x - exact) <= np.spacing(np.abs(result.x))).all()


@pytest.mark.long
def test_a_full_set_of_dummies_is_a_marked_success_that_does_not_drift():
    loss = lambda w, design, y: jnp.mean(jax.nn.softplus(design @ w) - y * (design @ w))
    for rng in map(np.random.default_rng, range(8)):
        design = np.c_[np.ones(300), np.eye(4)[rng.integers(0, 4, 300)], rng.normal(size=(300, 2))]
        y = rng.uniform(size=300) < scipy.special.expit(design @ rng.normal(0, 0.5, 7))
        result = jaxbox.minimize(loss, np.zeros(7), args=(np.float32(design), np.float32(y)))
        assert result.success, result
        assert result.undetermined.tolist() == [True] * 5 + [False] * 2
        assert np.abs(result.x).max() < 20


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BoxBOD", "MGH10"])
def test_a_plateau_is_no_success(name):
    fit, rng = nist.load(name), np.random.default_rng(0)
    for spread in [0, *[0.3] * 10]:
        start = fit.runs[0].x0 * np.exp(spread * rng.normal(size=fit.certified.size))
        result = jaxbox.least_squares(fit.residuals, start)
        if result.success:
            assert 2 * result.value < 1.01 * fit.sum_of_squares, result
        assert result.status != Status.FLAT or result.undetermined.any()


@pytest.mark.long
def test_columns_that_differ_little_are_solved_or_flat_and_never_called_redundant():
    target = np.float32(np.random.default_rng(0).normal(size=56) + (np.arange(56) / 9) ** 2)
    for origin, spacing in (2018, 1 / 8), (2020, 1 / 20), (48.85, 1e-3), (1e4, 1):
        design = np.float32(np.vander(origin + spacing * np.arange(56), 4))
        design[:, 0] = np.cos(np.arange(56))
        result = jaxbox.least_squares(misses, np.zeros(4), args=(design, target))
        if result.success:
            assert_allclose(result.x, least_squares_of(design, target), rtol=1e-3)
        else:
            assert (result.status, result.undetermined.any()) == (Status.FLAT, True)


@pytest.mark.long
def test_a_peak_that_misses_the_data_is_no_success():
    waves = np.linspace(5880, 5900, 60, dtype=np.float32)
    line = lambda xp, p: p[0] * xp.exp(-(((waves - p[1]) / p[2]) ** 2)) + p[3]
    counts = line(np, [700, 5890, 1.5, 80]) + np.random.default_rng(0).normal(0, 5, 60)
    for centre in (1, 5600, 5840, 5860, 5870, 5889, 5915, 5925, 6200):
        result = jaxbox.least_squares(lambda p: line(jnp, p) - counts, [700, centre, 1.5, 80])
        assert not (result.success and result.undetermined.any()), result
        assert result.success or centre != 5889


@pytest.mark.long
def test_a_likelihood_with_raw_years_is_fitted_without_marks():
    rng = np.random.default_rng(0)
    years = rng.integers(1980, 2020, 500) * 1.0
    y = 1.0 * (rng.uniform(size=500) < scipy.special.expit(1 - ((years - 2000) / 12) ** 2))
    nll = lambda p, design: jnp.sum(jnp.logaddexp(0, design @ p) - y * (design @ p))
    raw, centred = (
        jaxbox.likelihood_fit(nll, np.zeros(3), args=(np.vander(t, 3),))
        for t in (years, years - 2000)
    )
    assert (raw.status, raw.undetermined.any()) == (Status.SUCCESS, False)
    assert_allclose([raw.x[0], raw.stderr[0]], [centred.x[0], centred.stderr[0]], rtol=1e-4)


def test_a_plateau_beside_its_well_is_no_redundancy():
    """Along the plateau's own line, the well is too narrow for any trial to hit."""
    rotation = np.float32([[0.8, 0.6], [-0.6, 0.8]])

    def fun(x):
        across, along = rotation @ (x / np.float32([30, 0.01]) - np.float32([2, -1]))
        return across**2 + jnp.tanh(along) ** 2 + 1

    for along in (-700, -214, -90, 60, 333):
        start = (np.float32([0.5, along]) @ rotation + [2, -1]) * [30, 0.01]
        result = jaxbox.minimize(fun, start)
        assert result.success == (result.value < 1.001), result


@pytest.mark.parametrize("size", [3, 300])
@pytest.mark.long
def test_an_asymptote_whose_gain_is_lost_in_rounding_is_no_success(size):
    fun = lambda x: 1 + jnp.sum((x[1:] - x[:-1]) ** 2) + (1 - jnp.tanh(x[0])) ** 2
    assert jaxbox.minimize(fun, np.zeros(size), max_steps=5000).status != Status.SUCCESS


@pytest.mark.parametrize("start", [(0, 1), (0, -0.3), (0, 0)])
def test_a_point_that_is_least_on_every_line_may_be_no_minimum(start):
    peano = lambda p: (p[1] - p[0] ** 2) * (p[1] - 2 * p[0] ** 2)
    result = jaxbox.minimize(peano, np.float32(start), -1, 1)
    assert (result.success, result.value) == (True, pytest.approx(-1 / 8, rel=1e-5))


@pytest.mark.long
def test_a_large_factorisation_is_a_success_with_marks(x64):
    """One factor can grow as its partner shrinks, along a curve."""

    def misfit(x, counts):
        left, right = jnp.split(x.reshape(-1, 3), [len(counts)])
        return jnp.sum((left @ right.T - counts) ** 2)

    for rng in map(np.random.default_rng, [0, 4, 5, 6]):
        means = rng.uniform(0, 3, (60, 3)) @ rng.uniform(0, 3, (3, 40))
        counts = rng.poisson(means * (rng.random(means.shape) < 0.7)).astype(float)
        result = jaxbox.minimize(misfit, rng.uniform(0, 2, 300), 0, args=(counts,), jit=False)
        assert (result.success, result.undetermined.any()) == (True, True), result.message


@pytest.mark.long
@pytest.mark.parametrize(
    "well",
    [
        lambda u: 1 - jnp.exp(-u * u),
        lambda u: jnp.tanh(u) ** 2,
        lambda u: jax.nn.sigmoid(u) * jax.nn.sigmoid(-u) * -4,
        lambda u: jax.lax.scan(lambda c, _: (c - jnp.exp(-u * u), None), 0 * u, length=2)[0],
        lambda u: jax.lax.cond(u < 0, lambda: -jnp.exp(-u * u), lambda: jnp.tanh(u) ** 2 - 1),
    ],
)
@pytest.mark.parametrize("constraints", [None, jaxbox.Constraint(lambda x: x[0], upper=2)])
def test_a_well_that_has_underflowed_leaves_no_variable_unused(well, constraints):
    fun = lambda x: (x[0] - 3) ** 2 + well((x[1] - 101_325) / 50)
    result = jaxbox.minimize(fun, jnp.ones(2), constraints=constraints)
    assert result.status == jaxbox.Status.FLAT
    assert result.undetermined.tolist() == [False, True]


@pytest.mark.long
def test_a_column_of_zeros_is_unused_beside_terms_that_underflow():
    columns = np.array([[1.0, 0], [2, 0], [-900, 0]])
    fun = lambda x: jnp.sum(jnp.exp(columns @ x)) - 9 * x[0]
    result = jax.jit(lambda x0: jaxbox.minimize(fun, x0))(jnp.ones(2))
    assert result.success
    assert result.undetermined.tolist() == [False, True]


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -np.exp(-np.sum((x - 101_325) ** 2)),
        lambda x: (x[0] - 3) ** 2 - np.exp(-((x[1] - 101_325) ** 2)),
        lambda x: (x[0] - 3) ** 2 + np.tanh(x[1] - 101_325) ** 2,
    ],
)
def test_numpy_code_that_is_constant_wherever_it_was_tried_is_no_success(fun):
    assert not scipy.optimize.minimize(fun, [1.0, 2.0], method=jaxbox.scipy_method).success


@pytest.mark.parametrize("forgotten", [0, 1, 0.01])
def test_a_given_gradient_that_forgets_a_term_is_no_success(forgotten):
    fun = lambda x: jnp.sum((x - 350) ** 2 + forgotten * x**2)
    result = jaxbox.minimize(fun, [500, 400], grad_fn=lambda x: 2 * (x - 350))
    assert result.status == (jaxbox.Status.STALLED if forgotten else jaxbox.Status.SUCCESS)
