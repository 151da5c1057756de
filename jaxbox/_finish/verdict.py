"""What the point is at which Newton's method can gain nothing.

It is a minimum if the step promises no more than rounding, the Hessian holds well beyond the step,
and the value is level or rises along every direction that the Hessian leaves in doubt.
"""

import enum
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxbox._base import control, meshes, trees
from jaxbox._base.arrays import xp
from jaxbox._base.types import Tree
from jaxbox._base.vectors import Vector, each
from jaxbox._finish.model import Weakness
from jaxbox._finish.newton import ROUGH, SHORT, Course, Leeway
from jaxbox._finish.terrain import (
    ROUNDINGS,
    Spot,
    Terrain,
    rise,
    size_of_value,
    slope_rounding,
    value_rounding,
)

_BEYOND = 100
"""In Newton steps: how far the Hessian must hold."""
_BRACKET, _ROUGHNESS = 1e-5, 0.03
_TO_ZERO = (1, 1 - 1e-10, 1 - 1e-7, 1 - 1e-4, 0.97, 0.75)
"""Trials along a doubtful direction go these shares of the way to zero, where little saturates."""
_FARTHEST, _NEAREST, _RUNGS = 3, 1e-4, 7
"""Others form a ladder between these multiples of the variables' lengths."""
_SHORT_TRIAL = 0.03
_TRIALS = 2 * (len(_TO_ZERO) + 2 + _RUNGS)
_END = 2 * _TRIALS + 32
_DECADES = 12
"""A variable that seems unused is also tried at random sizes, about this far from its own."""
_CLEARLY, _DRIFT, _RUNAWAY = 100, 10, 1e9
_CHANCE, _SMALLER = 0.25, 0.99
_SADDLE = 1e-4
"""A negative curvature beyond this is no error, even if no trial along it was lower."""


class Kind(enum.IntEnum):
    MINIMUM, FLAT, UNSETTLED, KINK, STUCK, UNDEFINED, UNFINISHED = range(7)


class _Beyond(NamedTuple):
    unsettled: Vector
    """The variables whose gradient did not change as the Hessian says."""
    is_rough: jax.Array
    """Whether the gradient is as uneven beside the point as at it. A kink is in one place."""
    tried: jax.Array


def _probed(course: Course, terrain: Terrain, is_small: jax.Array, exact: Vector) -> _Beyond:
    """On a tail the slope fades where the Hessian says that it turns."""
    spot, roots, (step, image, _) = course.spot, course.model.roots, course.newton
    is_used = course.free & (roots > 0)
    # A variable that rests near zero may be lost in the rounding of far larger terms.
    is_faint = abs(step) + abs(spot.x) <= _BEYOND * terrain.eps * course.longest
    is_faint |= abs(step) <= ROUNDINGS * terrain.eps * abs(spot.x)
    noises = roots * abs(step) / slope_rounding(spot, roots.only(is_used), terrain.eps)
    is_faint |= (noises <= 1) & (abs(spot.x) <= 2 * abs(step))
    step, is_open = step.only(is_used), is_used & ~exact & ~is_faint
    norm = lambda gradient: (gradient / roots).only(is_used).norm()
    multiples = xp.asarray(
        np.add.outer([_BEYOND, _BEYOND / 2], [0, 1, 2]).ravel(), course.promise.dtype
    )

    def probe(index: jax.Array, found: tuple[Tree, ...]) -> tuple[Tree, ...]:
        """Each three make a second difference."""
        first, bend, is_rough = found
        end = terrain.moved(spot.x, trees.row(multiples, index) * step)
        change = (terrain.at(end).gradient - spot.gradient).only(is_used)
        bend = each.where(index % 3 == 0, change, bend + xp.where(index % 3 == 1, -2, 1) * change)
        is_rough &= (index % 3 < 2) | (norm(bend) > _ROUGHNESS * norm(image))
        return trees.select(index == 0, (end, change), first), bend, is_rough

    count = xp.where(is_open.any(), xp.where(is_small, 1, len(multiples)), 0).astype(xp.int32)
    (end, change), _, is_rough = control.repeat(count, probe, ((spot.x, step), step, count > 1))
    lost = end - spot.x - _BEYOND * step  # To rounding, and to the box.
    expected, own = _BEYOND * image, _BEYOND * roots * roots * abs(step)
    excess = (change - expected) * each.sign(step)
    fits = abs(excess) <= each.maximum(abs(expected), own) / 2 + roots * (roots * abs(lost)).sum()
    # Past a singular minimum the slope turns more steeply. So it does out of a valley to infinity.
    is_bracketed = (excess > 0) & ((end * spot.x <= 0) | (abs(step) <= _BRACKET * abs(spot.x)))
    fades = (step * change).sum() < _BEYOND * course.promise / 2 - abs(image * lost).sum()
    fades |= course.is_fading
    shares = abs(step) / course.lengths
    unsettled = ~(fits | is_bracketed) | (fades & (shares > SHORT * shares.max()))
    unsettled |= ~is_bracketed & (shares > SHORT) & (noises > _CLEARLY**2)  # The step stays long.
    is_rough &= (shares.max() <= ROUGH) & (norm(change - expected) <= norm(expected) / 4)
    return _Beyond(unsettled & is_open & ~is_rough, is_rough, count)


class _Trials(NamedTuple):
    """What the trials along the doubtful directions have shown."""

    tried: jax.Array
    trials: jax.Array
    spot: Spot
    is_lower: jax.Array
    """Whether the `spot` is a better one to go on from."""
    is_straight: jax.Array
    """Whether a long trial along the weak direction was level."""
    rises: jax.Array
    """Whether any was clearly not level."""
    pushed: tuple[Vector, Vector]
    """The variables without curvature whose slope led back from above, and from below."""
    is_confined: Vector
    """Those whose slope led back at every trial."""
    has_effect: Vector


def _walked(
    course: Course,
    weakness: Weakness,
    idle: Vector,
    unseen: jax.Array,
    terrain: Terrain,
    leeway: Leeway,
) -> _Trials:
    """Tries both sides of the weak direction, and then of the `idle` variables.

    The user's precision hides a change in the value of up to `unseen`.
    """
    old, roots, level = course.spot, course.model.roots, course.level(terrain.eps)
    lengths, extents = course.lengths, course.extents
    root_of_value, direction = xp.sqrt(size_of_value(old)), weakness.direction
    size = xp.maximum((roots * lengths).only(weakness.variables).norm(), root_of_value)
    towards = lambda place: (roots * roots * direction * (place - old.x)).sum()
    nearest_zero = -(direction * old.x).sum() / direction.norm() ** 2  # In the user's units.
    is_pressed = ~course.free & (terrain.lower < terrain.upper)
    is_pressed &= abs(old.gradient) * extents > _CLEARLY * unseen
    is_smooth = course.free & ~idle & course.model.has_exact_roots
    is_saddle = weakness.curvature < -weakness.flatness
    # The shortest trial is where a negative curvature would first show in the value.
    resolved = xp.sqrt(_CLEARLY * level / xp.maximum(-weakness.curvature, 0)) / size
    # Far from the origin, the run's own steps tell the scale better than the variables do.
    travel = (roots * extents).only(weakness.variables).norm() / size
    nearest = xp.maximum(xp.fmin(resolved, _NEAREST * xp.fmin(travel, 1)), terrain.eps)
    ladder = _FARTHEST * (nearest / _FARTHEST) ** xp.linspace(0, 1, _RUNGS, dtype=level.dtype)
    shares = meshes.adopt(xp.asarray(_TO_ZERO, level.dtype))
    distances = xp.concatenate(
        [towards(0) * shares, xp.stack([towards(leeway.origin), nearest_zero]), size * ladder]
    )
    shares = xp.concatenate([shares, shares[-2:] / 2, ladder])

    def attempt(last: _Trials) -> _Trials:
        is_weak, number = last.tried < _TRIALS, last.tried % _TRIALS // 2
        inward = each.where(old.x == 0, lengths * old.x.random(number), -old.x).only(idle)
        distance, share = trees.row(distances, number), trees.row(shares, number)
        move = each.where(is_weak, distance * direction, share * inward)
        sign, is_wild = xp.where(last.tried % 2 == 0, 1, -1), last.tried >= 2 * _TRIALS
        growth = sign * each.exp(old.x.random(last.tried // 2) * (_DECADES * math.log(10)))
        move = each.where(is_wild, inward * (1 - growth), sign * move)
        is_aside = last.tried == _TRIALS - 1
        move = each.where(is_aside, -old.x.only(weakness.variables), move)
        # A trial stays on its line, but off a saddle it bends at a bound.
        room = xp.where(is_weak & ~is_saddle & ~is_aside, xp.minimum(terrain.room(old, move), 1), 1)
        new = terrain.at(terrain.moved(old.x, room * move))
        step, is_defined = new.x - old.x, terrain.is_defined(new)
        length, (by_slopes, by_values) = (roots * step).norm(), rise(old, new)

        # What is left of the slope and the curvature may add up, but only as a parabola does.
        noise = level + value_rounding(new, roots.only(step != 0), terrain.eps)
        noise += 4 * terrain.eps * root_of_value * length
        collinear = 4 * terrain.users_eps * length
        slack = collinear * (collinear * terrain.layout.size + root_of_value)
        misfit = xp.abs(by_values - by_slopes) - terrain.error_by_differences(old, step)
        is_parabola = misfit <= xp.abs(by_values) / 2
        error = noise + trees.masked(is_parabola & ~is_saddle, slack)
        bend = weakness.flatness * length**2
        is_level = xp.abs(by_values) <= error + bend
        is_higher = by_values > _CLEARLY * (error + trees.masked(is_parabola, bend))
        # A function of ratios is level along a ray, but not at its tip or beyond (Euler).
        turning = (new.gradient * new.x).only(weakness.variables)
        is_homogeneous = (
            xp.abs(turning.sum()) < _CLEARLY * ROUNDINGS * terrain.eps * abs(turning).sum()
        )
        # A redundancy leaves the slopes of held variables as they are. If one turns, it can go on.
        ratios = (new.gradient / old.gradient).only(is_pressed)
        sways = (is_pressed & (abs(ratios - 1) > 1 / 2)).any() & is_level
        # A run that has drifted along a level line goes back to where it joined that.
        rest = (roots * (new.x - leeway.origin)).only(weakness.variables).norm()
        returns = is_weak & (number == len(_TO_ZERO)) & is_level & (length > _DRIFT * rest)
        returns &= (abs(step) > abs(new.x)).any()
        is_better = returns | (sways & ~is_aside & (ratios < -SHORT).any())
        # To fit the data's rounding takes larger terms, so a gain from smaller ones is real.
        shrinks = (roots * new.x).norm() < _SMALLER * (roots * old.x).norm()
        shrinks &= length > _CLEARLY * terrain.users_eps * size  # Not on the way into a root at 0.
        is_visible = by_values < -noise - terrain.users_eps * size_of_value(old)
        is_better |= is_weak & shrinks & is_visible
        # A short trial that is higher may lie beside a valley that curves away downhill (Peano).
        beside = (new.gradient / roots).only(is_smooth & (terrain.gaps(new.x, -new.gradient) > 0))
        dips = (abs(beside).max() ** 2 > 2.2 * by_values) & (by_values > _CLEARLY * error)
        dips &= (share < _SHORT_TRIAL) & ~is_weak
        is_seen, tells = is_weak & is_defined & ~is_aside, ~is_weak & is_defined & (step != 0)
        # A redundancy holds off its line too. The last trial has its variables at zero.
        steepness = (new.gradient / roots).only(weakness.variables).norm()
        least = SHORT * steepness + _CLEARLY * slope_rounding(old, roots, terrain.eps)
        tilts = is_aside & is_defined & (xp.abs(new.slope(direction)) > least)
        pushes, sides = new.gradient * step > 0, (step > 0, step < 0)
        is_near = tells & ~is_wild
        is_blind = (xp.abs(by_values) > error) & ~(tells & (new.gradient != 0)).any()
        return _Trials(
            xp.where((last.tried == _TRIALS - 1) & ~idle.any(), _END, last.tried + 1),
            last.trials + new.cost,
            new,
            is_defined
            & ~is_wild
            & ((by_values < -error) | dips | (is_better & (by_values <= unseen))),
            last.is_straight | (is_seen & (length > size / xp.where(room < 1, 100, 4)) & is_level),
            last.rises | (is_seen & sways) | (~is_homogeneous & ((is_seen & is_higher) | tilts)),
            tuple(a | (is_near & pushes & b) for a, b in zip(last.pushed, sides, strict=True)),
            last.is_confined & (pushes | ~is_near),
            last.has_effect | (tells & ((new.gradient != 0) | is_blind)),
        )

    count = xp.where(weakness.variables.any(), 0, xp.where(idle.any(), _TRIALS, _END))
    walls, no = (old.x == terrain.upper, old.x == terrain.lower), xp.bool(False)
    first = _Trials(count.astype(xp.int32), xp.int32(0), old, no, no, no, walls, idle, idle & no)
    goes_on = lambda last: (last.tried < _END) & ~last.is_lower
    return control.while_loop(goes_on, attempt, first)


def examined(course: Course, terrain: Terrain, leeway: Leeway) -> tuple[Course, jax.Array, Vector]:
    """The course, sent on if there is more to gain; the `Kind` of its point; and the marks."""
    spot, step, free, lengths = course.spot, course.newton.step, course.free, course.lengths
    known_before = course.model.least_curvature
    model, weakness = course.model.weakness(spot, terrain, free)
    rounding, exact = course.level(terrain.users_eps), course.is_exact(terrain)
    level = rounding + terrain.users_tiny
    is_small = (course.promise <= level) | exact.all() | course.seems_done
    roots, size = model.roots.only(free), size_of_value(spot)
    variations = each.square(roots * lengths)
    # A variable that rests at 0 may owe its little curvature to where the others then were.
    rests = (spot.gradient == 0) & (course.longest == 0) & (spot.x == 0)
    rests &= variations < terrain.eps**0.5 * variations.sum()
    idle = free & (model.roots == 0)
    probes = _probed(course, terrain, is_small, exact)
    walk = _walked(course, weakness, idle | (free & rests), rounding, terrain, leeway)

    # A redundancy is level throughout if it is straight, and has no slope if it is curved.
    has_drift = (abs(weakness.drift) > SHORT * lengths).any()
    is_in_doubt = xp.where(walk.is_straight, walk.rises, has_drift)
    is_in_doubt |= (weakness.curvature < -_SADDLE) | ~weakness.is_known
    # Nor is there anything to gain along it, in the box and beyond the rounding of the slopes.
    reach = weakness.drift * xp.minimum(terrain.room(spot, weakness.drift), 1)
    gain = -spot.slope(reach)
    noise = 3 * slope_rounding(spot, roots, terrain.eps)
    noise += trees.masked(walk.is_straight, 4 * terrain.users_eps * xp.sqrt(size))
    unseen = trees.masked(~walk.is_straight, _CLEARLY * level)
    is_in_doubt |= gain > unseen + noise * (roots * reach).norm() + terrain.error_by_differences(
        spot, reach
    )
    # Rounded data leave a little slope, but not enough to remove much of the value. A bound does
    # not excuse more, since it bars only this blend of the directions.
    is_in_doubt |= -spot.slope(weakness.drift) > _CLEARLY * level + _CHANCE * size
    # And its variables still count in the value, and have not run away from their start.
    is_faded = variations < terrain.eps * xp.minimum(size, variations.sum())
    is_faded |= abs(spot.x) > _RUNAWAY * abs(leeway.origin)
    is_in_doubt |= (weakness.variables & is_faded & (leeway.origin != 0)).any()
    # Constraints may have moved a variable that the objective does not use.
    chart = terrain.oracle.chart
    is_unused = ~walk.has_effect & ((course.longest == 0) | bool(chart)) & (spot.gradient == 0)
    # In code that JAX cannot see, a plateau looks the same.
    is_unused &= terrain.oracle.curvature is not None or bool(chart)
    is_lost = idle & ~is_unused & ~(walk.pushed[0] & walk.pushed[1] & walk.is_confined)
    is_lost &= ~(walk.pushed[0] & walk.pushed[1] & (spot.x != 0))
    # A slope that has underflowed is not zero.
    is_tiny = variations < xp.finfo(level.dtype).tiny / terrain.eps
    is_lost |= is_tiny & (roots > 0) & (spot.gradient == 0) & (spot.value != 0)
    is_barred = (walk.spot.x != spot.x) & ~leeway.may_move & walk.is_lower
    walk = walk._replace(is_lower=walk.is_lower & ~is_barred.any())
    is_barred |= ~leeway.may_move & (abs(step) > ROUNDINGS * terrain.users_eps * lengths)
    doubted = probes.unsettled | is_lost | is_barred | (weakness.variables & is_in_doubt)

    # What a solve has left undone must be small in the value, and in the step.
    undone = course.newton.residual / model.least_curvature
    is_solved = undone * course.newton.residual <= level
    is_solved &= weakness.variables.any() | (undone <= SHORT * (roots * lengths).max())
    is_settled = (is_small | probes.is_rough) & is_solved
    can_do_better = ~is_solved & (model.least_curvature < known_before / 2)
    can_do_better |= probes.unsettled.any() & ~course.is_stuck
    is_weak = ~is_solved | (weakness.curvature <= terrain.eps**0.5)
    kind = control.first_that_holds(
        Kind.STUCK,
        (walk.is_lower | (can_do_better & weakness.is_known), Kind.UNFINISHED),
        (is_settled & ~doubted.any(), Kind.MINIMUM),
        (~is_small & course.met_jump & ~weakness.variables.any(), Kind.KINK),
        (~is_small & course.met_non_finite, Kind.UNDEFINED),
        (is_small | is_settled, Kind.FLAT),
        (is_weak | probes.unsettled.any(), Kind.UNSETTLED),
    )
    shares = abs(step) / lengths
    drifts = (shares > SHORT * shares.max()) & ~is_settled
    marks = weakness.variables | doubted | drifts | (idle & (is_unused | ~walk.is_confined))
    marks |= model.unfixed(spot, terrain) & (kind == Kind.MINIMUM)
    if chart:
        way = each.where(weakness.variables, weakness.direction, lengths * spot.x.random(0))
        marks = chart.marks(spot, marks, way)
    course = course._replace(model=model, trials=course.trials + probes.tried + walk.trials)
    course = trees.select(
        kind == Kind.UNFINISHED,
        course.sent_to(trees.select(walk.is_lower, walk.spot, spot)),
        course,
    )
    return course, kind, marks & (kind <= Kind.UNSETTLED)


_HALVINGS = 4


def checked_by_values(
    course: Course, kind: jax.Array, terrain: Terrain
) -> tuple[Course, jax.Array]:
    """A minimum is `STUCK` if the values have a slope there that the gradient denies.

    Their misfit then halves with the step, as that of a curvature or of noise does not.
    """
    old, level = course.spot, _CLEARLY * course.level(terrain.users_eps)
    move = (SHORT * course.lengths * old.x.random(0)).only(course.free)
    move = each.where(terrain.gaps(old.x, move) < abs(move), -move, move)

    def attempt(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        count, share, first, _ = carry
        by_slopes, by_values = rise(old, terrain.at(terrain.moved(old.x, share * move)))
        misfit = (by_values - by_slopes) / share
        is_clear = xp.abs(misfit) > level + 2 * xp.abs(by_slopes)
        first = xp.where(count == 0, misfit, first)
        return count + 1, share / 2, first, is_clear & (xp.abs(misfit / first - 1) < 0.1)

    start = xp.int32(0), xp.ones_like(level), xp.zeros_like(level), kind == Kind.MINIMUM
    count, *_, is_denied = control.while_loop(lambda c: c[3] & (c[0] < _HALVINGS), attempt, start)
    kind = control.first_that_holds(kind, (is_denied, Kind.STUCK))
    return course._replace(trials=course.trials + count), kind
