"""What a test makes of the method's point, and where it sends the method if that is no minimum."""

from typing import NamedTuple

import jax

from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.arrays import lax, xp
from jaxbox._solvers.constrained.iterate import Accuracy, peak, quotient
from jaxbox._solvers.constrained.probes import Curvatures
from jaxbox._solvers.constrained.scales import MOST_RAISE, needed
from jaxbox._solvers.constrained.state import FIRST_PENALTY, SLACK, SqpState

NONE, RESCALE, HARDEN, RETURN, SCATTER, NUDGE, NEWTON, PEEK = range(8)
"""The remedies, which `chosen` explains."""
MOST_RETRIES, _MOST_NUDGES, _MOST_PEEKS = 4, 2, 2
_SCATTER_RAISE = 100
SHORT_MOVE, _LONGEST_JUMP = 0.03, 0.3
"""In the method's units: the move off a saddle, and the limit on a Newton step."""


class Attempts(NamedTuple):
    """The remedies that have been tried since the best point last clearly gained."""

    retries: jax.Array
    nudges: jax.Array
    peeks: jax.Array

    def after(self, remedy: jax.Array) -> "Attempts":
        is_retry = (remedy != NUDGE) & (remedy != HARDEN) & (remedy != PEEK)
        counted = Attempts(is_retry, remedy == NUDGE, remedy == PEEK)
        new = jax.tree.map(lambda count, counts: xp.where(counts, count + 1, count), self, counted)
        return new._replace(nudges=trees.masked(remedy != RESCALE, new.nudges))


def _most_penalty(accuracy: Accuracy) -> float:
    return 100 * accuracy.value**-0.5


def _fitting_scales(state: SqpState, found: Curvatures) -> jax.Array:
    """A variable may seem flat, or keep its slope, only because its scale is far too small."""
    units = state.units
    # One that has no slope may be flat in truth, as in a linear programme, so it rises by degrees.
    balanced = xp.clip(quotient(peak(found.roots * units), found.roots), units, MOST_RAISE * units)
    scales = xp.where(found.flat, balanced, state.scales)
    # A clear slope is evidence enough to raise a scale all the way, to where it matters as much.
    slopes = xp.abs(state.point.lagrangian_gradient(state.multipliers))
    most = peak(found.roots * units) ** 2 + peak(slopes * units)
    mattering = xp.maximum(quotient(most, slopes + found.roots * xp.sqrt(most)), units)
    state = state._replace(scales=xp.where(found.is_sloped, mattering, scales))
    return state.fitting_scales(xp.maximum(found.roots, state.roots))


def chosen(
    state: SqpState,
    found: Curvatures,
    tried: Attempts,
    is_candidate: jax.Array,
    knows_feasible: jax.Array,
    accuracy: Accuracy,
) -> jax.Array:
    length = peak(found.newton / state.magnitudes(accuracy))
    is_unseen = found.decrease <= state.value_noise(accuracy, xp.abs(state.multipliers))
    is_near = (length <= accuracy.step ** (2 / 3)) | (tried.retries >= MOST_RETRIES)
    is_level = (length <= SLACK * accuracy.step) | (is_unseen & is_near)
    fitting = _fitting_scales(state, found)
    is_drowned = (found.flat | found.is_sloped) & (fitting > SLACK * state.units)
    is_drowned &= tried.retries < MOST_RETRIES - 1
    return control.first_that_holds(
        NONE,
        # Negative curvature may lead only out of the feasible set. Then the method comes back.
        (xp.any(found.descent != 0) & (tried.nudges < _MOST_NUDGES), NUDGE),
        # The probes were far too wide for this point, or too narrow for a variable.
        (xp.any((SLACK * fitting < state.scales) | is_drowned), RESCALE),
        # The objective may have outweighed the constraints.
        (~is_candidate & state.is_saturated & (state.penalty < _most_penalty(accuracy)), HARDEN),
        # The method has lost a feasible point, or a lower one.
        (~is_candidate & knows_feasible, RETURN),
        # The violation may be at a saddle, as at the centre of a sphere.
        (~is_candidate, SCATTER),
        (~is_level, NEWTON),
        # Where there is no curvature, a higher derivative may lead down.
        (xp.any(found.level != 0) & (tried.peeks < _MOST_PEEKS), PEEK),
    )


def applied(
    remedy: jax.Array,
    state: SqpState,
    found: Curvatures,
    tried: Attempts,
    best_x: jax.Array,
    box: Box,
    accuracy: Accuracy,
) -> SqpState:
    """The state whose proposal is the remedy's point."""
    x, units = state.point.x, state.units
    short = lambda direction: direction * (SHORT_MOVE / peak(direction / units))
    room = lambda move: xp.sum(xp.square((xp.clip(x + move, *box) - x) / units))
    descent, level = short(found.descent), short(found.level)
    # First the way that the box leaves more open, or that a peek has found to be lower.
    is_forward = ((room(descent) >= room(-descent)) == (tried.nudges == 0)) | (tried.peeks > 0)
    # If a scatter has not helped, the scales may be too small for any move to show.
    wider = xp.minimum(needed(state.point), box.upper - box.lower)
    wider = xp.clip(trees.masked(tried.retries > 0, wider), units, _SCATTER_RAISE * units)
    spread = SHORT_MOVE * 3 ** tried.retries.astype(x.dtype) * xp.maximum(wider, state.extent)
    moves = {
        SCATTER: spread * state.random_move(box, state.secants.total + tried.retries),
        NUDGE: xp.where(is_forward, descent, -descent),
        NEWTON: found.newton / xp.maximum(peak(found.newton / units) / _LONGEST_JUMP, 1),
        PEEK: xp.where(tried.peeks == 0, level, -level),
    }
    move = lax.select_n(remedy, *(moves.get(kind, xp.zeros_like(x)) for kind in range(PEEK + 1)))
    target = xp.where(remedy == RETURN, best_x, xp.clip(x + trees.finite_part(move), *box))

    # A long Newton step shows that a scale is too small.
    raised = xp.clip(
        xp.minimum(xp.abs(found.newton), box.upper - box.lower),
        state.scales,
        MOST_RAISE * state.scales,
    )
    scales = xp.where(remedy == NEWTON, xp.fmax(raised, state.scales), state.scales)
    scales = xp.where(remedy == SCATTER, wider, scales)
    harder = xp.minimum(FIRST_PENALTY * state.penalty, _most_penalty(accuracy))
    return state._replace(
        scales=xp.where(remedy == RESCALE, _fitting_scales(state, found), scales),
        penalty=xp.where(remedy == HARDEN, harder, state.penalty),
    ).sent_to(target, SHORT_MOVE)
