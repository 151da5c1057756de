"""Truncated conjugate gradients (Hestenes and Stiefel). The caller does each line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.types import Tree


class Move(NamedTuple):
    """Where a search along one direction has led."""

    point: Any
    downhill: Tree
    """The model's steepest descent there."""
    restarts: Any = False
    stops: Any = False


class CgIterate(NamedTuple):
    point: Any
    direction: Tree
    residual: jax.Array
    """The squared norm of the steepest descent."""
    turns: jax.Array


def first(point: Any, downhill: Tree) -> CgIterate:
    return CgIterate(point, downhill, trees.dot(downhill, downhill), xp.int32(0))


def solve(
    search: Callable[[CgIterate], Move], start: CgIterate, goal: jax.Array, limit: int
) -> CgIterate:
    """Until the residual is at most `goal`, or for `limit` turns."""

    def turn(last: CgIterate) -> CgIterate:
        point, downhill, restarts, stops = search(last)
        residual = trees.dot(downhill, downhill)
        direction = trees.axpy(
            xp.where(restarts, 0, residual / last.residual), last.direction, downhill
        )
        return CgIterate(point, direction, residual, xp.where(stops, limit, last.turns + 1))

    goes_on = lambda last: (last.residual > goal) & (last.turns < limit)
    return control.while_loop(goes_on, turn, start)
