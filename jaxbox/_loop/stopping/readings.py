"""Gradients at and beside the best point, which tell whether it is settled where no finish can.

A gradient is settled if every entry is far under the change that short random moves make in it.
"""

from typing import NamedTuple

import jax

from jaxbox._base import control
from jaxbox._base.arrays import xp
from jaxbox._base.types import Key
from jaxbox._base.vectors import Vector, each
from jaxbox._loop.objective import REPORT, Objective, fresh_key, key_for
from jaxbox._loop.run import Run, Setting, widths

SETTLED, _ROUGH = 1 / 900, 1 / 30
_REPEATS, _MOVES = 3, 2
_IF_SEEN, _IF_UNSEEN = 250, 10_000
"""The draws in a row that must be settled, since the noise may lie in rare batches. It takes more
if none has shown beside the point either."""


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


class _Draws(NamedTuple):
    taken: jax.Array
    largest: Vector
    change: Vector
    last: Vector
    is_noisy: jax.Array
    in_values: jax.Array
    is_seen: jax.Array
    """Whether two draws at one place beside the point have differed."""

    @property
    def ratio(self) -> jax.Array:
        return (self.largest / self.change).only(self.largest != 0).max()


def readings_at(
    run: Run,
    objective: Objective,
    setting: Setting,
    key: Key,
    moves: bool,
    budget: jax.Array | None = None,
) -> tuple[Run, Readings]:
    """The run, noisy if a repeat shows that; and the readings, if it is or `moves` are wanted.

    With a `budget`, further draws must confirm a random gradient that seems settled.
    """
    best, (box, layout, _) = run.best, setting
    x, gradient, lower, upper = map(Vector.of, (best.x, best.gradient, *box))
    spacing = layout.coarsest_eps ** (1 / 3) * Vector.of(widths(run, setting))
    spacing = each.where(spacing > 0, spacing, layout.coarsest_eps ** (1 / 3))
    free = lambda g: abs(g).only(each.where(g < 0, x < upper, x > lower))
    key = key_for(key, run.num_steps, REPORT)

    def read(old: _Draws) -> _Draws:
        index, may_hide = old.taken, objective.may_hide_noise
        is_again = (index == _MOVES + 1) & objective.noisy_gradient
        is_move = ((index > 0) & (index <= _MOVES)) | is_again
        move = (spacing * x.random(run.num_steps + xp.minimum(index, _MOVES))).only(is_move)
        move = each.where((x + move < lower) | (x + move > upper), -move, move)
        place = each.clip(Vector.of(layout.rounded((x + move).tree)), lower, upper)
        value, packed = objective.sure_gradient(place.tree, box, fresh_key(key, index))
        found = Vector.of(packed)
        difference = abs(found - gradient).finite()
        in_values = old.in_values | (~is_move & (xp.abs(value - best.objective) > 0) & may_hide)
        return _Draws(
            index + 1,
            each.maximum(old.largest, free(found).only(~is_move)),
            each.maximum(old.change, difference.only(is_move)),
            found,
            old.is_noisy | in_values | (~is_move & (difference > 0).any() & may_hide),
            in_values,
            old.is_seen | (is_again & (found != old.last).any()),
        )

    def goes_on(draws: _Draws) -> jax.Array:
        if_noisy = _REPEATS + _MOVES + objective.noisy_gradient
        least = xp.where(draws.is_noisy, if_noisy, 1 + _MOVES * moves)
        if not must_confirm:
            return draws.taken < least
        most = xp.where(draws.is_seen, _IF_SEEN, xp.clip(budget, _IF_SEEN, _IF_UNSEEN))
        return (draws.taken < least) | ((draws.taken < most) & (draws.ratio <= SETTLED))

    must_confirm = objective.noisy_gradient and budget is not None
    skipped = xp.int32(not (objective.may_hide_noise or objective.noisy_gradient))
    first = _Draws(skipped, free(gradient), 0 * x, gradient, run.noisy, *[xp.bool(False)] * 2)
    draws = control.while_loop(goes_on, read, first)
    # A few draws at the end of a long run say nothing of what that has met.
    is_enough = draws.is_seen | (draws.taken >= xp.minimum(2 * run.num_grads, _IF_UNSEEN))
    run = run._replace(
        noisy=draws.is_noisy,
        ceiling=xp.where(draws.in_values, xp.finfo(layout.dtype).max, run.ceiling),
        num_grads=run.num_grads + draws.taken - skipped,
    )
    return run, Readings(xp.where(is_enough | (not must_confirm), draws.ratio, xp.inf))
