"""The finish as a whole: Newton's steps and then the verdict, in float64 where that is possible."""

from typing import Any, NamedTuple

import jax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.vectors import Vector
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
    may_move: Packed
    noise: jax.Array
    budget: jax.Array
    """The gradients and products after which no further turn begins."""


class Conclusion(NamedTuple):
    x: Packed
    kind: jax.Array
    marks: Packed
    blur: Packed
    """How far each variable may be from its place at the minimum."""
    cost: jax.Array


@jax.numpy_dtype_promotion("standard")
def finished(
    layout: Layout, is_whole: bool, is_wide: bool, has_values: bool, oracle: Oracle, start: Start
) -> Conclusion:
    terrain = Terrain.of(oracle, layout, start.box, is_wide, has_values)
    x, origin, longest = map(terrain.vector, (start.x, start.origin, start.longest))
    dtype = x.blocks[0].dtype
    leeway = Leeway(origin, longest, Vector.of(start.may_move), start.noise.astype(dtype))
    model = (WholeHessian if is_whole else HessianProducts).blank(x, terrain, start.budget)

    def may_go_on(course: Course) -> jax.Array:
        is_paid = (course.cost < start.budget) | (course.turns < _LEAST_TURNS)
        return is_paid & (course.turns < _MOST_TURNS)

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        course, _, _, share = carry
        has_ended = lambda course: course.seems_done | course.is_stuck
        turn = lambda course: newton.turn(course, terrain, leeway, share)
        course = control.while_loop(lambda c: may_go_on(c) & ~has_ended(c), turn, course)
        step = abs(course.newton.step) / course.lengths
        unexamined = (
            course,
            control.first_that_holds(Kind.UNFINISHED, (course.met_jump, Kind.KINK)),
            step > newton.SHORT * step.max(),
        )
        examine = lambda found: verdict.examined(found[0], terrain, leeway)
        return *control.when(has_ended(course), examine, unexamined), 0 * share

    share = xp.asarray(_SHARE_OF_ROUNDING if is_whole else 1, dtype)
    first = newton.first_course(x, model, leeway), xp.int32(Kind.UNFINISHED), x != x, share
    goes_on = lambda carry: (carry[1] == Kind.UNFINISHED) & may_go_on(carry[0])
    course, kind, marks, _ = control.while_loop(goes_on, one_round, first)
    level = course.level(terrain.users_eps) + terrain.users_tiny
    blur = _BLUR * abs(course.newton.step) + (xp.sqrt(level) / course.model.roots).finite()
    blur += 4 * terrain.eps * course.longest
    narrow = lambda vector: layout.rounded(trees.cast(vector.tree, layout.dtype))
    end = geometry.clip(narrow(course.spot.x), start.box)
    return Conclusion(end, kind, marks.tree, narrow(blur), course.cost)
