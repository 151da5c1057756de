"""Seeded hunts for untruthful results, over awkward boxes, scales and objectives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbox
from jaxbox import Status
from tests import reference
from tests.helpers import METHODS, Spy, flat

pytestmark = pytest.mark.usefixtures("strict")

SHAPES = {
    np.float32: {"a": (), "b": (2, 2), "empty": (0, 3), "c": (3,)},
    np.float64: {"a": (7,), "b": (1, 1)},
}
SIZE, KINKED = 8, 7


def as_tree(vector, dtype):
    shapes = dict(sorted(SHAPES[dtype].items()))
    pieces = np.split(vector, np.cumsum([np.prod(s, dtype=int) for s in shapes.values()])[:-1])
    return {k: p.reshape(s).astype(dtype) for (k, s), p in zip(shapes.items(), pieces, strict=True)}


def awkward(tree, kind, centre, height):
    u = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]) - centre
    bowl = jnp.sum(u**2) + jnp.sum(jnp.diff(u) ** 2)
    shapes = [
        lambda: bowl,
        lambda: bowl + jnp.sum(jnp.sin(5 * u)),
        lambda: jnp.where(u[0] > 0.2, jnp.nan, bowl),
        lambda: bowl - jnp.log(u[1] + 1),
        lambda: bowl + jnp.sqrt(u[2] + 0.5),
        lambda: bowl + jnp.where(u[3] > -0.3, 1e3, 0.0),
        lambda: bowl + jnp.sum(jnp.exp(30 * u)),
        lambda: jnp.sum(jnp.abs(u)),
        lambda: jnp.sum(u),
    ]
    return height * jax.lax.switch(kind, shapes)


def random_case(rng, dtype, number):
    widths = [0, 1e-9, 0.5, 3, 1e21, np.inf]
    below, above = rng.choice(widths, (2, SIZE), p=[0.1, 0.1, 0.2, 0.3, 0.1, 0.2])
    middle, height = rng.standard_normal(SIZE), rng.choice([1e-9, 1, 1, 1e9])
    trees = [
        as_tree(v, dtype) for v in (2 * rng.standard_normal(SIZE), middle - below, middle + above)
    ]
    args = (np.int32(number % 9), rng.standard_normal(SIZE).astype(dtype), dtype(height))
    return *trees, args, dtype(1e-3 * height), np.int32(rng.choice([0, 3, 30, 200]))


SPY = Spy(awkward)


def solver(method, given_gradient=False):
    grad_fn = jax.grad(SPY) if given_gradient else None

    def solve(x0, lower, upper, args, tol, max_steps):
        options = {"args": args, "tol": tol, "max_steps": max_steps, "grad_fn": grad_fn}
        SPY.take_points()
        return jaxbox.minimize(SPY, x0, lower, upper, method=METHODS[method], **options)

    return solve


value_and_grad = jax.jit(jax.value_and_grad(awkward))


@pytest.mark.parametrize(
    ("method", "given_gradient"),
    [*((m, False) for m in METHODS), ("quasi_newton", True), ("astr1b", True)],
)
def test_results_are_feasible_and_truthful(dtype, method, given_gradient):
    rng, solve, statuses = np.random.default_rng(0), solver(method, given_gradient), set()
    close = functools.partial(assert_allclose, rtol=1e-4)
    for number in range(90):
        x0, lower, upper, args, tol, max_steps = case = random_case(rng, dtype, number)
        result = solve(*case)
        statuses.add(Status(int(result.status)))
        low, high, x = flat(lower), flat(upper), flat(result.x)
        points = np.vstack([SPY.take_points(), x])
        assert ((low <= points) & (points <= high) & np.isfinite(points)).all()
        assert result.num_steps <= max_steps

        value, grad = value_and_grad(result.x, *args)
        close(result.value, value, atol=1e-5 * args[2])
        close(flat(result.grad), flat(grad), atol=1e-4 * args[2])
        start = jax.tree.map(np.clip, x0, lower, upper)
        start_value = float(value_and_grad(start, *args)[0])
        if np.isfinite(flat(grad)).all():
            criticality = np.linalg.norm(reference.chi(x, flat(result.grad), low, high))
            # XLA may round the gradient differently for each of its uses.
            close(result.criticality, criticality, atol=10 * np.finfo(dtype).eps * args[2])
            assert result.success == (criticality <= tol and np.isfinite(value))
        if np.isfinite(start_value) and (method != "astr1b" or not given_gradient):
            assert np.isfinite(value)
            if method in ("quasi_newton", "limited_memory") or not result.success:
                assert value <= start_value + 1e-5 * abs(start_value)
    assert {Status.MAX_STEPS, Status.NON_FINITE} <= statuses


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("x64")
def test_eager_jit_and_vmap_agree(method):
    rng, solve = np.random.default_rng(1), solver(method)
    cases = [(*random_case(rng, np.float64, number)[:-1], np.int32(12)) for number in range(5)]
    batched = jax.vmap(solve)(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    jitted = jax.jit(solve)
    for lane, case in enumerate(cases):
        eager = solve(*case)
        for other in (jitted(*case), jax.tree.map(lambda leaf, lane=lane: leaf[lane], batched)):
            assert (other.status, other.num_grads) == (eager.status, eager.num_grads)
            assert_allclose(flat(other.x), flat(eager.x), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", ["quasi_newton", "limited_memory", "trinf"])
def test_hopeless_runs_end_promptly(dtype, method):
    rng, solve = np.random.default_rng(2), solver(method)
    for number in range(45):
        case = random_case(rng, dtype, number)
        if method == "trinf" and number % 9 == KINKED:
            continue  # Not hopeless: it zigzags along the kink, and every step lowers the value.
        result = solve(*case[:4], dtype(0), np.int32(100_000))
        assert result.num_steps < 5000, (number, result)
