"""The local model of few variables: the whole Hessian, and for least squares the Jacobian too."""

from typing import Any, NamedTuple

import jax

from jaxbox._base import control, spectrum, trees
from jaxbox._base.arrays import lax, xp
from jaxbox._base.factors import product
from jaxbox._base.spectrum import Spectrum
from jaxbox._base.types import Tree
from jaxbox._base.vectors import Vector, each
from jaxbox._finish.model import NewtonStep, Weakness
from jaxbox._finish.terrain import (
    ROUNDINGS,
    Spot,
    Terrain,
    column_by_differences,
    first_widths,
    size_of_value,
    slope_rounding,
)

_MARGIN, _WEAK = 30, 1e-3
"""The least curvature must be this many times the Hessian's change, or else over the second."""
_STEEPER = 100


class WholeHessian(NamedTuple):
    matrix: jax.Array
    error: jax.Array
    """As a share of its norm."""
    factor: jax.Array | None
    """The R of J = QR."""
    roots: Vector
    is_measured: jax.Array
    """Differences leave out the variables that are plainly held."""
    widths: jax.Array
    """Those that suited the last differences, or 0."""
    spectrum: Spectrum
    is_null: jax.Array
    """The variables that can move together, and leave the residuals as they are to first order."""
    is_decomposed: jax.Array
    cost: jax.Array

    @staticmethod
    def blank(x: Vector, terrain: Terrain, budget: jax.Array) -> "WholeHessian":
        vector = xp.zeros_like(x.flat)
        matrix, zero, no = xp.diag(vector), xp.sum(vector), xp.bool(False)
        factor, blank = (
            terrain.oracle.jacobian and matrix,
            Spectrum(vector, vector, matrix, zero, zero),
        )
        known = matrix, zero, factor, 0 * x, vector > 0, vector
        return WholeHessian(*known, blank, vector > 0, no, xp.int32(0))

    @property
    def has_exact_roots(self) -> bool:
        return True

    @property
    def least_curvature(self) -> jax.Array:
        return xp.maximum(xp.min(xp.abs(self.spectrum.curvatures)), self.spectrum.flatness)

    def _with_differences(
        self, needed: jax.Array, spot: Spot, terrain: Terrain, lengths: Vector
    ) -> Any:
        first = first_widths(spot.x, lengths, terrain).flat
        first = xp.where(self.widths > 0, self.widths, first)

        def add_column(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
            left, matrix, widths, cost = carry
            index = lax.argmax(left, 0, xp.int32)
            found, width, count = column_by_differences(
                spot, terrain, index, trees.row(first, index)
            )
            left, matrix, widths = trees.set_row(
                (left, matrix, widths), index, (xp.bool(False), found, width)
            )
            return left, matrix, widths, cost + count

        start = needed, self.matrix, self.widths, self.cost
        _, matrix, widths, cost = control.while_loop(lambda c: xp.any(c[0]), add_column, start)
        return self._replace(matrix=matrix, widths=widths, cost=cost)

    def measured(
        self, spot: Spot, terrain: Terrain, lengths: Vector, pressed: Vector
    ) -> "WholeHessian":
        x, oracle, eps, new = spot.x, terrain.oracle, terrain.eps, self
        wanted = ((terrain.lower < terrain.upper) & each.isfinite(spot.gradient)).flat
        needed = wanted
        if oracle.curvature is not None:
            # Autodiff makes NaN of 0 · ∞, as in the second derivative of (0 · x) ** 1.5.
            new = self._replace(
                matrix=oracle.curvature(spot.argument), cost=self.cost + len(wanted)
            )
            needed = xp.any(wanted[:, None] & wanted[None] & ~xp.isfinite(new.matrix), axis=1)
        # A chart leaves them out too, since their large couplings would set the others' units.
        is_spared = (wanted if oracle.chart else needed) & pressed.flat
        wanted, needed = wanted & ~is_spared, needed & ~is_spared
        both = wanted[:, None] & wanted[None]
        new = new._with_differences(needed, spot, terrain, lengths)
        matrix, factor = trees.masked(both, new.matrix), None
        symmetric = matrix / 2 + matrix.T / 2
        roots = spectrum.roots_of(symmetric)
        if oracle.jacobian is not None:
            factor = xp.where(wanted[None], trees.finite_part(oracle.jacobian(x.tree)), 0)
            roots = xp.maximum(roots, spectrum.column_norms(factor))
            new = new._replace(cost=new.cost + 1)
        # Differences show their error in their lack of symmetry.
        skew = trees.finite_part(xp.abs(matrix - symmetric) / roots[:, None] / roots[None])
        error = xp.where(
            xp.any(needed), 4 * xp.max(skew) + ROUNDINGS * eps ** (2 / 3), terrain.curvature_error
        )
        return new._replace(
            matrix=symmetric,
            error=error,
            factor=factor,
            roots=x.from_flat(roots),
            is_measured=wanted,
            is_decomposed=xp.bool(False),
        )

    def covers(self, wanted: Vector) -> jax.Array:
        return xp.all(self.is_measured | ~wanted.flat)

    def _on(self, free: Vector, terrain: Terrain) -> "WholeHessian":
        """With the spectrum on the `free` variables."""
        units = (1 / self.roots).only(free & (self.roots > 0)).flat

        def decomposed(old: tuple[Spectrum, jax.Array]) -> tuple[Spectrum, jax.Array]:
            if self.factor is None:
                found = spectrum.of_hessian(self.matrix, units, self.error, terrain.users_eps)
                return found, old[1]
            squares = spectrum.of_factor(self.factor, units, terrain.eps, terrain.users_eps)
            found = spectrum.with_hessian(squares, self.matrix, self.error)
            return found, squares.taking_part(squares.is_flat)

        is_due = ~self.is_decomposed | xp.any(units != self.spectrum.units)
        found, is_null = control.when(is_due, decomposed, (self.spectrum, self.is_null))
        return self._replace(spectrum=found, is_null=is_null, is_decomposed=xp.bool(True))

    def unfixed(self, spot: Spot, terrain: Terrain) -> Vector:
        rounding = ROUNDINGS * terrain.users_eps * (self.roots * spot.x).norm()
        return spot.x.from_flat(self.is_null) & (2 * spot.value <= rounding**2)

    def newton(
        self, spot: Spot, terrain: Terrain, free: Vector
    ) -> tuple["WholeHessian", NewtonStep]:
        found = (new := self._on(free, terrain)).spectrum
        distances = -found.slopes(spot.gradient.flat) / xp.abs(found.curvatures)
        step = found.move(trees.masked(~found.is_flat, distances))
        move, image = map(spot.x.from_flat, (step, product(self.matrix, step)))
        return new, NewtonStep(move, image, xp.zeros_like(self.error))

    def weakness(
        self, spot: Spot, terrain: Terrain, free: Vector
    ) -> tuple["WholeHessian", Weakness]:
        found = self.spectrum
        is_weak, slopes = found.curvatures <= found.flatness, found.slopes(spot.gradient.flat)
        weights = trees.masked(is_weak, xp.maximum(-found.curvatures, found.flatness))
        weights = xp.where(slopes > 0, -weights, weights) / xp.max(weights)
        weights = weights * xp.abs(trees.pseudorandom(weights, xp.int32(0)))
        direction = trees.finite_part(found.move(weights / xp.sqrt(xp.sum(weights * weights))))
        is_sloped = is_weak & (xp.abs(slopes) > 4 * terrain.eps * xp.sqrt(size_of_value(spot)))
        drift = -slopes / xp.maximum(xp.abs(found.curvatures), found.resolution)
        least = xp.min(found.curvatures)

        # Bounds that nothing presses on may bar the way off a saddle, or leave another.
        signs = each.sign(spot.x - terrain.lower) - each.sign(terrain.upper - spot.x)
        signs = -signs.only(free).flat
        is_barred = xp.any(signs * direction > 0) & xp.any(signs * direction < 0)
        is_barred &= least < -found.flatness
        way, curvature = spectrum.lowest_in_cone(found, self.matrix, signs, is_barred)
        direction = xp.where(is_barred & (curvature < 0), found.units * way, direction)
        is_clear = curvature > _WEAK * xp.max(found.curvatures)
        is_clear &= is_barred & (xp.sum(is_weak) == 1)
        least, taking_part = xp.where(is_clear, curvature, least), found.taking_part(is_weak)
        parts = direction, taking_part & ~is_clear, found.move(trees.masked(is_sloped, drift))
        move, variables, drifts = map(spot.x.from_flat, parts)
        return self, Weakness(least, found.flatness, move, variables, drifts, xp.isfinite(least))

    def back_to_valley(self, trial: Spot, step: Vector) -> Vector:
        found, image = self.spectrum, step.from_flat(product(self.matrix, step.flat))
        along = xp.abs((step * image).sum()) / (step * self.roots).norm() ** 2
        is_steep = found.curvatures > _STEEPER * xp.maximum(along, self.least_curvature)
        distances = -found.slopes(trial.gradient.flat) / found.curvatures
        return step.from_flat(found.move(trees.masked(is_steep, distances))).finite()

    def holds_at(self, old: Spot, new: Spot, terrain: Terrain, lengths: Vector) -> jax.Array:
        """By the secant. A weak curvature may be all due to the distance from a curved valley."""
        step, is_used = new.x - old.x, old.x.from_flat(self.spectrum.units > 0)
        miss = new.gradient - old.gradient - old.x.from_flat(product(self.matrix, step.flat))
        noise = slope_rounding(new, self.roots, terrain.eps) * len(self.matrix) ** 0.5
        length = (step * self.roots).norm()
        change = (miss / self.roots).only(is_used).norm() - noise
        extent = (each.minimum(abs(new.x), lengths) * self.roots).norm()
        least = self.least_curvature / _MARGIN
        is_near = (least > _WEAK / _MARGIN) | (length <= least * extent)
        is_held = terrain.gaps(new.x, -new.gradient) == 0
        return (change <= least * length) & is_near & (is_used | is_held | (step == 0)).all()
