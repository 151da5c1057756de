"""How a test may move the point of a method that converges slowly, such as ASTR1B or Adam.

The user chose that method, so the test only polishes a minimum that the method has nearly found.
"""

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver.run import Run
from jaxbox._driver.termination import scales
from jaxbox._driver.termination.differences import Site
from jaxbox._driver.termination.scales import MUCH


def _near(run: Run, site: Site) -> Packed:
    near = lambda size, step: jnp.maximum(size, step / MUCH) / MUCH
    return jax.tree.map(near, site.magnitudes, run.monitor.longest_steps)


def is_near(newton: Packed, run: Run, site: Site) -> jax.Array:
    return scales.longest(newton, _near(run, site)) <= 1


def of_moving_variables(move: Packed, run: Run) -> Packed:
    """A method may be holding the others still on purpose, as `optax.set_to_zero` does."""
    return jax.tree.map(lambda s, step: trees.masked(step > 0, s), move, run.monitor.longest_steps)


def landing(run: Run, site: Site) -> Packed:
    """The move onto near bounds. They must be nearer at each test, as a minimum may be inside."""
    share = 0.5 ** run.monitor.tests.astype(site.flatness.dtype)
    move = lambda g, gap, near: jnp.where(gap <= share * near, -jnp.sign(g) * gap, 0)
    gaps = geometry.distance_to_bound(site.gradient, site.x, site.box)
    return of_moving_variables(jax.tree.map(move, site.gradient, gaps, _near(run, site)), run)
