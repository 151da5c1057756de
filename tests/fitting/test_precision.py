"""A fit hands float64 to the model, and leaves JAX's own setting as the user's code sees it."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxbox

X = np.linspace(1, 5, 30)
Y = 2 * X + 1 + 0.1 * np.random.default_rng(0).standard_normal(30)
TIMES = 1.7e9 + 0.37 + X
NANOSECONDS = (TIMES * 1e9).astype(np.int64)


def test_the_model_gets_float64_under_the_users_setting():
    seen = set()

    def line(x, a, b):
        seen.add((jax.enable_x64.value, x.dtype.name, a.dtype.name, jnp.ones(1).dtype.name))
        return 0.1 * a * x + b

    watched = lambda x: seen.add(jax.enable_x64.value)
    fit = jaxbox.curve_fit(line, X, Y, [1, 1], callback=watched)
    fit.intervals(), fit.band(X)
    assert seen == {False, (False, "float64", "float64", "float32")}
    assert_allclose(fit.x, np.polyfit(X, Y, 1) * [10, 1], rtol=1e-12)


@pytest.mark.parametrize(
    "narrowed", [lambda a: jnp.zeros(2).at[0].set(a)[0], lambda a: jnp.asarray(a, float)]
)
def test_a_model_that_narrows_its_parameters_is_finished_in_float64(narrowed):
    fit = jaxbox.curve_fit(lambda x, a, b: narrowed(a) * x + narrowed(b), X, Y, [1, 1])
    assert_allclose(fit.x, np.polyfit(X, Y, 1), rtol=1e-10)


@pytest.mark.parametrize("draw", [jax.random.normal, jax.random.uniform, jax.random.bernoulli])
def test_a_fixed_key_draws_what_it_draws_outside(draw):
    noise = lambda: 1.0 * draw(jax.random.key(3), shape=X.shape)
    data = 3 * np.asarray(noise(), float) + X
    assert_allclose(jaxbox.curve_fit(lambda x, a, b: a * noise() + b * x, X, data).x, [3, 1], 1e-6)
    nll = lambda p: jnp.sum((p[0] * noise() + p[1] * X - data) ** 2)
    assert_allclose(jaxbox.likelihood_fit(nll, np.ones(2)).x, [3, 1], 1e-6)


def test_a_callback_runs_in_the_precision_that_jax_allows_it():
    outside = lambda f, z: jax.pure_callback(f, z, z, vmap_method="expand_dims")
    erf = jax.custom_jvp(lambda z: outside(scipy.special.erf, z))
    erf.defjvps(lambda dz, _, z: outside(lambda z: np.exp(-z * z), z) * 2 / np.pi**0.5 * dz)
    x = np.linspace(0, 3, 100_000)
    fit = jaxbox.curve_fit(lambda x, a, k: a * erf(k * x), x, 2 * scipy.special.erf(x / 2), [1, 1])
    assert_allclose(fit.x, [2, 0.5], rtol=1e-5)


@pytest.mark.parametrize("runs_first", [False, True])
def test_other_code_may_share_the_models_arrays(runs_first):
    shared, products = X.copy(), []
    other = lambda: products.append(jax.jit(lambda v: v * shared)(jnp.ones(30)))

    def line(_, a, b):
        values = a * shared + b
        (thread := threading.Thread(target=other)).start(), thread.join()
        return values

    kept = jax.make_jaxpr(lambda v: v * shared)(1.0) if runs_first else None
    assert_allclose(jaxbox.curve_fit(line, X, Y, [1, 1]).x, np.polyfit(X, Y, 1), rtol=1e-12)
    other()
    assert {product.dtype.name for product in products} == {"float32"}, kept
    assert len(products) > 1


@pytest.mark.parametrize("times", [TIMES, TIMES.astype(np.int64), NANOSECONDS])
def test_named_data_keep_their_digits(times):
    nll = lambda p: jnp.sum((times - p) ** 2) / 2
    mean = jaxbox.likelihood_fit(nll, float(times[0])).x
    assert_allclose(mean, times.astype(float).mean(), rtol=1e-15)


@pytest.mark.parametrize("wrap", [lambda model: model, jax.jit])
def test_a_named_origin_keeps_its_digits(wrap):
    origin = TIMES[0] if wrap is not jax.jit else float(TIMES[0])
    fit = jaxbox.curve_fit(wrap(lambda t, a, b: a * (t - origin) + b), TIMES, Y, [1, 1])
    assert_allclose(fit.x, np.polyfit(TIMES - origin, Y, 1), rtol=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, b: a * (t - TIMES[3]) + b,
        lambda t, a, b: a * (t - TIMES.mean()) + b,
        lambda t, a, b: a * (jnp.asarray(TIMES) - 1.7e9) + b,
        jax.jit(lambda t, a, b: a * (jnp.asarray(TIMES) - 1.7e9) + b),
    ],
)
def test_digits_that_cannot_be_kept_are_an_error(model):
    with pytest.raises(ValueError, match="round away their spread"):
        jaxbox.curve_fit(model, TIMES, Y, [1, 1])


@pytest.mark.filterwarnings("ignore:float64 data from")
def test_data_that_need_float64_are_not_fitted_without_it():
    outside = lambda t: jax.pure_callback(lambda t: t - t[0], t, t)
    with pytest.raises(ValueError, match="cannot run in float64"):
        jaxbox.curve_fit(lambda t, a, b: a * outside(t) + b, TIMES, Y, [1, 1])
    with pytest.raises(ValueError, match="cannot run in float64"):
        jaxbox.likelihood_fit(lambda p, t: jnp.sum((outside(t) - p) ** 2), 1.0, args=(TIMES,))
