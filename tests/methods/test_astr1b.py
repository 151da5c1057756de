import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxbox
from tests import reference
from tests.helpers import Wavy, exact, hand_loop

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("curvature", ["none", "grad_fn", "value_fn", "custom"])
@pytest.mark.parametrize(
    ("weights", "expected_weights"),
    [
        (jaxbox.adagrad_weights(), reference.adagrad()),
        (jaxbox.adagrad_weights(0.3, 0.5), reference.adagrad(0.3, 0.5)),
        (jaxbox.diminishing_weights(0.1, 0.6), reference.diminishing(0.1, 0.6)),
    ],
)
def test_iterates_match_the_paper(weights, expected_weights, curvature):
    f = Wavy(0)
    part, extra_args = {
        "none": (None, {}),
        "grad_fn": (jaxbox.exact_curvature(), {"grad_fn": jax.grad(f)}),
        "value_fn": (jaxbox.exact_curvature(), {"value_fn": f}),
        "custom": (jaxbox.custom_curvature(lambda x, v: jax.hessian(f)(x) @ v), {}),
    }[curvature]
    optimiser = jaxbox.astr1b(f.lower, f.upper, weights=weights, curvature=part)
    path, _ = hand_loop(optimiser, exact(f), f.x0, 30, **extra_args)
    hessian = f.hessian if part else lambda x: np.zeros((6, 6))
    expected = reference.astr1b(f.gradient, hessian, f.x0, f.lower, f.upper, expected_weights, 30)
    assert_allclose(path, expected, atol=1e-9)


@pytest.mark.parametrize("rate", [0.3, optax.linear_schedule(0.5, 0.1, 20)])
@pytest.mark.parametrize(("bound", "measure"), [(np.inf, "chi"), (0.5, "gradient")])
def test_is_adagrad_without_bounds_and_projected_adagrad_by_gradients(rate, bound, measure):
    f, x0 = Wavy(1), np.zeros(6)
    ours = jaxbox.astr1b(-bound, bound, learning_rate=rate, measure=measure)
    adagrad = optax.adagrad(rate, initial_accumulator_value=0.01, eps=0.0)
    x, state = x0, adagrad.init(x0)
    for iterate in hand_loop(ours, exact(f), x0, 30)[0]:
        assert_allclose(iterate, x, atol=1e-12)
        updates, state = adagrad.update(f.gradient(x), state)
        x = np.clip(x + updates, -bound, bound)


def test_sigma_may_differ_by_leaf():
    x = {"a": jnp.zeros(2), "b": jnp.zeros(2)}
    optimiser = jaxbox.astr1b(None, None, weights=jaxbox.adagrad_weights({"a": 7.0}))
    updates, _ = optimiser.update(optax.tree.full_like(x, 3.0), optimiser.init(x), x)
    assert_allclose(updates["a"], -3 / 4)
    assert_allclose(updates["b"], -3 / np.sqrt(9.01))


def test_first_order_step_holds_one_array_and_needs_no_temporary():
    x, optimiser = jnp.zeros(100_000, jnp.float32), jaxbox.astr1b(-1.0, 1.0)
    state = optimiser.init(x)
    assert [leaf.size for leaf in jax.tree.leaves(state)] == [1, x.size]

    def step(x, state, grads):
        updates, state = optimiser.update(grads, state, x)
        return optax.apply_updates(x, updates), state

    usage = jax.jit(step, donate_argnums=(0, 1)).lower(x, state, x).compile().memory_analysis()
    assert usage.temp_size_in_bytes < x.nbytes / 10


def test_cauchy_step_takes_one_product():
    calls = []
    curvature = jaxbox.custom_curvature(lambda x, v: calls.append(v) or v)
    optimiser, x = jaxbox.astr1b(0, 1, curvature=curvature), jnp.full(3, 0.5)
    optimiser.update(x, optimiser.init(x), x)
    assert len(calls) == 1


def test_exact_curvature_passes_through_custom_vjp():
    @jax.custom_vjp
    def sine(x):
        return jnp.sin(x)

    sine.defvjp(lambda x: (sine(x), x), lambda x, bar: (bar * sine(x + np.pi / 2),))
    x, v = jnp.array([0.3, 1.0]), jnp.array([1.0, 2.0])

    @jax.jit
    def product(x):
        return jaxbox.exact_curvature().update(x, (), x, value_fn=lambda x: sine(x).sum())[0](v)

    assert_allclose(product(x), -np.sin(x) * v)


@pytest.mark.parametrize("memory", [1, 3, 8])
def test_lbfgs_product_is_the_bfgs_matrix_of_the_good_pairs(memory):
    rng, f = np.random.default_rng(0), Wavy(2)
    part = jaxbox.lbfgs_curvature(memory)

    @jax.jit
    def update(g, state, x):
        matvec, state = part.update(g, state, x)
        return jax.vmap(matvec)(jnp.eye(6)), state

    x, g, pairs = np.zeros(6), np.ones(6), []
    matrix, state = update(g, part.init(jnp.asarray(x)), x)
    assert not matrix.any()
    for factor in [1, 1, -1, 1, 0, 1e14, 1, 1, 1, -2, 1, 1, 1, 1]:
        s = rng.standard_normal(6)
        x, g = x + s, g + factor * f.a @ s
        if factor == 1:
            pairs.append((s, f.a @ s))
        matrix, state = update(g, state, x)
        if factor == 1e14:  # Come back down, so that later pairs are not lost to rounding.
            g = np.ones(6)
            matrix, state = update(g, state, x)
        assert_allclose(matrix, reference.bfgs_matrix(pairs[-memory:]), atol=1e-9)


def test_a_weight_rule_of_ones_own():
    constant = jaxbox.Part(lambda x: (), lambda chi, state, k: (jnp.full_like(chi, 4.0), state))
    optimiser, x = jaxbox.astr1b(None, None, weights=constant), jnp.ones(2)
    assert_allclose(optimiser.update(x, optimiser.init(x), x)[0], -0.25)


def test_criticality_matches_its_definition_at_any_scale(dtype):
    f = Wavy(3)
    for scale in (1e-30, 1.0, 1e30):
        x, g = f.x0.astype(dtype), (scale * f.gradient(f.x0)).astype(dtype)
        expected = np.linalg.norm(reference.chi(x, g, f.lower, f.upper))
        assert_allclose(jaxbox.criticality(g, x, f.lower, f.upper), expected, rtol=1e-5)


@pytest.mark.parametrize("x", [0.0, 0.5, 1.0])
def test_criticality_never_hides_nan(x):
    assert np.isnan(jaxbox.criticality(np.nan, x, 0, 1))
