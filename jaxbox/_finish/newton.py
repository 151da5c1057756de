"""Newton's method with a line search, run until it can gain nothing."""

from typing import NamedTuple

import jax

from jaxbox._base import control, trees
from jaxbox._base.arrays import xp
from jaxbox._base.types import Tree
from jaxbox._base.vectors import Vector, each
from jaxbox._finish.model import LocalModel, NewtonStep, free_at
from jaxbox._finish.terrain import (
    ROUNDINGS,
    Spot,
    Terrain,
    rise,
    size_of_value,
    slope_rounding,
    value_rounding,
)

_CUT, _MOST_TRIALS, _FARTHEST = 0.25, 18, 10
"""A trial that fails is cut by this, and to `_FARTHEST` times the variables' lengths."""
_SUFFICIENT = 0.1
"""The share of the decrease that the slope promises, which a step must bring (Armijo)."""
SHORT = 1e-3
"""As a share of a variable's length, or of the Newton step."""
_LONG, _PLAINLY = 0.1, 100
ROUGH = 1e-4
"""The longest step that an uneven gradient, as of an adaptive solver, is taken to account for."""
_MOST_PINNINGS, _MOST_IDLE, _MOST_BENDS = 8, 3, 2
_LINEAR = 0.4, 0.95
"""The ratios of one step to the last with which Newton's method nears a singular minimum."""


class Leeway(NamedTuple):
    """What the descent has left the finish to know."""

    origin: Vector
    """Where it began."""
    longest: Vector
    """Each variable's longest step."""
    may_move: Vector
    noise: jax.Array
    """The most by which a value may rise through noise alone."""


class Course(NamedTuple):
    """The state of the iteration. `newton` was the step that led to the `spot`, or failed to."""

    spot: Spot
    model: LocalModel
    longest: Vector
    free: Vector
    pressed: Vector
    """The variables that a plain slope holds on their bounds, whatever their curvature."""
    newton: NewtonStep
    promise: jax.Array
    """−gᵀp, twice the decrease that the step p predicted."""
    doubt: jax.Array
    """How much a last, short step changed the scaled slopes. A smaller slope may yet vanish."""
    shortest: jax.Array
    """The least relative length of any step."""
    idle: jax.Array
    """The turns in a row that have neither gained nor shortened the step."""
    is_stale: jax.Array
    seems_done: jax.Array
    """Whether the last step was too small to matter. The verdict may still ask for more."""
    is_stuck: jax.Array
    is_fading: jax.Array
    """Whether the value or the least curvature has fallen while the step stayed as long."""
    met_jump: jax.Array
    """Whether the gradient or the value jumped within the last step."""
    met_non_finite: jax.Array
    turns: jax.Array
    trials: jax.Array

    @property
    def lengths(self) -> Vector:
        lengths = each.maximum(abs(self.spot.x), self.longest)
        return each.where(lengths > 0, lengths, 1)

    @property
    def extents(self) -> Vector:
        """The same without the origin, where the variable has moved."""
        return each.where(self.longest > 0, self.longest, self.lengths)

    @property
    def cost(self) -> jax.Array:
        return self.trials + self.model.cost

    def level(self, eps: float) -> jax.Array:
        """The least change in the value that is not rounding, in a precision of `eps`."""
        return value_rounding(self.spot, self.model.roots.only(self.free), eps)

    def is_exact(self, terrain: Terrain) -> Vector:
        """The variables that the step leaves as they are. At 0 there is no rounding to go by."""
        x, step = self.spot.x, self.newton.step
        is_zero = abs(x) + abs(step) <= terrain.eps**2 * self.longest
        return terrain.is_within_rounding(step, x) | is_zero

    def sent_to(self, spot: Spot) -> "Course":
        no, longest = xp.bool(False), each.maximum(self.longest, abs(spot.x - self.spot.x))
        return self._replace(
            spot=spot,
            longest=longest,
            pressed=self.pressed & (spot.x == self.spot.x),
            shortest=xp.full_like(self.shortest, xp.inf),
            idle=xp.int32(0),
            is_stale=~no,
            seems_done=no,
            is_stuck=no,
        )


def first_course(x: Vector, model: LocalModel, leeway: Leeway, place: Tree) -> Course:
    """Its first turn only evaluates `x`."""
    zeros, no, count = 0 * x, xp.bool(False), xp.int32(0)
    zero, none = zeros.sum(), x != x
    newton, flags = NewtonStep(zeros, zeros, zero), (~no, no, no, no, no, no)
    known = Spot(x, zero, zeros, place), model, leeway.longest, none, none
    return Course(*known, newton, zero, zero, zero + xp.inf, count, *flags, count, count)


def _planned(course: Course, terrain: Terrain) -> Course:
    """With the next step. A variable that it would carry out from its bound is pinned there."""
    spot, lengths = course.spot, course.lengths
    measure = lambda model: model.measured(spot, terrain, lengths, course.pressed)
    is_due = course.is_stale & ~course.pressed.all()  # In a corner the curvature does not matter.
    course = course._replace(model=control.when(is_due, measure, course.model))
    free = free_at(spot, terrain, course.model.roots, course.doubt)
    downhill = -each.sign(spot.gradient)

    def solve(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        model, _, movable, count = carry
        new, newton = model.newton(spot, terrain, movable)
        model = trees.select(count == 0, new, model._replace(cost=new.cost))
        leaves = (newton.step != 0) & (terrain.gaps(spot.x, newton.step) == 0)
        return model, newton, movable & ~leaves, xp.where(leaves.any(), count + 1, _MOST_PINNINGS)

    start = course.model, trees.zeros_like(course.newton), free, xp.int32(0)
    model, newton, *_ = control.while_loop(lambda carry: carry[3] < _MOST_PINNINGS, solve, start)
    # A held variable goes to its bound, and one with a slope but no curvature by its own length.
    reach = each.where(free, lengths.only(model.roots == 0), terrain.gaps(spot.x, downhill))
    step = newton.step + (downhill * reach).finite()
    promise = -spot.slope(step)
    return course._replace(
        model=model, free=free, newton=newton._replace(step=step), promise=promise
    )


class _LineSearch(NamedTuple):
    cuts: jax.Array
    """−1 before the leap, and `_MOST_TRIALS` once it gives up."""
    trials: jax.Array
    share: jax.Array
    """Of the step, for the next trial or for the one that was taken."""
    spot: Spot
    is_found: jax.Array
    met_jump: jax.Array
    met_non_finite: jax.Array
    bend: Vector | None
    """What the next trial adds to the step, to follow a curved valley."""
    bends: jax.Array


def _searched(
    course: Course,
    leap: Vector,
    level: jax.Array,
    is_fine: jax.Array,
    terrain: Terrain,
    leeway: Leeway,
) -> _LineSearch:
    """Tries the `leap`, if it differs from the Newton step, and then backtracks along that step."""
    old, step, roots, lengths = course.spot, course.newton.step, course.model.roots, course.lengths
    count = -(leap != step).any().astype(xp.int32)
    step, leap = step.only(leeway.may_move), leap.only(leeway.may_move)
    is_short = (abs(step) <= SHORT * lengths).all()
    is_convex = (step * course.newton.image).sum() > course.promise / 2
    is_faint = is_short & (course.promise <= level)
    farthest = _FARTHEST * (roots * lengths).norm() / (roots * step).norm()
    room = terrain.room(old, step.only(course.free & (terrain.gaps(old.x, step) > 0)))

    def attempt(last: _LineSearch) -> _LineSearch:
        share, leaps = last.share, last.cuts < 0
        move = each.where(leaps, leap, share * step)
        new = terrain.at(terrain.moved(old.x, move if last.bend is None else move + last.bend))
        moved, is_defined = new.x - old.x, terrain.is_defined(new)
        before, after = old.slope(moved), new.slope(moved)
        by_slopes, by_values = rise(old, new)
        # Values can rise by noise alone over a short step, if that has removed the slope.
        flattens = (share == 1) & is_short & (xp.abs(after) <= -before / 2)
        is_level = by_values <= xp.where(flattens, xp.fmax(leeway.noise, level), level)
        is_lower = by_values < xp.minimum(_SUFFICIENT * before, 0) - level
        descends = ((by_slopes <= _SUFFICIENT * before) & (before < 0)) | (share == room)
        if not terrain.has_values:  # Two slopes tell nothing of a step across a concave well.
            is_sure = is_convex | (after <= 0)
            is_lower, descends = is_lower & is_sure, descends & is_sure
        is_found = is_defined & (is_lower | (is_level & (descends | (is_faint & ~leaps))))
        is_found |= course.turns == 0

        # One trial lands on the first bound that the step crosses.
        shorter = xp.fmin(_CUT * share, farthest)
        shorter = xp.where(leaps, share, xp.where((shorter < room) & (room < share), room, shorter))
        is_lost = (abs(shorter * step) <= terrain.eps * abs(old.x)).all()
        is_cliff = by_values > level - before / SHORT
        gives_up = ~leaps & (is_lost | is_faint | (is_cliff & is_fine)) & (room >= share)
        jumps = (share < _CUT) & ((after > before / 2) | is_cliff)
        # A trial that has left the floor of a valley is first brought back (Fletcher's correction).
        bend, retries = course.model.back_to_valley(new, step), xp.bool(False)
        if bend is not None:
            size, is_spare = (roots * bend).norm(), (last.bends < _MOST_BENDS) & ~leaps & ~is_faint
            retries = is_spare & (size**2 > by_values / 4) & (size < (roots * move).norm() / 4)
            retries &= is_defined & (size > 0)
            bend = (last.bend + bend).only(retries & leeway.may_move)
        return _LineSearch(
            xp.where(retries, last.cuts, xp.where(gives_up, _MOST_TRIALS, last.cuts + 1)),
            last.trials + new.cost,
            xp.where(is_found | retries, share, shorter),
            trees.select(is_found, new, old),
            is_found,
            jumps | (is_found & last.met_jump),
            last.met_non_finite | ~is_defined,
            bend,
            trees.masked(retries, last.bends + 1),
        )

    no, is_null = xp.bool(False), (old.x + step == old.x).all() & (course.turns > 0)
    count = xp.where(is_null, _MOST_TRIALS, count)
    bend = course.model.back_to_valley(old, step)
    straight = None if bend is None else each.zeros_like(bend), xp.int32(0)
    first = _LineSearch(count, course.trials, xp.ones_like(level), old, no, no, no, *straight)
    goes_on = lambda last: ~last.is_found & (last.cuts < _MOST_TRIALS)
    return control.while_loop(goes_on, attempt, first)


def turn(old: Course, terrain: Terrain, leeway: Leeway, share_of_rounding: jax.Array) -> Course:
    """One step. It `seems_done` if that is short, and promises so small a share of the rounding."""
    is_first = old.turns == 0
    course = control.when(~is_first, lambda course: _planned(course, terrain), old)
    spot, step, lengths, promise = course.spot, course.newton.step, course.lengths, course.promise
    level, exact = course.level(terrain.eps), course.is_exact(terrain)
    is_exact, extents, roots = exact.all(), course.extents, course.model.roots
    widths = each.minimum(abs(spot.x), extents)
    is_fine = (abs(step) <= ROUGH * widths).all()  # Whatever the origin.
    # Steps that shrink by a constant ratio are summed at once (Aitken).
    ratios = step / old.newton.step
    leap = each.where((ratios > _LINEAR[0]) & (ratios < _LINEAR[1]), step / (1 - ratios), step)
    unseen = level + ROUNDINGS * terrain.users_eps * size_of_value(spot) + terrain.users_tiny
    # Near a singularity, as of x log x, a step multiplies x but promises nothing that can be seen.
    swells = (step / spot.x).finite() > 1 / _CUT
    if terrain.oracle.chart:  # So does one on the tail of a constraint, whose promise grows.
        swells |= (promise > 2 * old.promise) & (old.promise > 0) & (promise < level)
    swells &= abs(spot.gradient * step) * SHORT <= unseen
    leap = each.where(swells, step / SHORT, leap)
    found = _searched(course, leap, level, is_fine, terrain, leeway)
    new, length = found.spot, (abs(step) / lengths).max()
    escapes = (swells & ((new.x - spot.x) / step > 2) & (new.gradient / spot.gradient > 0)).any()

    by_slopes, by_values = rise(spot, new)
    # A constant in the value hides no long step, whose gain the slopes tell.
    size = (roots * lengths).only(course.free).norm()
    strides = (length > SHORT) & (found.share > SHORT)
    strides &= -by_slopes > ROUNDINGS * terrain.users_eps * size**2 + terrain.users_tiny
    # Along a curved valley, gains that the user's precision cannot see still add up.
    falls = (-by_values > level) & (~is_fine | (-by_values < promise / SHORT))  # Not noise.
    creeps = falls & (length > ROUNDINGS * terrain.users_eps) & terrain.is_wide
    is_on_tail = (promise > _CUT * old.promise) & (promise < _LINEAR[1] * old.promise)
    gains = strides | (falls & (-by_values > unseen)) | (creeps & ~is_on_tail)
    shortens = found.is_found & (found.share > SHORT) & (length < _LINEAR[1] * course.shortest)
    shortens &= (course.idle == 0) | ~is_fine | (length < _CUT**2 * course.shortest)
    lands = ((new.x != spot.x) & (terrain.gaps(new.x, step) == 0)).any() & (promise > level)
    idle = trees.masked(~(gains | shortens | lands | escapes | is_first), course.idle + 1)

    # A step that has not removed its own slope, or has hardly shrunk, needs a newer Hessian.
    is_noise = promise <= slope_rounding(spot, roots.only(course.free), terrain.eps) ** 2
    holds = (xp.abs(new.slope(step)) <= _SUFFICIENT * promise) | is_exact | is_noise
    holds &= ~((ratios > _CUT) & ~exact & (abs(step) > SHORT * widths)).any()
    # It may have reached a plateau, where the slope is gone too.
    holds &= (length <= _LONG) & ~(xp.abs(by_values - by_slopes) > _CUT * promise + unseen)
    # After the first step, one that is short and all rounding has not left any valley's floor.
    is_jitter = is_noise & (length <= ROUGH) & (course.turns > 1) & (course.free == old.free).all()
    holds &= course.model.holds_at(spot, new, terrain, extents) | is_jitter
    is_short = ((abs(step) <= terrain.users_eps**0.5 * extents) | exact).all()
    doubt = trees.masked(is_short, abs(roots * step).sum())
    # A rough gradient contradicts any Hessian, over a step far too short to have changed that.
    keeps_bounds = (free_at(new, terrain, roots, doubt) == course.free).all()
    is_rough = is_fine & (idle > 0) & keeps_bounds & (course.model.least_curvature > SHORT)
    is_stale = xp.where(found.is_found, ~holds, ~old.is_stale & (promise > level))
    is_stale = (is_stale & ~is_rough) | escapes | is_first
    # A plain slope is large beside the value, and beside what the others' errors may cause.
    error = (doubt + _PLAINLY * terrain.users_eps * size) * (roots * extents).sum()
    least = terrain.eps**0.5 * abs(new.value) + error
    pressed = (abs(new.gradient) * extents > least) & (terrain.gaps(new.x, -new.gradient) == 0)
    is_stale |= ~course.model.covers(~pressed & (terrain.lower < terrain.upper))
    is_small = promise <= share_of_rounding * (course.level(terrain.users_eps) + terrain.users_tiny)
    is_small = is_exact | ((is_small | (is_noise & (length > _CUT * course.shortest))) & is_short)
    weakens = course.model.least_curvature < _LINEAR[1] ** 4 * old.model.least_curvature
    return course._replace(
        spot=new,
        pressed=pressed,
        doubt=doubt,
        longest=each.maximum(course.longest, abs(new.x - spot.x)),
        shortest=xp.where(is_first, course.shortest, xp.minimum(course.shortest, length)),
        idle=idle,
        is_stale=is_stale,
        seems_done=is_small & keeps_bounds & ~is_stale,
        is_fading=(weakens | creeps) & (idle > 1),
        is_stuck=(idle >= _MOST_IDLE) | (~found.is_found & ~is_stale),
        met_jump=found.met_jump,
        met_non_finite=found.met_non_finite,
        turns=course.turns + 1,
        trials=found.trials,
    )
