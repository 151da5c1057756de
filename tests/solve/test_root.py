import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbox
from benchmarks.drawn import systems
from benchmarks.problems import equations
from jaxbox import Status, root


def water(c, acid):
    return {"product": c["H"] * c["OH"] - 1e-14, "charge": c["H"] - c["OH"] - acid}


@pytest.mark.parametrize("acid", [0.1, 0.0, -1e-5])
def test_a_tiny_balance_gets_as_many_digits_as_a_large_one(dtype, acid):
    result = root(water, {"H": dtype(1), "OH": dtype(1)}, 0, args=(acid,))
    larger = abs(acid) / 2 + (acid**2 / 4 + 1e-14) ** 0.5
    assert result.success
    assert result.value == 0
    assert_allclose(sorted(result.x.values()), [1e-14 / larger, larger], 10 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (jnp.sin, 0),
        (jnp.square, 0),
        (lambda x: (x - 2) ** 3, 2),
        (lambda x: jnp.exp(x) - 1 - 1e-4, 1e-4),  # Its terms are far larger than x · slope.
    ],
)
@pytest.mark.long
def test_roots_at_which_the_terms_or_the_slopes_vanish(fun, expected):
    result = root(fun, 1.0)
    assert result.success
    assert result.x == pytest.approx(expected, abs=3e-7, rel=1e-5)


@pytest.mark.parametrize(
    ("fun", "x0", "status"),
    [
        (lambda x: 1e-20 * (x * x + 1), 3.0, Status.INFEASIBLE),
        (lambda x: jnp.sin(x) + 2, 1e8, Status.INFEASIBLE),
        (lambda x: jnp.tanh(x) - 1, 1.0, Status.FLAT),
        (jnp.exp, 1.0, Status.FLAT),
        (jnp.log, -1.0, Status.NON_FINITE),
    ],
)
@pytest.mark.long
def test_no_root_is_no_success(fun, x0, status):
    assert root(fun, x0).status == status


def annuity(rate, price):
    return 1000 * (1 - (1 + rate) ** -12) / rate - price


@pytest.mark.parametrize("least", [1e-4, 1e-6, 1e-9, 0])
@pytest.mark.long
def test_terms_that_swell_until_all_is_rounding_make_no_root(dtype, least):
    for price in (12_030.0, 20_000.0, 1e6):  # At any positive rate it is worth under 12,000.
        assert not root(annuity, dtype(0.05), least, args=(price,)).success


@pytest.mark.parametrize(
    "fun", [lambda x: (1 - jnp.cos(x)) / x**2 - 0.6, lambda x: jnp.sqrt(x * x + 1) - x]
)
@pytest.mark.long
def test_lost_digits_make_no_root(dtype, fun):
    assert not root(fun, dtype(1)).success


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_rounding_in_the_function_hides_no_root():
    for growth in np.linspace(1.01, 1.2, 8):
        result = root(
            lambda rate, growth: (1 + rate / 365) ** 365 - growth, 0.1, args=(growth,), jit=False
        )
        assert result.success
        assert result.x == pytest.approx(365 * np.expm1(np.log(growth) / 365), rel=1e-10)


def test_the_message_names_what_a_bound_keeps_from_holding():
    result = root(lambda x: {"free": x[0] - 0.5, "barred": x[1] - 2}, jnp.zeros(2), 0, 1)
    assert result.status == Status.INFEASIBLE
    assert "Not met: fun(x)['barred']." in result.message
    assert_allclose(result.x, [0.5, 1])


@pytest.mark.long
def test_more_equations_than_variables_and_fewer():
    more = root(lambda x: [x[0] - 1, x[1] - 2, x.prod() - 2], jnp.zeros(2))
    assert more.success
    assert_allclose(more.x, [1, 2])
    assert not more.undetermined.any()
    for x0 in 2 * np.random.default_rng(0).standard_normal((12, 4)):
        fewer = root(lambda x: [x[:3] @ x[:3] - 1, x[3] - 5], x0, jit=False)
        assert fewer.success
        assert np.linalg.norm(fewer.x[:3]) == pytest.approx(1)
        assert fewer.undetermined[:3].any()
        assert not fewer.undetermined[3]


@pytest.mark.long
@pytest.mark.parametrize("gap", [0, 0.01, 1e-4])
def test_large_terms_hide_no_conflict_between_dependent_equations(dtype, gap):
    lines = lambda x, gap: [x[0] + x[1] - 1, 3 * (x[0] + x[1] - 1 - gap), x[2] - 7]
    for far in 10.0 ** np.arange(0, np.finfo(dtype).precision + 2):
        result = root(lines, dtype([far, 0, 0]), args=(gap,), jit=False)
        assert result.status == (Status.INFEASIBLE if gap else Status.SUCCESS), far


@pytest.mark.long
@pytest.mark.parametrize("leak", [0, 20])
def test_a_leak_in_a_network_is_found_from_far_too_large_flows(leak):
    rng = np.random.default_rng(0)
    for _ in range(4):
        pipes = [(node + 1, rng.integers(node + 1)) for node in range(11)]
        pipes += [rng.choice(12, 2, replace=False) for _ in range(9)]
        matrix = np.stack([np.eye(12)[a] - np.eye(12)[b] for a, b in pipes], 1)
        demands = matrix @ 10 ** rng.uniform(-2, 4, 20) + leak * np.eye(12)[0]
        args = matrix, demands
        result = root(lambda x, a, b: a @ x - b, np.full(20, 1e8), 0, args=args, jit=False)
        assert result.success == (leak == 0)


@pytest.mark.long
def test_a_failure_near_a_singularity_returns_a_finite_point():
    payment = lambda rate: 3e5 * rate / (1 - (1 + rate) ** -360) - 800  # It is 833 at the least.
    result = root(payment, 0.01, 0)
    assert not result.success
    assert "at the start" not in result.message
    assert np.isfinite(payment(result.x))


@pytest.mark.long
def test_dependent_equations_with_rounded_data_have_roots(dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        matrix = dtype(rng.integers(-4, 5, (4, 2)) @ rng.integers(1, 5, (2, 3)))
        given, x0 = (dtype(v) for v in (matrix @ rng.normal(size=3), 30 * rng.normal(size=3)))
        result = root(lambda x, a, b: a @ x - b, x0, args=(matrix, given), jit=False)
        assert result.success
        assert result.undetermined.any()


@pytest.mark.long
@pytest.mark.parametrize("solver", [root, jaxbox.least_squares])
def test_a_curved_set_of_roots_is_marked_near_its_poles_too(dtype, solver):
    for x0 in dtype(2 * np.random.default_rng(0).standard_normal((20, 2))):
        result = solver(lambda x: x @ x - 1, x0, jit=False)
        assert result.success
        assert result.undetermined.any()


@pytest.mark.long
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", [1103, 1222, 1313, 1437])
def test_equations_that_sink_to_underflow_make_no_root(seed):
    x0, lower, data = systems.draw(3, "float64", seed)
    assert systems.KINDS[data.kind] == "asymptote"
    assert not jax.jit(systems.solve)(x0, lower, data).success


@pytest.mark.long
def test_a_run_goes_on_from_its_state_with_aux_and_a_history():
    solve = functools.partial(root, lambda x: (x**3 - 8, 2 * x), 100.0, has_aux=True, history=8)
    short = solve(max_steps=2)
    result = solve(state=short.state)
    assert (short.status, result.status) == (Status.MAX_STEPS, Status.SUCCESS)
    assert_allclose([result.x, result.aux], [2, 4], 1e-6)
    assert result.history.num_steps.max() == result.num_steps


@pytest.mark.long
def test_a_tolerance_accepts_the_functions_own_error():
    assert root(lambda x: x * x + 1e-3, 1.0, tol=2e-3).success
    assert not root(lambda x: x * x + 1e-3, 1.0, tol=5e-4).success


@pytest.mark.long
def test_lanes_and_their_derivatives():
    def solved(acid):
        result = root(water, {"H": 1.0, "OH": 1.0}, 0, args=(acid,))
        return result.x["OH"], result.success

    acids = jnp.array([0.1, 1e-3, 1e-5])
    (found, success), slopes = jax.vmap(jax.value_and_grad(solved, has_aux=True))(acids)
    assert success.all()
    assert_allclose(found, 1e-14 / acids, 2e-4)
    assert_allclose(slopes, -1e-14 / acids**2, 1e-3)


@pytest.mark.long
def test_multistart_lists_each_root_once():
    cubic = lambda x: (x - 1) * (x + 2) * x
    found = jaxbox.multistart(cubic, 8, -3.0, 3.0, key=jax.random.key(0), solver=root, rounds=2)
    assert_allclose(np.sort(found.all.x[found.all.success]), [-2, 0, 1], atol=1e-6)


@pytest.mark.long
def test_a_large_system_is_solved_by_products():
    fun = functools.partial(equations.broyden_tridiagonal, jnp)
    result = root(fun, -jnp.ones(5000))
    assert result.success
    assert np.abs(equations.broyden_tridiagonal(np, np.float64(result.x))).max() < 5e-6


@pytest.mark.long
def test_drawn_systems(dtype):
    found = systems.outcomes(jax.jit(systems.solve), 3, dtype.__name__, range(300))
    assert_array_equal(found[systems.WRONG], [])
    assert len(found[systems.MISSED]) <= 2
    assert min(len(found[systems.RIGHT]), len(found[systems.REFUSED])) > 120
