"""The Newton step of a large problem, by a few conjugate-gradient iterations (Hestenes, Stiefel).

Random probes come first. How much they change each gradient component is the preconditioner.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver.termination import differences, scales
from jaxbox._driver.termination.differences import Site, Solved
from jaxbox._driver.termination.scales import MUCH
from jaxbox._driver.termination.state import MOST_FOR_A_WHOLE_HESSIAN, Test

_RANDOM_PROBES, _LEAST_BUDGET = 2, 8


def without_symmetry(step: Packed, is_first: jax.Array, layout: Layout) -> Packed:
    """Like variables with equal starts stay equal up to a saddle that few iterations would miss."""
    share = jnp.where(is_first, scales.relative_spacing(layout), 0).astype(layout.dtype)
    return jax.tree.map(lambda s: s + s * share * trees.pseudorandom(s, jnp.int32(s.size)), step)


def _preconditioned(residual: Packed, test: Test, site: Site) -> Packed:
    def on_block(r: jax.Array, free: jax.Array, resolution: jax.Array, h: jax.Array) -> jax.Array:
        return jnp.where(free & (r != 0), -h * (r / jnp.maximum(resolution, jnp.abs(r))), 0)

    return jax.tree.map(on_block, residual, site.free, test.resolution, site.spacing)


def _after_random(test: Test, step: Packed, change: Packed, site: Site) -> Test:
    """The residual gets a trace of the probe, so that even a zero gradient is examined."""
    test = test._replace(resolution=differences.resolved(test.resolution, change))
    residual = trees.axpy(MUCH * site.flatness, change, site.gradient)
    doubtful = lambda g, s, y, size, h: jnp.where((g == 0) & (s * y <= 0), s * (size / h) / 2, 0)
    escape = jax.tree.map(doubtful, site.gradient, step, change, site.magnitudes, site.spacing)
    direction = _preconditioned(residual, test, site)
    goal = -trees.dot(residual, direction) / jnp.where(site.is_untried, MUCH**6, MUCH**2)
    krylov = test.krylov._replace(residual=residual, goal=goal)
    return test._replace(krylov=krylov, escape=escape, move=direction)


def _iterated(test: Test, step: Packed, change: Packed, site: Site) -> Test:
    old = test.krylov
    slope, pivot = trees.dots((step, old.residual), (step, change))
    energy = differences.energy(test, site)
    error = differences.error(energy, site)
    is_convex = pivot > error
    longest = jnp.abs(slope) * scales.longest(step, site.magnitudes)
    length = trees.finite_part(-slope / jnp.maximum(jnp.abs(pivot), longest))
    residual = trees.axpy(length, change, old.residual)
    descent = _preconditioned(residual, test, site)
    rest, overlap = trees.dots((descent, residual), (descent, change))
    krylov = old._replace(
        residual=residual,
        newton=trees.axpy(length, step, old.newton),
        is_solved=~is_convex | (-rest <= old.goal),
        curvature=trees.masked(pivot < -error, pivot / energy),
    )
    escape = trees.select(is_convex, test.escape, differences.long_step(step, slope, site))
    return test._replace(
        krylov=krylov, escape=escape, move=trees.axpy(-overlap / pivot, step, descent)
    )


def learn(test: Test, step: Packed, change: Packed, site: Site) -> Test:
    count = test.krylov.probes
    branches = (form(test, step, change, site) for form in (_after_random, _iterated))
    test = trees.select(count < _RANDOM_PROBES, *branches)
    return test._replace(krylov=test.krylov._replace(probes=count + 1))


def next_probe(test: Test, site: Site) -> tuple[Test, jax.Array, Packed]:
    krylov = test.krylov

    def random(
        x: jax.Array, h: jax.Array, free: jax.Array, g: jax.Array, *box: jax.Array
    ) -> jax.Array:
        move = trees.pseudorandom(x, site.draw + krylov.probes + x.size)
        move = jnp.where(g == 0, jnp.abs(move), move) * h
        return jnp.where(free, jnp.where((x + move < box[0]) | (x + move > box[1]), -move, move), 0)

    inputs = (site.x, differences.towards_zero(site), site.free, site.gradient, *site.box)
    along = differences.probe_along(test.move, site)
    move = trees.select(krylov.probes < _RANDOM_PROBES, jax.tree.map(random, *inputs), along)
    budget = jnp.maximum(
        jnp.where(site.is_untried, MOST_FOR_A_WHOLE_HESSIAN, _LEAST_BUDGET), site.draw >> 3
    )
    return test, ~krylov.is_solved & (krylov.probes < budget) & ~differences.is_zero(move), move


def solved(test: Test, site: Site) -> Solved:
    """So few iterations say nothing of the least curvature, unless they meet a negative one."""
    is_concave = test.krylov.curvature < 0

    def is_flat(escape: Any, size: Any, g: Any, resolution: Any) -> jax.Array:
        # A variable without gradient is tried on the mere chance that it sits on a maximum.
        return differences.takes_part(jnp.abs(escape), size) & (
            (g != 0) | (resolution == 0) | is_concave
        )

    flat = jax.tree.map(is_flat, test.escape, site.magnitudes, site.gradient, test.resolution)
    unknown = optax.tree.full_like(site.x, jnp.nan)
    return Solved(
        test.krylov.newton, flat, jnp.where(is_concave, test.krylov.curvature, 1), unknown
    )
