"""The Lagrangian's curvature along the active constraints, from differences of its gradient.

The directions are an orthonormal basis of a block Krylov space, begun from the gradient and from a
random vector, which breaks any symmetry. If they fill the tangent space, the test is complete.
"""

from typing import NamedTuple

import jax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.arrays import lax, xp
from jaxbox._linalg.factors import product
from jaxbox._solvers.constrained import kkt, scales
from jaxbox._solvers.constrained.iterate import Accuracy, Iterate, norms, peak, quotient
from jaxbox._solvers.constrained.state import SLACK, SqpState

_MOST_PROBES, _PROBES_IF_PARTIAL = 40, 12
_RANDOM_SHARE = 1e-3
_ROUNDINGS, _FLAT_SHARE = 8, 0.03
UNOPENED = -2
"""In `Probes.done`: the test is due, and has not begun."""


class Probes(NamedTuple):
    """Directions and products are in the method's units."""

    is_on: jax.Array
    done: jax.Array
    """The probes so far, or −1 while the centre is still to be evaluated."""
    centre: jax.Array
    """The tested point, moved off any bound that does not hold it, to leave room for the probes."""
    centre_gradient: jax.Array
    directions: jax.Array
    products: jax.Array
    is_peeking: jax.Array
    """Whether the probes are done, and a longer one looks along a flat direction."""


class Curvatures(NamedTuple):
    """What the probes show. Steps are in the variables' own units."""

    newton: jax.Array
    """The Newton step, for the part of the gradient that is not rounding."""
    decrease: jax.Array
    descent: jax.Array
    """A direction of negative curvature, or zero."""
    level: jax.Array
    """A direction without curvature, or zero."""
    flat: jax.Array
    """The variables that take part in any such direction."""
    is_sloped: jax.Array
    """The variables whose own slope is clear, though it may be lost among the others'."""
    roots: jax.Array
    """About the least that the root of each variable's curvature can be."""


def blank(x: jax.Array) -> Probes:
    rows = trees.zero_rows(len(x) if len(x) <= _MOST_PROBES else _PROBES_IF_PARTIAL, x)
    return Probes(xp.bool(False), xp.int32(0), x, xp.zeros_like(x), rows, rows, xp.bool(False))


def _unit(vector: jax.Array) -> jax.Array:
    return quotient(vector, norms(vector))


class Tangents:
    """The directions in which nothing holds the method's point.

    A bound or a constraint with a negligible multiplier does not: a saddle may lie along it.
    """

    def __init__(self, state: SqpState, box: Box, accuracy: Accuracy) -> None:
        point, roots = state.point, state.roots
        self._state, self._box, self._accuracy, self._units = state, box, accuracy, state.units
        self._spacing = accuracy.gradient**0.4
        gradient = point.lagrangian_gradient(state.multipliers) * self._units
        self._gross = point.gross_gradient(state.multipliers) * self._units
        weak = accuracy.gradient**0.5 * (
            self._gross + roots * self._units * peak(roots * self._units)
        )
        reach = trees.masked(state.is_repelled, SLACK * accuracy.step * state.magnitudes(accuracy))
        presses = geometry.distance_to_bound(gradient, point.x, box) <= reach
        self._is_free = (box.lower < box.upper) & ~(presses & (xp.abs(gradient) > weak))
        self._gradient = trees.masked(self._is_free & ~presses, gradient)
        self._is_sloped = xp.abs(self._gradient) > weak
        rows = point.jacobian * trees.masked(self._is_free, self._units)[None]
        self._rows = quotient(rows, norms(rows)[:, None])
        forces = xp.abs(state.multipliers) * norms(rows)
        self._holds = (point.low == point.high) | (forces > product(xp.abs(self._rows), weak))

    def _opened(self, probes: Probes) -> Probes:
        x, (lower, upper) = self._state.point.x, self._box
        room = xp.minimum(self._spacing * self._units, (upper - lower) / 2)
        centre = xp.where(self._is_free, xp.clip(x, lower + room, upper - room), x)
        gradient = self._state.point.lagrangian_gradient(self._state.multipliers)
        zeros, done = xp.zeros_like(probes.products), -xp.any(centre != x).astype(xp.int32)
        return Probes(xp.bool(True), done, centre, gradient, zeros, zeros, xp.bool(False))

    def _with_evaluation(self, probes: Probes, new: Iterate) -> Probes:
        gradient = new.lagrangian_gradient(self._state.multipliers)
        change = (gradient - probes.centre_gradient) * self._units / self._spacing
        change = trees.masked(self._is_free & (probes.done >= 0), trees.finite_part(change))
        return probes._replace(
            done=probes.done + 1,
            centre_gradient=xp.where(probes.done < 0, gradient, probes.centre_gradient),
            products=trees.set_row(probes.products, xp.maximum(probes.done, 0), change),
        )

    def _next_direction(self, probes: Probes) -> jax.Array:
        """A unit tangent that is orthogonal to the earlier ones, or zero if none is left."""
        rows, dtype = self._rows, self._rows.dtype
        # A small multiple of the identity keeps nearly dependent rows apart (Björck).
        weight = float(xp.finfo(dtype).eps) ** 0.5
        identity = kkt.LowRank(xp.full_like(self._units, weight), rows[:1] * 0, xp.ones(1, dtype))
        softness = xp.where(self._holds, 4 * xp.finfo(dtype).eps, dtype.type(kkt.HELD))
        solve = kkt.systems(identity, rows)(xp.zeros_like(self._units), softness)

        def cleaned(_: jax.Array, vector: jax.Array) -> jax.Array:
            vector = solve(weight * _unit(vector), xp.zeros_like(softness))[0]
            return vector - product(product(probes.directions, vector), probes.directions)

        earlier = lax.dynamic_index_in_dim(
            probes.products, xp.maximum(probes.done - 2, 0), keepdims=False
        )
        seed = xp.where(probes.done == 0, self._gradient, trees.masked(probes.done > 1, earlier))
        random = trees.masked(self._is_free, trees.pseudorandom(seed, probes.done + 1))
        # What loses half of its length in the last pass was only rounding (Kahan and Parlett).
        vector = control.repeat(3, cleaned, _unit(seed) + _RANDOM_SHARE * _unit(random))
        return trees.masked(norms(vector) > 0.5, _unit(vector))

    def advanced(
        self, old: Probes, new: Iterate, is_wanted: jax.Array
    ) -> tuple[Probes, jax.Array, jax.Array]:
        """Takes in the last probe. Also gives the next, and whether any tangent is unexplored."""
        probes = trees.select(
            old.done == UNOPENED, self._opened(old), self._with_evaluation(old, new)
        )
        probes = trees.select(old.is_peeking, old, probes)
        direction, most = self._next_direction(probes), len(probes.directions)
        has_more = xp.any(direction != 0)
        goes_on = has_more & (probes.done < most) & is_wanted
        direction = trees.masked(probes.done >= 0, direction)
        is_next = goes_on & (xp.arange(most, dtype=xp.int32) == probes.done)
        directions = xp.where(is_next[:, None], direction[None], probes.directions)
        x = probes.centre + self._spacing * self._units * direction
        return probes._replace(is_on=goes_on, directions=directions), x, has_more

    def curvatures(self, probes: Probes) -> Curvatures:
        directions, products, spacing = probes.directions, probes.products, self._spacing
        matrix = product(directions, products.T)
        size = xp.where(peak(matrix) > 0, peak(matrix), 1)
        is_used = xp.arange(len(matrix), dtype=xp.int32) < probes.done
        values, vectors = xp.linalg.eigh(
            matrix / size + xp.diag(2 * len(matrix) * (~is_used).astype(size.dtype))
        )
        values, axes = values * size, product(vectors.T, directions)

        gross = self._gross + norms(products.T)
        noise = _ROUNDINGS * self._accuracy.gradient * product(xp.abs(axes), gross)
        asymmetry = norms(product(vectors.T, matrix - matrix.T))
        error = noise / spacing + asymmetry + _ROUNDINGS * self._accuracy.value * size
        slopes = product(axes, self._gradient)
        slopes = trees.masked(xp.abs(slopes) > noise, slopes)
        lengths = -quotient(slopes, xp.maximum(xp.abs(values), noise / spacing))
        is_flat = is_used & (xp.abs(values) <= error)
        flat_axes = xp.where(is_flat[:, None], axes, 0)
        mixture = self._state.random_move(self._box, probes.done)
        return Curvatures(
            newton=product(lengths, axes) * self._units,
            decrease=-xp.sum(lengths * slopes) / 2,
            descent=trees.masked(xp.any(is_used & (values < -error)), axes[0] * self._units),
            level=product(product(flat_axes, mixture), flat_axes) * self._units,
            flat=peak(flat_axes, 0) > _FLAT_SHARE,
            is_sloped=self._is_sloped,
            roots=peak(scales.curvature_roots(directions, products), 0) / self._units,
        )
