"""Whether the probes were short enough, and long enough, to see the Hessian at the point itself.

If so, a shorter probe along their sum changes the gradient in proportion.
"""

import jax
import jax.numpy as jnp
import optax

from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver.termination import scales
from jaxbox._driver.termination.differences import Site, is_settled
from jaxbox._driver.termination.state import CHECK, PROBE, Check, Test

_SHORTER = 10
_MOST_MISS = 0.5
"""As a share of the change that the probes made."""


def _shortening(check: Check, site: Site) -> jax.Array:
    return _SHORTER * jnp.maximum(scales.longest(check.step, site.spacing), 1)


def move(check: Check, site: Site) -> Packed:
    return optax.tree.scale(1 / _shortening(check, site), check.step)


def roughness(test: Test, site: Site) -> Packed:
    """The gradient components that missed and have not settled, as at a kink or under noise."""
    is_rough = lambda misses, g, resolution: misses & ~is_settled(g, resolution)
    return jax.tree.map(is_rough, test.check.misses, site.gradient, test.resolution)


def learn(test: Test, step: Packed, change: Packed, site: Site) -> Check:
    old, shortening = test.check, _shortening(test.check, site)

    def misses(
        y: jax.Array, summed: jax.Array, resolution: jax.Array, free: jax.Array
    ) -> jax.Array:
        allowed = _MOST_MISS * jnp.maximum(resolution, jnp.abs(summed))
        return free & (jnp.abs(shortening * y - summed) > allowed)

    found = jax.tree.map(misses, change, old.change, test.resolution, site.free)
    # Unequal weights, so that a probe and its mirror image do not cancel.
    weight = trees.masked(test.phase == PROBE, 1 + (test.turns & 1)).astype(shortening.dtype)
    step, change = trees.axpy(weight, (step, change), old[:2])
    return Check(step, change, trees.select(test.phase == CHECK, found, old.misses))
