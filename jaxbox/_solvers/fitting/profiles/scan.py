"""A profile at given values of its parameter."""

import functools
from typing import Any

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.tracing import with_change_of
from jaxbox._driver.functions import Functions
from jaxbox._solvers.fitting.profiles.surface import (
    Optimum,
    Refit,
    Surface,
    Terms,
    Trails,
    lane_by_lane,
)

_MOST_STAGES = 8
"""The refits, a standard error or more apart, that lead from one value to the next."""


def _refits(
    terms: Terms, functions: Functions, optimum: Optimum, index: Any, values: Any, trails: Trails
) -> Refit:
    """Each value is reached from its neighbour nearer the estimate, and judged as an end is."""
    surface = Surface(terms, functions, optimum)
    root, best = surface.root(holds_bounds=False), surface.best
    error = root.units[index] * xp.linalg.norm(root.axes[index]) * xp.sqrt(optimum.variance)
    first = best, surface.behind(root, index, error / 4)

    def at_value(path: tuple[jax.Array, jax.Array], value: jax.Array) -> tuple[Any, Refit]:
        path = trees.select((path[0][index] > best[index]) == (value > best[index]), path, first)
        origin = path[0][index]
        stages = xp.ceil(xp.abs(value - origin) / error)
        stages = xp.fmax(xp.fmin(stages, _MOST_STAGES), 1).astype(xp.int32)

        def stage(number: jax.Array, carry: tuple[Any, Refit]) -> tuple[Any, Refit]:
            x, before = carry[0]
            left = (stages - 1 - number).astype(value.dtype) / stages.astype(value.dtype)
            held = xp.where(left > 0, value - left * (value - origin), value)
            starts = surface.predictions(x, before, index, held)
            new = surface.refit(starts, index, held, xp.bool(True), trails, left == 0)
            return trees.select(xp.isfinite(new.rise), (new.x, x), (x, before)), new

        return control.repeat(stages, stage, (path, surface.no_refit))

    order = xp.lexsort((xp.abs(values - best[index]), values > best[index]))
    _, refits = control.scan(at_value, first, values[order])
    return jax.tree.map(lambda array: array[xp.argsort(order)], refits)


def rises_at(
    terms: Terms, functions: Functions, optimum: Optimum, index: Any, values: Any, trails: Trails
) -> jax.Array:
    """The least rise of the loss at each value: inf beyond a limit, and NaN if a refit fails."""
    surface = Surface(terms, functions, optimum)
    low, high = surface.lower[index], surface.upper[index]
    is_inside = (values >= low) & (values <= high) & xp.isfinite(values)
    held = xp.where(is_inside, values, surface.best[index])
    refits = lane_by_lane(
        functools.partial(_refits, terms), functions, optimum, index, held, trails
    )
    places = trees.with_entries(refits.x, (slice(None), index), held)
    changes = lambda: control.each(
        lambda at: surface.change_of_rise(*at), (places, refits.multipliers)
    )
    rises = with_change_of(refits.rise, changes)
    rises = xp.where(refits.converged & is_inside, rises, xp.nan)
    return xp.where((values < low) | (values > high) | refits.is_infeasible, xp.inf, rises)
