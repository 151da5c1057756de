"""The finish as a whole: Newton's steps and then the verdict, in float64 where that is possible."""

from typing import NamedTuple

import jax

from jaxbox._base import control, geometry, trees
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import Layout, Packed
from jaxbox._base.types import Tree
from jaxbox._base.vectors import Vector
from jaxbox._finish import newton, verdict
from jaxbox._finish.newton import Course, Leeway
from jaxbox._finish.products import HessianProducts
from jaxbox._finish.terrain import Oracle, Terrain
from jaxbox._finish.verdict import Kind
from jaxbox._finish.whole import WholeHessian

_MOST_FOR_A_WHOLE_HESSIAN = 255
_MOST_TURNS, _LEAST_TURNS = 40, 6
"""The first few turns are taken whatever the budget, so that a run in short pieces still ends."""
_SHARE_OF_ROUNDING = 1e-4
"""With the whole Hessian a further step costs one gradient, so the finish asks for more digits."""
_BLUR = 30
"""The Newton steps that may be left to a singular minimum."""


def has_whole_hessian(layout: Layout) -> bool:
    return 0 < layout.size <= _MOST_FOR_A_WHOLE_HESSIAN


class Start(NamedTuple):
    x: Packed
    box: Box
    origin: Packed
    longest: Packed
    budget: jax.Array
    """The gradients and products after which no further turn begins."""
    may_move: Tree = None
    noise: Tree = None
    """This and the last are as in `Leeway`. Under constraints neither is needed."""


class Conclusion(NamedTuple):
    x: Packed
    kind: jax.Array
    marks: Packed
    blur: Packed
    """How far each variable may be from its place at the minimum."""
    cost: jax.Array


def concluded(
    terrain: Terrain, x: Vector, leeway: Leeway, is_whole: bool, budget: jax.Array
) -> tuple[Course, jax.Array, Vector]:
    """The end of the course from `x`, its `Kind`, and the marks."""
    model = (WholeHessian if is_whole else HessianProducts).blank(x, terrain, budget)
    chart = terrain.oracle.chart

    def may_go_on(course: Course) -> jax.Array:
        is_paid = (course.cost < budget) | (course.turns < _LEAST_TURNS)
        is_paid &= course.turns < _MOST_TURNS
        return is_paid & ~chart.is_left(course.spot, course.met_non_finite) if chart else is_paid

    def one_round(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        course, _, _, share = carry
        has_ended = lambda course: course.seems_done | course.is_stuck
        turn = lambda course: newton.turn(course, terrain, leeway, share)
        course = control.while_loop(lambda c: may_go_on(c) & ~has_ended(c), turn, course)
        step = abs(course.newton.step) / course.lengths
        marks = step > newton.SHORT * step.max()
        unexamined = (
            course,
            control.first_that_holds(Kind.UNFINISHED, (course.met_jump, Kind.KINK)),
            chart.marks(course.spot, marks, course.newton.step) if chart else marks,
        )
        examine = lambda found: verdict.examined(found[0], terrain, leeway)
        return *control.when(has_ended(course), examine, unexamined), 0 * share

    share = xp.asarray(_SHARE_OF_ROUNDING if is_whole else 1, x.blocks[0].dtype)
    first = (
        newton.first_course(x, model, leeway, chart and chart.centre),
        xp.int32(Kind.UNFINISHED),
        x != x,
        share,
    )
    goes_on = lambda carry: (carry[1] == Kind.UNFINISHED) & may_go_on(carry[0])
    return control.while_loop(goes_on, one_round, first)[:3]


def blur_of(course: Course, terrain: Terrain) -> Vector:
    level = course.level(terrain.users_eps) + terrain.users_tiny
    blur = _BLUR * abs(course.newton.step) + (xp.sqrt(level) / course.model.roots).finite()
    return blur + 4 * terrain.eps * course.longest


@jax.numpy_dtype_promotion("standard")
def finished(
    layout: Layout,
    is_whole: bool,
    is_wide: bool,
    has_values: bool,
    oracle: Oracle,
    start: Start,
    *,
    is_given: bool,
) -> Conclusion:
    """`is_given` says that the gradient is the user's own, and so may be wrong."""
    terrain = Terrain.of(oracle, layout, start.box, is_wide, has_values)
    x, origin, longest = map(terrain.vector, (start.x, start.origin, start.longest))
    noise = start.noise.astype(x.blocks[0].dtype)
    leeway = Leeway(origin, longest, Vector.of(start.may_move), noise)
    course, kind, marks = concluded(terrain, x, leeway, is_whole, start.budget)
    if is_given and has_values:
        course, kind = verdict.checked_by_values(course, kind, terrain)
    narrow = lambda vector: layout.rounded(trees.cast(vector.tree, layout.dtype))
    end = geometry.clip(narrow(course.spot.x), start.box)
    return Conclusion(end, kind, marks.tree, narrow(blur_of(course, terrain)), course.cost)
