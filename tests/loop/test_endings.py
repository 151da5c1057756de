"""A success is a minimum. Anything less is left or reported."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbox
from benchmarks.problems import nist
from jaxbox import Status
from tests.helpers import Family, Spy, rosenbrock

pytestmark = pytest.mark.long

ADAM = optax.adam(0.05)
T = np.linspace(0, 5, 60, dtype=np.float32)
NOISE = np.random.default_rng(0).standard_normal(60).astype(np.float32)
DECAYS = 2 * np.exp(-3 * T) + np.exp(-0.4 * T)
FEATURES = np.column_stack([T - 2.4, NOISE, np.ones(60)]).astype(np.float32)


def padded(*entries):
    return jnp.pad(jnp.stack(entries), (0, 60 - len(entries)))


def bump(centre, width):
    return jnp.exp(-(((T - centre) / width) ** 2))


RESIDUALS = Family(
    decays=lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - DECAYS,
    peaks=lambda p: p[0] * bump(p[1], 0.7) + p[2] * bump(p[3], 0.7) - bump(2, 0.7) - bump(3, 0.7),
    product=lambda p: padded(p[0] * p[1] + 2, p[0] + p[1]),
    gain=lambda p: p[0] * p[1] * jnp.exp(-p[2] * T) - 2 * np.exp(-0.7 * T) - NOISE / 100,
    offsets=lambda p: p[0] + p[1] + p[2] * T - 300 - NOISE,
    unused=lambda p: p[0] * T + p[2] - NOISE,
    line=lambda p: p[0] - p[1] * jnp.exp(-p[2] * T) - 3 - T / 4 - T**2 / 99,
    reciprocal=lambda p: padded(1 / p[0], p[1] - 2),
    singular=lambda p: padded(
        p[0] + 10 * p[1], p[2] - p[3], (p[1] - 2 * p[2]) ** 2, 3 * (p[0] - p[3]) ** 2
    ),
    large=lambda p: (p[0] + T * p[1] - np.exp(T)) ** 2 + (p[2] + p[3] * np.sin(T) - np.cos(T)) ** 2,
    power=lambda p: p[0] * jnp.exp(-((T / p[1]) ** p[2])) - 2 * np.exp(-((T / 3) ** 0.6)),
    narrow=lambda p: p[0] * jnp.exp(-(((T + 900 - p[1]) / p[2]) ** 2)) - bump(2, 0.5) - NOISE / 99,
    restrained=lambda p: padded(p[0], p[0] ** 2 - 2, p[1] - 1),
    kink=lambda p: padded(jnp.abs(p[0] - 2) + 1, p[1] - p[0]),
)
SCALARS = Family(
    squares=lambda x, name: jnp.sum(RESIDUALS(x, name) ** 2) / 2,
    offset=lambda x, power: jnp.asarray(10.0**power, x.dtype) + rosenbrock(x),
    separable=lambda x, _: jnp.sum(jnp.logaddexp(0, -np.sign(T - 2.4) * (FEATURES @ x[:3]))),
    pole=lambda x, _: jnp.log(1 - x[0]) + (x[1] - x[0]) ** 2,
    kinks=lambda x, _: jnp.sum(jnp.abs(x - np.float32([1, 0, -3, 2]))) + x[0] ** 2 / 9,
    inflection=lambda x, _: x[0] ** 3 + x[0] ** 4 + x[1] ** 2,
    # The errors explain more than all of the scatter, so the excess scatter x[1] is at its least.
    variance=lambda x, _: jnp.sum(jnp.log(4 + x[1] ** 2) + (NOISE - x[0]) ** 2 / (4 + x[1] ** 2)),
    undefined=lambda x, _: jnp.sqrt(jnp.sum(x**2)) + x[0],
)
SPY = Spy(SCALARS)


def in_a_box(x0, lower, upper):
    """Variables that `x0` leaves out are fixed at 1."""
    full = lambda v: np.pad(v + np.zeros(len(x0)), (0, 4 - len(x0)), constant_values=1)
    return full(x0), full(lower), full(upper)


def descend(name, x0, lower=-np.inf, upper=np.inf, which=0):
    return jaxbox.minimize(SPY, *in_a_box(x0, lower, upper), args=(SCALARS.number(name), which))


@pytest.fixture(params=["minimize", pytest.param("least_squares", marks=pytest.mark.long)])
def fit(request, dtype):
    def solve(name, x0, lower=-np.inf, upper=np.inf):
        number = RESIDUALS.number(name)
        if request.param == "minimize":
            return descend("squares", x0, lower, upper, number)
        return jaxbox.least_squares(RESIDUALS, *in_a_box(x0, lower, upper), args=(number,))

    return solve


def assert_plain_success(result, least, slack):
    assert result.success, result
    assert not np.any(result.undetermined), result
    assert result.value <= least + slack, result


def test_a_saddle_is_left(fit):
    for name, x0 in (("decays", [1, 1, 1, 1]), ("peaks", [1, 2, 1, 2]), ("product", [0, 0])):
        assert_plain_success(fit(name, x0), 0, 1e-7)


def test_redundant_parameters_are_a_success_that_names_them(fit):
    marks = {"gain": [1, 1, 0, 0], "offsets": [1, 1, 0, 0], "unused": [0, 1, 0, 0]}
    for name, expected in marks.items():
        for x0 in ([1, 3, 1], [40, 0.5, 2]):
            result = fit(name, x0)
            assert result.success, result
            assert result.undetermined.tolist() == expected, result
            assert "x[1]" in result.message
            assert "undetermined: " in str(result)
            assert result.num_grads < 200


def test_a_run_to_infinity_ends_soon_and_is_no_success(fit):
    for name, x0 in (("line", [1, 1, 1]), ("reciprocal", [1, 1])):
        result = fit(name, x0, lower=0)
        assert result.undetermined[0], result
        assert result.status == Status.FLAT, result
        assert result.num_grads < 3000


def test_a_singular_root_ends_promptly(fit):
    result = fit("singular", [3, -1, 0, 1])
    assert result.success
    assert result.value < 1e-12
    assert result.num_grads < 250


def test_large_residuals(fit):
    def residuals(p):
        return (p[0] + T * p[1] - np.exp(T)) ** 2 + (p[2] + p[3] * np.sin(T) - np.cos(T)) ** 2

    least = scipy.optimize.least_squares(residuals, [25, 5, -5, -1], ftol=1e-14).cost
    result = fit("large", [25, 5, -5, -1])
    assert_plain_success(result, least, 1e-5 * least)
    assert result.num_grads < 100


def test_a_narrow_peak_far_from_zero(fit):
    result = fit("narrow", [0.7, 902.3, 0.8])
    assert_plain_success(result, 0, np.sum(NOISE**2) / 99**2 / 2)
    assert_allclose(result.x[1], 902, atol=0.01)


def test_a_minimum_on_a_kink_is_not_called_away_from_a_solution(fit):
    for result in (fit("kink", [5, 1]), descend("kinks", [5, 4, 1, 1])):
        assert result.success or "may not be smooth" in result.message, result
    assert_allclose(result.x, [1, 0, -3, 2], atol=0.01)


def test_a_constant_changes_nothing(dtype):
    for power in (0, 7, 12, 18):
        result = descend("offset", [-1.2, 1, -1.2, 0.5], lower=-0.5, which=power)
        assert_plain_success(result, np.inf, 0)
        assert_allclose(result.x, 1, atol=1e-3)


def test_separable_classes_and_a_pole_are_no_success(dtype):
    starts = ([0, 0, 0], *np.random.default_rng(0).standard_normal((3, 3)))
    for result in (*(descend("separable", x0) for x0 in starts), descend("pole", [0, 0], upper=1)):
        assert not result.success, result
        assert result.num_grads < 3000


def test_an_inflection_is_left_and_every_gradient_is_counted_and_in_the_box(dtype):
    SPY.take_points()
    result = descend("inflection", [0, 0], lower=[-2, 0], upper=[2, 1e-3])
    assert_allclose(result.x[:2], [-0.75, 0], atol=1e-4)
    points = SPY.take_points()
    # A Hessian is taken at one point, and counts as four products.
    assert int(result.num_grads) - len(points) in (3, 6, 9, 12, 15, 18)
    assert (points[:, 1] >= 0).all()
    assert (points[:, 1] <= dtype(1e-3)).all()


def test_a_gradient_that_is_not_finite_is_named():
    result = descend("undefined", [0, 0, 0, 0])
    assert result.status == Status.NON_FINITE
    assert "value is finite, but its gradient is not" in result.message


def test_zero_to_a_fitted_power(dtype):
    box, args = in_a_box([1, 1, 1], 0, np.inf), (RESIDUALS.number("power"),)
    result = jaxbox.least_squares(RESIDUALS, *box, args=args)
    assert_plain_success(result, 0, 1e-9)
    errors = jaxbox.covariance(RESIDUALS, result, args=args, residuals=True).stderr
    assert np.isfinite(errors).all()


@pytest.mark.parametrize("size", [2, pytest.param(300, marks=pytest.mark.slow)])
def test_a_residual_that_is_nan_at_the_start_is_named(size):
    data = np.where(np.arange(50) == 41, np.nan, 1)
    fun = lambda x: (x, jnp.sum(x) - data)
    result = jaxbox.least_squares(fun, np.ones(size))
    assert result.status == Status.NON_FINITE
    assert f"Residual {size + 41} " in result.message
    assert "data" in result.message


RNG = np.random.default_rng(0)
FACTORS = RNG.uniform(size=(2, 10, 2)).astype(np.float32) ** 3
LARGE = Family(
    symmetric=lambda x: jnp.sum(
        (x[:20].reshape(10, 2) @ x[20:].reshape(2, 10) - FACTORS[0] @ FACTORS[1].T) ** 2
    ),
    maximum=lambda x: jnp.sum((x[1:] - 1) ** 2) + (x[0] ** 2 - 1) ** 2,
    unused=lambda x: jnp.sum(jnp.cosh(x[1:] - np.arange(39, dtype=np.float32) / 9)),
    offset=lambda x: 1e7 + rosenbrock(x),
)


def test_large_problems_by_gradients_alone(dtype):
    def solve(name, x0):
        options = {"grad_fn": jax.grad(LARGE), "args": (LARGE.number(name),)}
        return jaxbox.minimize(None, np.resize(x0, 40), 0, **options)

    for name, x0 in (("symmetric", 1), ("maximum", 0)):
        result = solve(name, x0)
        assert result.success
        assert LARGE(result.x, LARGE.number(name)) < 1e-6
    assert np.flatnonzero(solve("unused", 1).undetermined).tolist() == [0]
    result = solve("offset", [0.1, 1])
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_large_convex_problem_in_float32_is_not_marked():
    def torsion(x, load):
        heights = jnp.pad(x, 1)
        return sum(jnp.sum(jnp.diff(heights, axis=a) ** 2) for a in (0, 1)) - load * jnp.sum(x)

    side = np.minimum(np.arange(1, 71), np.arange(70, 0, -1)) / 71
    roof = np.minimum.outer(side, side)
    for load in np.geomspace(1e-3, 1e-2, 12).tolist():
        result = jaxbox.minimize(torsion, np.zeros((70, 70)), -roof, roof, args=(load,))
        assert_plain_success(result, 0, 0)


def test_nothing_is_marked_with_a_tolerance():
    fun = lambda x: (x["a"] + x["b"] - 1) ** 2
    result = jaxbox.minimize(fun, {"a": 3.0, "b": 1.0}, tol=1e-4)
    assert result.success
    assert result.undetermined == {"a": False, "b": False}


def test_each_lane_has_its_own_marks():
    solve = lambda weight: jaxbox.least_squares(lambda x: (x[0] - 1, weight * x[1]), [3, 3])
    results = jax.jit(jax.vmap(solve))(jnp.array([1.0, 0]))
    assert results.undetermined.tolist() == [[False, False], [False, True]]
    assert ["x[1]" in message for message in results.message] == [False, True]


def test_the_finish_has_few_copies_of_the_objective_and_linear_memory():
    fun = lambda x: jnp.sum(jnp.arctanh(x) ** 2)
    solve = jax.jit(lambda x: jaxbox.minimize(fun, x, -0.5, 0.5).x)
    traced = solve.trace(jax.ShapeDtypeStruct((100_000,), np.float32))
    assert str(traced.jaxpr).count("atanh") <= 10
    assert traced.lower().compile().memory_analysis().temp_size_in_bytes < 120 * 4 * 100_000


@pytest.mark.slow
def test_a_start_of_zero_in_tiny_units_is_no_solution(dtype):
    for size in (3, 20):
        fun = lambda x, unit: jnp.sum((x / unit - 1) ** 2 + (x / unit - 1) ** 4)
        for unit in (1e-9, 1e-6, 1e9):
            result = jaxbox.minimize(fun, np.zeros(size), args=(unit,))
            assert result.success
            assert_allclose(result.x, unit, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_likelihood_that_climbs_a_pole_on_the_bound_is_no_success():
    data = 2 + np.random.default_rng(0).weibull(0.7, 40)

    def nll(p):
        z = (data - p[1]) / p[2]
        return jnp.sum(z ** p[0] - jnp.log(p[0] / p[2]) - (p[0] - 1) * jnp.log(z))

    for shape in (0.5, 1, 2):
        box = [0, None, 0], [None, data.min(), None]
        assert not jaxbox.minimize(nll, [shape, 1, 1], *box).success


@pytest.mark.slow
def test_a_long_excursion_does_not_spoil_the_test(dtype):
    """On its way this run takes all three parameters to 1e5 and beyond."""
    regression = nist.load("Eckerle4")
    result = jaxbox.minimize(regression.runs[0].fun, *regression.runs[0][2:])
    assert_plain_success(result, regression.sum_of_squares * (1 + 1e-4), 0)


@pytest.mark.parametrize("size", [150, 600])
@pytest.mark.slow
def test_a_redundancy_is_found_at_any_size(size):
    target = np.linspace(1, 2, size - 1, dtype=np.float32)
    fun = lambda x: jnp.sum((x[1:].at[0].add(x[0]) - target) ** 2)
    result = jaxbox.minimize(fun, np.ones(size), 0, 9)
    assert result.success
    assert np.flatnonzero(result.undetermined).tolist() == [0, 1]


def test_a_saddle_with_a_jacobian_of_full_rank_is_left(fit):
    """From the saddle itself, from its ridge, and by a step onto a bound that runs through it."""
    least = (1.5 + 0.5**2) / 2
    for x0, lower in (([0, 1], -np.inf), ([0, 5], -np.inf), ([0, 5], 0)):
        assert_plain_success(fit("restrained", x0, lower), least, 1e-5)


def test_a_scale_that_ends_on_a_tiny_bound_is_a_success(dtype):
    for lower in (1e-3, 1e-6, 1e-12):
        for x0 in ([1, 1], [5, 0.1], [-3, 40]):
            result = descend("variance", x0, lower=[-np.inf, lower])
            assert_plain_success(result, np.inf, 0)
            assert_allclose(result.x[:2], [NOISE.mean(), lower], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_a_slow_method_succeeds_soon_at_a_singular_minimum(dtype, centre):
    start, loss = np.array([1, 0.5, -0.2], dtype) + centre, lambda x, c: jnp.sum((x - c) ** 4)
    result = jaxbox.minimize(loss, start, args=(dtype(centre),), method=ADAM, max_steps=15_000)
    assert_plain_success(result, 0, 1e-12)


def test_a_run_ends_once_its_values_underflow(dtype):
    """In float32 a power's value is lost long before its gradient, which then leads in circles."""
    loss, costs = lambda x, power: jnp.sum(jnp.square(x) ** power), []
    for seed in range(96):
        start, power = np.random.default_rng(seed).uniform(-2, 2, 6), dtype(2 + seed // 64)
        start[: 1 + seed % 5] *= 10.0 ** -(3 + seed % 16)
        result = jaxbox.minimize(loss, start.astype(dtype), -5, 5, args=(power,))
        assert result.success, seed
        assert_allclose(result.x, 0, atol=1e-5)
        costs.append(result.num_grads)
    assert np.mean(costs) < 600


TAILS = Family(
    exponential=lambda x: jnp.exp(-x),
    gaussian=lambda x: jnp.exp(-x * x),
    separable_classes=lambda x: jax.nn.softplus(-jnp.arange(1, 4, dtype=x.dtype) * x),
    shared_weight=lambda x: jax.nn.softplus(-jnp.arange(1, 4, dtype=x.dtype) * x[0]),
)


@pytest.mark.parametrize("solver", ["minimize", "least_squares"])
def test_a_tail_that_falls_to_zero_is_flat(dtype, solver):
    """There is no minimum, though the value underflows at a modest x."""
    fun = TAILS if solver == "least_squares" else lambda x, number: jnp.mean(TAILS(x, number))
    solve = jax.jit(lambda x0, number: getattr(jaxbox, solver)(fun, x0, args=(number,)))
    for number in range(4):
        for seed in range(8):
            start = seed % 4 * np.random.default_rng(seed).normal(size=3)
            result = solve(start.astype(dtype), number)
            assert result.status == Status.FLAT, (number, seed)
            marks = result.undetermined
            assert marks[0] if number == TAILS.number("shared_weight") else marks.any(), seed


@pytest.mark.parametrize("solver", ["minimize", "least_squares"])
def test_a_variable_that_rests_near_zero_is_not_taken_for_a_tail(dtype, solver):
    residuals = lambda x: x - jnp.arange(3, dtype=dtype)
    fun = residuals if solver == "least_squares" else lambda x: jnp.sum(residuals(x) ** 2)
    solve = jax.jit(lambda x0: getattr(jaxbox, solver)(fun, x0))
    for decades in range(30):
        assert_plain_success(solve(np.array([10.0**-decades, 0.3, -1], dtype)), 0, 1e-9)


@pytest.mark.parametrize("distance", [1e3, 1e5, 1e7])
def test_a_long_last_step_does_not_end_on_a_saddle(fit, distance):
    """The ridge is at p[0] = 0, and the least value is 1.75 / 2."""
    assert_plain_success(fit("restrained", [0, distance]), 1.75 / 2, 1e-5)
