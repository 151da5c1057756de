"""A run must end soon after it stops gaining, never before, and say why."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbox
from jaxbox import Status
from tests.helpers import Family

RNG = np.random.default_rng(0)
MATRIX, TARGET = RNG.standard_normal((2000, 3)), 50 * RNG.standard_normal(2000) + 100
ANSWER = np.linalg.lstsq(MATRIX, TARGET)[0]
KEY = jax.random.key(0)


def summed(x):
    # Copies, since JAX remembers the dtype that it first gave a NumPy array.
    return jnp.sum((MATRIX.copy() @ x - TARGET.copy()) ** 2)


@pytest.mark.long
def test_the_message_tells_the_limit_of_precision_from_being_stuck():
    def solve(sign):
        grad_fn = lambda x: sign * jax.grad(summed)(x)
        return jaxbox.minimize(summed, np.ones(3), None, None, grad_fn=grad_fn, tol=1e-9)

    result = jax.vmap(solve)(jnp.array([1.0, -1.0]))
    assert result.status.tolist() == [Status.STALLED] * 2
    assert "as accurate as this precision allows" in result.message[0]
    assert "stuck away from a solution" in result.message[1]
    assert result.replace(state=None).message == result.message
    assert_allclose(result.x[0], ANSWER, rtol=1e-4)
    assert result.num_grads[0] < 60


@pytest.mark.parametrize(
    "method",
    [
        jaxbox.astr1b,
        functools.partial(jaxbox.trinf, curvature=jaxbox.exact_curvature()),
        optax.sgd(1e-4),
    ],
    ids=["astr1b", "trinf", "sgd"],
)
def test_other_methods_end_at_working_precision(method):
    fun = summed if isinstance(method, tuple) else lambda x: 1e4 * summed(x)
    result = jaxbox.minimize(fun, np.ones(3), None, None, method=method)
    assert result.success
    assert result.criticality > 1e-4
    assert result.num_grads < 400
    assert_allclose(result.x, ANSWER, rtol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.long
def test_a_rough_gradient_ends_the_run_at_its_roughness():
    """As from an adaptive solver: values and gradients jump, and do not quite agree."""

    def both(x, size):
        jitter = size * jnp.sin(1e4 * jnp.floor(x * 1e7) + np.arange(3))
        gradient = jax.lax.stop_gradient(jax.grad(summed)(x) + 4000 * jitter)
        value = jax.lax.stop_gradient(summed(x) * (1 + jnp.sum(jitter)))
        return value + gradient @ (x - jax.lax.stop_gradient(x))

    for size, start in itertools.product((1e-9, 1e-7, 1e-5), np.linspace(1, 1.3, 16)):
        result = jaxbox.minimize(both, np.full(3, start), None, None, args=(size,))
        assert result.success
        assert result.num_grads < 70 + 12  # The products of two Hessians by differences.
        assert_allclose(result.x, ANSWER, atol=30 * size)


@pytest.mark.parametrize(
    "method",
    [
        optax.MultiSteps(optax.sgd(0.2), 400).gradient_transformation(),
        optax.chain(optax.apply_every(50), optax.sgd(0.004)),
    ],
    ids=["MultiSteps", "apply_every"],
)
@pytest.mark.long
def test_accumulating_gradients_is_no_stall(method):
    result = jaxbox.minimize(lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), -9, 9, method=method)
    assert result.success


@pytest.mark.long
def test_noise_that_fades_ends_in_success_and_steady_noise_uses_the_budget(dtype):
    def solve(relative, steady, height, key):
        def grad_fn(x, key):
            first, second = jax.random.normal(key, (2, 3), dtype)
            return height * (
                (x - np.array([1e-3, 2, -5])) * (1 + relative * first) + steady * second
            )

        x0, lower = jnp.full(3, 3, dtype), np.array([-9, -9, 0], dtype)
        return jaxbox.minimize(None, x0, lower, None, grad_fn=grad_fn, key=key, max_steps=2000)

    run = jax.jit(jax.vmap(solve, (None, None, None, 0)))
    for height in (1e-9, 1.0, 1e9):
        fading, steady = (
            run(*noise, height, jax.random.split(KEY, 8)) for noise in ((0.2, 0.0), (0.0, 0.1))
        )
        assert fading.success.all()
        assert fading.num_grads.max() < 400
        assert_allclose(fading.x, np.tile([1e-3, 2, 0], (8, 1)), rtol=1e-4, atol=1e-6)
        assert (steady.status == Status.MAX_STEPS).all()


@pytest.mark.long
def test_noise_that_lies_in_rare_batches_is_no_ground_for_success():
    def solve(chance, key):
        claim = lambda key: 50 * jax.random.bernoulli(key, chance) / chance
        fun = lambda x, key: (x - claim(key)) ** 2
        return jaxbox.minimize(fun, 1.0, key=key, max_steps=20_000).success

    run = jax.jit(jax.vmap(solve, (None, 0)))
    for chance in (0.3, 0.03, 1e-3):
        assert not run(chance, jax.random.split(KEY, 10)).any()


@pytest.mark.long
def test_noise_without_a_key_is_no_ground_for_success():
    rng = np.random.default_rng(0)
    both = lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2) + rng.standard_normal(2))
    result = scipy.optimize.minimize(
        both, [0.0, 0.0], jac=True, method=jaxbox.scipy_method, options={"maxiter": 500}
    )
    assert result.status == Status.MAX_STEPS
    assert_allclose(result.x, 2, atol=0.3)


TRAPS = Family(
    tiny=lambda x, _: (x[0] * 1e9 - x[1]) ** 2 + (x[1] - 3) ** 2,
    cliff=lambda x, edge: (x[0] - 9) ** 2 + (x[0] > edge) * (10 * edge + 20 + 2 * (x[0] - 9) ** 2),
    bowl=lambda x, _: jnp.sum((x - np.array([3, 5, 7])) ** 2) + (x[0] - x[1] + 2) ** 2,
    asymptote=lambda x, _: 100 + (x[0] - 3) ** 2 + (x[0] + x[1] + 1) / (x[2] + x[1] / x[0]),
)


def solve_trap(name, x0, lower=-np.inf, edge=0.0, **options):
    """Variables that `x0` leaves out are fixed at 0."""
    x0, lower, upper = (
        np.pad(v + np.zeros(len(x0)), (0, 3 - len(x0))) for v in (x0, lower, np.inf)
    )
    args = (TRAPS.number(name), float(edge))
    return jaxbox.minimize(TRAPS, x0, lower, upper, args=args, **options)


@pytest.mark.long
def test_a_start_far_too_large_does_not_loosen_the_test(dtype):
    result = solve_trap("tiny", [1.0, 1.0])
    assert result.success
    assert_allclose(result.x[:2], [3e-9, 3], rtol=1e-3)


@pytest.mark.long
def test_the_foot_of_a_cliff_is_no_solution(dtype):
    """As where a loose ODE solver changes its steps: the value and the slope both jump."""
    solved = 0
    for edge in np.linspace(2, 7, 20, dtype=dtype):
        result = solve_trap("cliff", [1.0], edge=edge)
        solved += bool(result.success)
        # Either a step has cleared the cliff, or the run ends at its foot and says so.
        expected = (9, Status.SUCCESS) if result.x[0] > edge else (edge, Status.STALLED)
        assert (result.x[0], result.status) == (pytest.approx(expected[0], rel=1e-3), expected[1])
    assert solved < 20


def test_a_run_along_an_asymptote_ends_soon_after_its_value_settles(dtype):
    """The value nears 100 as x[2] grows, and never reaches it."""
    for x0 in 10 ** np.random.default_rng(0).uniform(-1, 1, (20, 3)):
        result = solve_trap("asymptote", x0, lower=1e-5)
        assert (result.status, result.undetermined[2]) == (Status.FLAT, True)
        assert result.value < 100.001
        # The value settles near x[2] = 1e6 in float32, but only near 1e15 in float64.
        assert result.num_grads < (150 if dtype is np.float32 else 1000)


@pytest.mark.parametrize(("name", "status"), [("bowl", Status.SUCCESS), ("asymptote", Status.FLAT)])
@pytest.mark.long
def test_a_verdict_stays_however_often_the_run_is_resumed(name, status):
    for x0 in 10 ** np.random.default_rng(0).uniform(-1, 1, (20, 3)):
        first = again = solve_trap(name, x0, lower=1e-5)
        for _ in range(2):
            again = solve_trap(name, x0, lower=1e-5, state=again.state)
            assert again.status == status
            assert again.num_steps == first.num_steps or not again.success


def test_newton_steps_carry_a_method_that_its_own_state_holds_on_a_slope():
    state = solve_trap("bowl", [1.0, 1, 1], max_steps=2).state
    tiny = optax.tree.scale(1e-30, state.method.scales)
    misled = state._replace(method=state.method._replace(scales=tiny))
    result = solve_trap("bowl", [1.0, 1, 1], state=misled)
    assert result.success
    assert_allclose(result.x, [3, 5, 7], rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("size", [200, 500])
def test_long_steps_without_values_are_no_stall(size, x64):
    """A wave runs down this chain, and the gradient keeps its size until it has passed."""
    chain = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2)
    start = np.arange(1, size + 1) / (size + 1)
    result = jaxbox.minimize(None, start, 0.2, 0.5, grad_fn=jax.grad(chain), tol=1e-3, jit=False)
    assert result.success


def test_a_finite_box_is_never_unbounded():
    fun = lambda x: (x[1] - 40) ** 2 - jnp.exp(x[0])
    result = jaxbox.minimize(fun, [75.0, 0], 0, 75, method=jaxbox.astr1b, max_steps=2)
    assert result.status == Status.MAX_STEPS
