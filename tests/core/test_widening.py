"""A function traced in float32 is replayed in float64, with JAX's setting left off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxbox._core import tracing, widening

BIG = np.float32(1e9)
lossy = lambda x: (x + BIG) - BIG
"""The identity, unless it runs in float32."""


@jax.custom_jvp
def custom(x):
    return lossy(x)


custom.defjvp(lambda primals, tangents: (custom(*primals), *tangents))
IDENTITIES = {
    "cast": lambda x: lossy(x.astype(jnp.float32)),
    "jit": jax.jit(lossy),
    "checkpoint": jax.checkpoint(lossy),
    "custom_jvp": custom,
    "cond": lambda x: lax.cond(x[0] > 0, lossy, jnp.zeros_like, x),
    "scan": lambda x: lax.scan(lambda c, b: (c + b + x / 2, 0), np.zeros(2, "f"), SIGNS)[0],
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 1.5, lambda c: (c[0] + 1, lossy(x)), (np.float32(0), np.zeros(2, "f"))
    )[1],
    "scatter": lambda x: jnp.full(2, BIG).at[np.array([0, 1])].add(x) - BIG,
    "solve": lambda x: jnp.linalg.solve(np.eye(2, dtype="f"), x + BIG) - BIG,
    "fft": lambda x: jnp.fft.ifft(jnp.fft.fft(x + BIG)).real - BIG,
}
SIGNS = np.array([BIG, -BIG])


def widely(function, x):
    traced, jaxpr = tracing.closure_converted(function, x)
    assert widening.is_possible(jaxpr)
    work = lambda wide, x: wide(x.astype(float)).astype(np.float32)
    return widening.in_float64(work, widening.widened(traced), x)


@pytest.mark.parametrize("name", IDENTITIES)
def test_no_digit_is_lost(name):
    xs, function = jnp.array([[0.3, 1.7], [2.1, -0.4]]), IDENTITIES[name]
    assert_allclose(jax.jit(jax.vmap(lambda x: widely(function, x)))(xs), xs, rtol=1e-5)
    assert not jax.enable_x64.value


def test_random_numbers_stay_those_of_float32():
    noisy = lambda x: x + jax.random.normal(jax.random.key(0), x.shape)
    assert_allclose(jax.jit(lambda x: widely(noisy, x))(jnp.ones(3)), noisy(jnp.ones(3)), 1e-6)


def test_a_callback_is_not_widened():
    outside = lambda x: jax.pure_callback(np.sin, x, x)
    assert not widening.is_possible(tracing.closure_converted(outside, jnp.ones(2))[1])
