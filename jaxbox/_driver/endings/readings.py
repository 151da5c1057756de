"""Judges a point by a few more gradients, where the finish cannot: under noise, or with a `tol`.

A gradient is settled if every entry is far under the change that short random moves make in it.
"""

from typing import Any, NamedTuple

import jax

from jaxbox._core import control
from jaxbox._core.arrays import xp
from jaxbox._core.types import Key
from jaxbox._core.vectors import Vector, each
from jaxbox._driver.objective import REPORT, Objective, fresh_key, key_for
from jaxbox._driver.run import Run, Setting, widths

SETTLED, _ROUGH = 1 / 900, 1 / 30
_REPEATS, _MOVES = 3, 2


class Readings(NamedTuple):
    ratio: jax.Array
    """The largest of any entry of a reading, over the change that the moves made in it."""

    @property
    def is_settled(self) -> jax.Array:
        return self.ratio <= SETTLED

    @property
    def is_at_kink(self) -> jax.Array:
        """Whether short moves change the gradient by about its own size."""
        return (self.ratio > _ROUGH) & (self.ratio <= 2)


def taken(
    run: Run, objective: Objective, setting: Setting, key: Key, moves: Any
) -> tuple[Run, Readings]:
    """The run, noisy if a repeat shows that; and the readings, if it is or `moves` are wanted."""
    best, (box, layout, _) = run.best, setting
    x, gradient, lower, upper = map(Vector.of, (best.x, best.gradient, *box))
    spacing = layout.coarsest_eps ** (1 / 3) * Vector.of(widths(run, setting))
    spacing = each.where(spacing > 0, spacing, layout.coarsest_eps ** (1 / 3))
    free = lambda g: abs(g).only(each.where(g < 0, x < upper, x > lower))
    key = key_for(key, run.num_steps, REPORT)

    def read(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, largest, change, noisy, in_values = carry
        is_move = (index > 0) & (index <= _MOVES)
        move = (spacing * x.random(run.num_steps + index)).only(is_move)
        move = each.where((x + move < lower) | (x + move > upper), -move, move)
        place = each.clip(Vector.of(layout.rounded((x + move).tree)), lower, upper)
        value, found = objective.sure_gradient(place.tree, box, fresh_key(key, index))
        difference = abs(Vector.of(found) - gradient).finite()
        in_values |= ~is_move & (xp.abs(value - best.objective) > 0) & objective.may_hide_noise
        noisy |= in_values | (~is_move & (difference > 0).any() & objective.may_hide_noise)
        largest = each.maximum(largest, free(Vector.of(found)).only(~is_move))
        return index + 1, largest, each.maximum(change, difference.only(is_move)), noisy, in_values

    may_be_noisy = objective.may_hide_noise or objective.noisy_gradient
    goes_on = lambda c: c[0] < xp.where(c[3], _REPEATS + _MOVES, xp.where(moves, 1 + _MOVES, 1))
    first = xp.int32(not may_be_noisy), free(gradient), 0 * x, run.noisy, xp.bool(False)
    count, largest, change, noisy, in_values = control.while_loop(goes_on, read, first)
    run = run._replace(
        noisy=noisy,
        ceiling=xp.where(in_values, xp.finfo(layout.dtype).max, run.ceiling),
        num_grads=run.num_grads + count - first[0],
    )
    return run, Readings((largest / change).only(largest != 0).max())
