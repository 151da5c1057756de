"""A profile at given values of its parameter."""

import functools
from typing import Any

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.tracing import with_change_of
from jaxbox._driver.functions import Functions
from jaxbox._solvers.fitting.profiles.surface import Optimum, Refit, Surface, lane_by_lane

_MOST_STAGES = 8
"""The refits, a standard error or more apart, that lead from one value to the next."""
_CLEARLY = 1e-3
"""In variances: a failed refit that is so much lower shows that a converged one is no minimum."""


def _refits(
    by_hessian: bool, functions: Functions, optimum: Optimum, index: Any, values: Any
) -> Refit:
    """Each value is reached from its neighbour nearer the estimate, and also from the estimate."""
    surface = Surface(functions, optimum)
    root, best = surface.root(by_hessian, holds_bounds=False), surface.best
    error = root.units[index] * xp.linalg.norm(root.axes[index]) * xp.sqrt(optimum.variance)
    first, margin = (best, surface.behind(root, index, error / 4)), _CLEARLY * optimum.variance

    def at_value(path: tuple[jax.Array, jax.Array], value: jax.Array) -> tuple[Any, Refit]:
        path = trees.select((path[0][index] > best[index]) == (value > best[index]), path, first)
        origin = path[0][index]
        stages = xp.ceil(xp.abs(value - origin) / error)
        stages = xp.fmax(xp.fmin(stages, _MOST_STAGES), 1).astype(xp.int32)

        def stage(number: jax.Array, carry: tuple[Any, Refit]) -> tuple[Any, Refit]:
            (x, before), kept = carry
            left = (stages - 1 - number).astype(value.dtype) / stages.astype(value.dtype)
            held = xp.where(left > 0, value - left * (value - origin), value)
            is_last = number == stages
            starts = xp.where(is_last, best[None], surface.predictions(x, before, index, held))
            new = surface.refit(starts, index, held, xp.bool(True))
            bonus = xp.where(
                new.converged == kept.converged, 0, xp.where(new.converged, margin, -margin)
            )
            is_taken = ~is_last | xp.isnan(kept.rise) | (new.rise < kept.rise + bonus)
            moves = is_taken & xp.isfinite(new.rise)
            path = trees.select(moves, (new.x, xp.where(is_last, before, x)), (x, before))
            return path, trees.select(is_taken, new, kept)

        none = Refit(best, xp.zeros_like(value), xp.bool(False))
        return control.repeat(stages + 1, stage, (path, none))

    order = xp.lexsort((xp.abs(values - best[index]), values > best[index]))
    _, refits = control.scan(at_value, first, values[order])
    return jax.tree.map(lambda array: array[xp.argsort(order)], refits)


def rises_at(
    by_hessian: bool, functions: Functions, optimum: Optimum, index: Any, values: Any
) -> jax.Array:
    """The least rise of the loss at each value: inf beyond a bound, and NaN if a refit fails."""
    surface = Surface(functions, optimum)
    low, high = surface.lower[index], surface.upper[index]
    is_inside = (values >= low) & (values <= high) & xp.isfinite(values)
    held = xp.where(is_inside, values, surface.best[index])
    refits = lane_by_lane(functools.partial(_refits, by_hessian), functions, optimum, index, held)
    places = trees.with_entries(refits.x, (slice(None), index), held)
    rises = with_change_of(refits.rise, lambda: control.each(surface.change_of_rise, places))
    rises = xp.where(refits.converged & is_inside, rises, xp.nan)
    return xp.where((values < low) | (values > high), xp.inf, rises)
