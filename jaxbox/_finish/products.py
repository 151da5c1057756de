"""The local model of many variables, by conjugate gradients (Hestenes and Stiefel) on H's products.

A small residual does not prove a solve right: it may have missed a weak direction. So the model
is also kicked at random. If the solve brings the kick back, it has seen every direction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxbox._base import control, spectrum, trees
from jaxbox._base.arrays import xp
from jaxbox._base.types import Flag, Tree
from jaxbox._base.vectors import Vector, each
from jaxbox._finish.model import NewtonStep, Weakness
from jaxbox._finish.terrain import (
    ROUNDINGS,
    Spot,
    Terrain,
    first_widths,
    product_by_differences,
    size_of_value,
    value_rounding,
)

_SAMPLES, _MOST_SWEEPS, _SPREAD = 4, 12, 4.0
"""A row is rescaled as far as its norm is beyond `_SPREAD` times the typical one."""
_FORCING = 1e-3
_RETURN = 0.01
"""A kick has about 1 along each direction. It is back once its whole norm is under this."""
_LEAST_ITERATIONS, _ITERATIONS_EACH = 1000, 20


class _Cg(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    square: jax.Array
    """The residual's."""
    curvature: jax.Array
    """That along the last direction."""
    least: jax.Array
    """The least curvature along any solution so far."""
    spent: jax.Array


class HessianProducts(NamedTuple):
    roots: Vector
    norm: jax.Array
    """That of the scaled Hessian, roughly."""
    widths: Vector
    least_curvature: jax.Array
    limit: jax.Array
    """The most iterations of one solve."""
    cost: jax.Array

    @staticmethod
    def blank(x: Vector, terrain: Terrain, budget: jax.Array) -> "HessianProducts":
        most = min(_LEAST_ITERATIONS + _ITERATIONS_EACH * terrain.layout.size, 2**30)
        zeros, limit = 0 * x, xp.clip(budget, _LEAST_ITERATIONS, most).astype(xp.int32)
        return HessianProducts(zeros, zeros.sum() + 1, zeros, zeros.sum() + 1, limit, xp.int32(0))

    @property
    def has_exact_roots(self) -> bool:
        return False

    def _scaled(self, spot: Spot, terrain: Terrain, units: Vector) -> Callable[[Vector], Any]:
        """v -> the scaled Hessian times v, and the cost of that."""

        def times(vector: Vector) -> tuple[Vector, jax.Array]:
            direction, exact = units * vector, terrain.oracle.curvature
            scaled = lambda image: (units * image).only(units > 0)
            rough = lambda _: (
                scaled(product_by_differences(spot, terrain, direction, self.widths)),
                xp.int32(2),
            )
            if exact is None:
                return rough(None)
            image = scaled(Vector.of(exact(spot.argument, direction.tree)))
            return control.when(~each.isfinite(image).all(), rough, (image, xp.int32(1)))

        return times

    def _flatness(self, terrain: Terrain) -> jax.Array:
        is_exact = terrain.oracle.curvature is not None
        error = terrain.curvature_error if is_exact else ROUNDINGS * terrain.eps ** (2 / 3)
        return self.norm * spectrum.flatness(error, terrain.users_eps)

    def measured(
        self, spot: Spot, terrain: Terrain, lengths: Vector, pressed: Vector
    ) -> "HessianProducts":
        """Ruiz's scaling, with each row's norm estimated from a few random products."""
        new = self._replace(widths=first_widths(spot.x, lengths, terrain))
        can_move = (terrain.lower < terrain.upper) & each.isfinite(spot.gradient)
        info = xp.finfo(self.norm.dtype)

        def sweep(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
            units, _, cost, count, _ = carry

            def add_sample(index: jax.Array, found: tuple[Tree, ...]) -> tuple[Tree, ...]:
                image, spent = new._scaled(spot, terrain, units)(
                    units.random(count * _SAMPLES + index)
                )
                return each.hypot(found[0], image), found[1] + spent

            norms, cost = control.repeat(_SAMPLES, add_sample, (0 * units, cost))
            is_live = norms / units / units > info.tiny / info.eps
            logs = each.log(norms / _SAMPLES**0.5).only(is_live)
            typical = logs.sum() / xp.maximum(is_live.sum(), 1).astype(self.norm.dtype)
            excess = logs - typical
            excess = (excess - each.clip(excess, -(most := xp.log(_SPREAD)), most)).only(is_live)
            return (
                units * each.exp(-(typical + excess) / 2),
                is_live,
                cost,
                count + 1,
                abs(excess).max(),
            )

        units = each.where(self.roots > 0, 1 / self.roots, 1).only(can_move)
        start = units, can_move, self.cost, xp.int32(0), xp.full_like(self.norm, xp.inf)
        goes_on = lambda carry: (carry[4] > 1) & (carry[3] < _MOST_SWEEPS)
        units, is_live, cost, *_ = control.while_loop(goes_on, sweep, start)
        norm = xp.full_like(self.norm, _SPREAD)
        return new._replace(roots=(1 / units).only(is_live), norm=norm, cost=cost)

    def _solved(
        self,
        times: Callable[[Vector], Any],
        first: _Cg,
        flatness: jax.Array,
        goes_on: Callable[[_Cg], Flag],
    ) -> _Cg:
        """It stops at a direction whose curvature is not positive, and keeps that direction."""

        def iterate(last: _Cg) -> _Cg:
            (image, cost), direction = times(last.direction), last.direction
            bend, is_kick = (direction * image).sum(), last.square < 0
            curvature = bend / (direction * direction).sum()
            is_curved = is_kick | (curvature > flatness)
            length = xp.where(is_kick, 1, trees.masked(is_curved, last.square / bend))
            solution, residual = last.solution + length * direction, last.residual - length * image
            square = (residual * residual).sum()
            turned = residual + trees.masked(~is_kick, square / last.square) * direction
            along = -(solution * residual).sum() / (solution * solution).sum()
            return _Cg(
                solution,
                residual,
                each.where(is_curved, turned, direction),
                square,
                xp.where(is_kick, 1, curvature),
                xp.fmin(last.least, along),
                last.spent + cost,
            )

        is_open = lambda last: (
            (last.curvature > flatness) & (last.spent < self.limit) & goes_on(last)
        )
        return control.while_loop(is_open, iterate, first)

    def _units(self, free: Vector) -> Vector:
        return (1 / self.roots).only(free & (self.roots > 0))

    def covers(self, wanted: Vector) -> jax.Array:
        return xp.bool(True)

    def newton(
        self, spot: Spot, terrain: Terrain, free: Vector
    ) -> tuple["HessianProducts", NewtonStep]:
        units, flatness, one = self._units(free), self._flatness(terrain), xp.ones_like(self.norm)
        downhill = -(units * spot.gradient).only(units > 0)
        size = abs(downhill).max()
        downhill = (downhill / size).finite()
        # What is left, over the least curvature, must be small beside the gain or the rounding,
        # and beside x or the step.
        level = value_rounding(spot, self.roots.only(free), terrain.users_eps) / size / size
        first = _Cg(
            0 * units, downhill, downhill, (downhill * downhill).sum(), one, one, xp.int32(0)
        )

        place = (self.roots * abs(spot.x)).only(free).max() / size
        most = xp.where(self.least_curvature > flatness, self.least_curvature * _FORCING, xp.inf)
        # To solve for the gradient's rounding would send the step far along any redundancy.
        noise = (terrain.eps * xp.sqrt(size_of_value(spot)) / size) ** 2

        def goes_on(last: _Cg) -> jax.Array:
            gain = xp.maximum((downhill * last.solution).sum() * _FORCING, level / ROUNDINGS)
            goal = xp.minimum(_FORCING**2 * first.square, self.least_curvature * gain)
            goal = xp.fmin(goal, (most * xp.maximum(place / 10, abs(last.solution).max())) ** 2)
            return last.square > xp.fmax(goal, noise + terrain.eps**2 * first.square)

        end = self._solved(self._scaled(spot, terrain, units), first, flatness, goes_on)
        along = end.square / xp.abs(end.curvature) / (end.direction * end.direction).sum()
        step = end.solution + trees.masked(end.curvature < -flatness, along) * end.direction
        image = size * (downhill - end.residual) * self.roots
        residual = trees.masked(end.curvature > flatness, size * xp.sqrt(end.square))
        found = NewtonStep(size * units * step, image, residual)
        return self._replace(cost=self.cost + end.spent), found

    def weakness(
        self, spot: Spot, terrain: Terrain, free: Vector
    ) -> tuple["HessianProducts", Weakness]:
        units, flatness, one = self._units(free), self._flatness(terrain), xp.ones_like(self.norm)
        zeros, kick = 0 * units, units.random(-1).only(units > 0)
        is_back = lambda last: (last.square >= 0) & (last.solution.norm() <= _RETURN)
        goes_on = lambda last: ~is_back(last) & (last.least > flatness)
        first = _Cg(zeros, zeros, kick, -one, one, one, xp.int32(0))
        end = self._solved(self._scaled(spot, terrain, units), first, flatness, goes_on)
        is_weak = ~is_back(end)
        is_bent = (end.curvature <= flatness) & (end.least > flatness)
        direction = each.where(is_bent, end.direction, end.solution)
        direction = (direction / direction.norm()).only(is_weak).finite()
        least = xp.where(
            is_bent, end.curvature, xp.where(is_weak, end.least, xp.maximum(end.least, flatness))
        )
        slope = (direction * units * spot.gradient).only(units > 0).sum()
        is_sloped = xp.abs(slope) > 4 * terrain.eps * xp.sqrt(size_of_value(spot))
        move = units * direction * xp.where(slope > 0, -one, one)
        drift = move * trees.masked(is_sloped, xp.abs(slope) / xp.maximum(xp.abs(least), flatness))
        is_known = ~is_weak | (least <= flatness)
        found = Weakness(
            least, flatness, move, spectrum.takes_part(abs(direction)), drift, is_known
        )
        return self._replace(
            least_curvature=xp.maximum(least, flatness), cost=self.cost + end.spent
        ), found

    def unfixed(self, spot: Spot, terrain: Terrain) -> Vector:
        return spot.x != spot.x

    def back_to_valley(self, trial: Spot, step: Vector) -> None:
        """It would cost a whole solve."""

    def holds_at(self, old: Spot, new: Spot, terrain: Terrain, lengths: Vector) -> jax.Array:
        """Products are always taken at the newest point, so only the scaling can go out of date."""
        step = abs(new.x - old.x)
        return (step <= lengths / _SPREAD**2).all() & (step.only(self.roots == 0) == 0).all()
