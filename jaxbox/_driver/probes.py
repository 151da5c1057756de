"""Whether the best point is stationary, judged without units from gradients near it.

Move each variable by its rounding, and see how much each slope changes. If no slope is much larger
than that, the point solves a problem within rounding of the user's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver.state import Run, Setting


class Stage(NamedTuple):
    """One gradient of a check."""

    rung: Any = 0
    """0 for a move within rounding. Else a longer one, whose second difference shows roughness."""
    multiple: Any = 1
    """Of that move: 0 repeats the point, to see noise, and 2 completes a second difference."""
    near_zero: Any = False
    """Whether it moves, and speaks for, only the variables that have shrunk to nearly nothing."""


_PLAIN, _REPEAT, _NEAR_ZERO = Stage(), Stage(multiple=0), Stage(near_zero=True)
_FINE = (_PLAIN, _REPEAT, _NEAR_ZERO, _PLAIN, _PLAIN, _NEAR_ZERO)
_ROUGH = [Stage(rung, multiple) for rung in (1, 2, 3) for multiple in (1, 2)]
_STAGES = (_PLAIN, *_FINE, *_ROUGH, *(Stage(3, multiple, True) for multiple in (1, 2)))

# Stages count from 1. Three inward ones follow, which tell a maximum or a plateau.
FIRST, REPEAT, ROUGH, INWARD = 1, 2, 1 + len(_FINE), len(_STAGES)
END = INWARD + 3
HOPELESS = 1e3
"""An excess that no further random move will mend."""

# Moves are shares of a variable's size, some by the bytes of its dtype.
_FINEST_MOVE = 1e-12
_SHARE_OF_PEAK = 0.01
_ALLOWANCE = 10.0
_ROUGH_MOVES = {4: (0, 4e-6, 1e-5, 3e-5), 8: (0, 1e-9, 1e-7, 1e-5)}
_NOISY_MOVE, _NOISY_ALLOWANCE = {4: 1e-3, 8: 1e-7}, 1 / 30
_INWARD_MOVE, _RETREAT = 1e-3, 0.75


def _allowance(run: Run) -> float:
    """How many times its resolution a slope may be.

    Among many variables, some slope hardly answers to any of three random moves.
    """
    return _ALLOWANCE * max(optax.tree.size(run.best.x) / 10, 1) ** 0.25


def _finest(eps: Any) -> Any:
    """Eight roundings, but in half precision just enough to move."""
    return np.clip(8 * eps, _FINEST_MOVE, np.maximum(1.5 * eps, 1e-6)).astype(eps.dtype)


def finest_moves(layout: Layout) -> Packed:
    """As shares of each variable's size."""
    return jax.tree.map(_finest, layout.eps)


def finest_move(layout: Layout) -> float:
    return float(_finest(jnp.finfo(layout.dtype).eps))


def noisy_move(layout: Layout) -> float:
    return _NOISY_MOVE[layout.dtype.itemsize]


def _peaks(peak: Packed, setting: Setting) -> Packed:
    if setting.scale is None:
        return peak
    return jax.tree.map(lambda peak, scale: jnp.where(scale > 0, scale, peak), peak, setting.scale)


def sizes(x: Packed, peak: Packed, setting: Setting) -> Packed:
    """A variable at zero is measured against how large it has been."""
    size = lambda x, peak: geometry.at_least(jnp.abs(x), _SHARE_OF_PEAK * peak)
    return jax.tree.map(size, x, _peaks(peak, setting))


def _pick(options: Any, index: jax.Array, dtype: Any) -> jax.Array:
    """Indexing would be a gather under `vmap`."""
    return lax.select_n(index, *np.asarray(options, dtype))


def _look_up(column: tuple[int, ...], number: jax.Array) -> jax.Array:
    """A table of numbers below 4, kept in the bits of one integer."""
    table = sum(entry << 2 * row for row, entry in enumerate(column))
    return (table >> 2 * jnp.minimum(number, len(column) - 1)) & 3


def stage_of(run: Run, number: jax.Array | None = None) -> Stage:
    """Under noise every second stage repeats the point, and the others move every variable."""
    number = run.check.stage if number is None else number
    rung, multiple, near_zero = (_look_up(column, number) for column in zip(*_STAGES, strict=True))
    multiple = jnp.where(run.noisy, number & 1, multiple)
    return Stage(rung, multiple, (near_zero > 0) & ~run.noisy)


def _has_shrunk(run: Run, setting: Setting) -> Packed:
    """The variables near zero whose slopes the check does not yet allow."""
    x, gradient, *_ = run.best
    return jax.tree.map(
        lambda x, size, slope, resolution: (
            (jnp.abs(x) < size) & (slope > _allowance(run) * resolution)
        ),
        x,
        sizes(x, run.gains.peak, setting),
        _slopes(run, gradient, setting),
        run.check.resolution,
    )


def _moves(run: Run, setting: Setting) -> Packed:
    """Those of the stages before INWARD. Variables that a bound holds stay on it."""
    (x, gradient, *_), stage, layout = run.best, stage_of(run), setting.layout
    share = _pick(_ROUGH_MOVES[layout.dtype.itemsize], stage.rung, layout.dtype)
    share = jnp.where(run.noisy, noisy_move(layout), share)
    seed = run.num_steps - stage.multiple

    def on_block(
        x: Any, size: Any, shrunk: Any, finest: Any, room: Any, low: Any, high: Any
    ) -> Any:
        size = jnp.where(run.noisy | (stage.near_zero & shrunk), size, jnp.abs(x))
        move = trees.scatter(x, seed + x.size) * size * jnp.maximum(finest, share)
        fits = lambda move: (x + 2 * move >= low) & (x + 2 * move <= high)
        move = jnp.where(fits(move), move, -move)
        moves = (room > 0) & (shrunk | ~stage.near_zero) & (fits(move) | (stage.rung == 0))
        return jnp.where(moves, stage.multiple.astype(x.dtype) * move, 0)

    room = geometry.room(gradient, x, setting.box)
    inputs = (sizes(x, run.gains.peak, setting), _has_shrunk(run, setting), finest_moves(layout))
    return jax.tree.map(on_block, x, *inputs, room, *setting.box)


def point(run: Run, setting: Setting) -> Packed:
    """Where the current stage takes its gradient."""
    moves = trees.select(run.check.stage >= INWARD, run.check.scratch, _moves(run, setting))
    return geometry.land(run.best.x, moves, setting.box, setting.layout)


def _slopes(run: Run, gradient: Packed, setting: Setting) -> Packed:
    """|g|, or zero where a bound is within rounding downhill."""

    on_block = lambda g, room, x, finest: jnp.where(room <= finest * jnp.abs(x), 0, jnp.abs(g))
    room = geometry.room(gradient, run.best.x, setting.box)
    return jax.tree.map(on_block, gradient, room, run.best.x, finest_moves(setting.layout))


def observed(run: Run, gradient: Packed, setting: Setting) -> Run:
    """Takes in the gradient of the current stage. An inward one says nothing of the resolution."""
    stage, is_first = stage_of(run), run.check.stage == FIRST
    far = jnp.finfo(setting.layout.dtype).max  # Twice this is infinite, and so tells nothing.

    def on_block(
        new: Any, old: Any, new_slope: Any, shrunk: Any, resolution: Any, scratch: Any
    ) -> Any:
        resolution, scratch = (jnp.where(is_first, 0, block) for block in (resolution, scratch))
        seen = jnp.abs(jnp.where(stage.multiple == 2, new - old - 2 * scratch, new - old))
        tells = stage.multiple == jnp.where(stage.rung == 0, 1, 2)
        tells &= (shrunk | ~stage.near_zero) & (seen < jnp.inf) & (run.check.stage < INWARD)
        # Under noise the scratch keeps each slope's largest reading.
        largest = jnp.where(stage.multiple == 0, jnp.maximum(scratch, new_slope), scratch)
        resolution = jnp.where(tells, jnp.maximum(resolution, seen), resolution)
        return resolution, jnp.where(
            run.noisy, largest, jnp.where(abs(new) < jnp.inf, new - old, far)
        )

    slopes, shrunk = _slopes(run, gradient, setting), _has_shrunk(run, setting)
    inputs = (gradient, run.best.gradient, slopes, shrunk, run.check.resolution, run.check.scratch)
    resolution, scratch = trees.unzip(jax.tree.map(on_block, *inputs), gradient)
    if setting.gradient_error is not None:
        known = lambda seen, error: jnp.maximum(seen, error / _allowance(run))
        resolution = jax.tree.map(known, resolution, setting.gradient_error)
    return run._replace(check=run.check._replace(resolution=resolution, scratch=scratch))


def with_noise_seen(run: Run, gradient: Packed, value: jax.Array) -> Run:
    """A repeat that differs shows noise that no key announced."""
    differs = lambda new, old: (run.check.stage == REPEAT) & (new != old) & ~jnp.isnan(new)
    in_value = differs(value, run.best.objective)
    in_gradient = (
        trees.max_abs(
            jax.tree.map(lambda *g: differs(*g).astype(value.dtype), gradient, run.best.gradient)
        )
        > 0
    )
    ceiling = jnp.where(in_value, jnp.finfo(value.dtype).max, run.ceiling)
    return run._replace(noisy=run.noisy | in_value | in_gradient, ceiling=ceiling)


def following(run: Run, has_shrunk: jax.Array, setting: Setting) -> jax.Array:
    """The next stage that can tell anything."""
    number = run.check.stage + 1
    needless = (number == REPEAT) & ~run.noisy & (not setting.may_hide_noise)
    number = jnp.where(needless, number + 1, number)
    needless = stage_of(run, number).near_zero & ~has_shrunk
    return jnp.where(needless, jnp.where(number > ROUGH, INWARD, number + 1), number)


def excess(run: Run, setting: Setting) -> tuple[jax.Array, jax.Array]:
    """The largest ratio of a slope to what the check allows, at most 1 at a stationary point; and
    whether a variable near zero is among those in excess.
    """
    allowance = jnp.where(run.noisy, _NOISY_ALLOWANCE, _allowance(run)).astype(setting.layout.dtype)

    def on_block(slope: jax.Array, resolution: jax.Array, largest: jax.Array) -> jax.Array:
        slope = jnp.where(run.noisy, jnp.maximum(slope, largest), slope)
        ratio = jnp.where(slope == 0, 0, slope / (allowance * resolution))
        return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)

    slopes = _slopes(run, run.best.gradient, setting)
    ratios = jax.tree.map(on_block, slopes, run.check.resolution, run.check.scratch)
    most, shrunk = trees.totals([], [ratios, _has_shrunk(run, setting)], dtype=setting.layout.dtype)
    return most, shrunk > 0


def _retreats(run: Run, x: Packed, gradient: Packed, setting: Setting) -> Packed:
    """Towards zero, since functions saturate far from it.

    They are for the variables that have no effect at `x`, or a steady slope that was too faint to
    move them.
    """

    def on_block(x: Any, g: Any, resolution: Any, home: Any) -> jax.Array:
        is_steady = jnp.abs(g) >= HOPELESS * _allowance(run) * resolution
        return jnp.where(is_steady & (jnp.sign(g) * (home - x) <= 0), _RETREAT * (home - x), 0)

    home = geometry.clip(optax.tree.zeros_like(x), setting.box)
    return jax.tree.map(on_block, x, gradient, run.check.resolution, home)


def inward_moves(run: Run, setting: Setting) -> Packed:
    """For the variables that may sit on a plateau, or on a maximum: without slope, on a bound or
    exactly so.
    """

    def on_block(
        x: Any, g: Any, resolution: Any, peak: Any, finest: Any, low: Any, high: Any
    ) -> Any:
        size = jnp.where(peak > 0, jnp.minimum(peak, high - low), jnp.minimum(high - low, 1))
        on_bound = jnp.minimum(x - low, high - x) <= finest * size
        doubtful = (g == 0) | (on_bound & (jnp.abs(g) <= _allowance(run) * resolution))
        move = size * jnp.maximum(_INWARD_MOVE, finest)
        return jnp.where(doubtful, jnp.where(x - low <= high - x, move, -move), 0)

    x, gradient, *_ = run.best
    inputs = (run.check.resolution, _peaks(run.gains.peak, setting), finest_moves(setting.layout))
    longer = lambda move, retreat: jnp.where(abs(retreat) > abs(move), retreat, move)
    moves = jax.tree.map(on_block, x, gradient, *inputs, *setting.box)
    return jax.tree.map(longer, moves, _retreats(run, x, gradient, setting))


def passed_if(condition: jax.Array, gradient: Packed, run: Run) -> Run:
    """As if a check had allowed just these slopes."""
    resolution = trees.finite_part(trees.absolute(gradient))
    passed = run.check._replace(resolution=resolution, passed=jnp.bool(True))
    return run._replace(check=trees.select(condition, passed, run.check))


def with_moves_if(condition: jax.Array, moves: Packed, run: Run) -> Run:
    scratch = trees.select(condition, moves, run.check.scratch)
    return run._replace(check=run.check._replace(scratch=scratch))


def after_inward(
    run: Run, x: Packed, gradient: Packed, setting: Setting
) -> tuple[jax.Array, Packed]:
    """Whether the move to `x` leads downhill, and the part that does; or else a move that may."""

    def slope(move: jax.Array, g: jax.Array, resolution: jax.Array) -> jax.Array:
        return jnp.where(move == 0, 0, move * g + _allowance(run) * jnp.abs(move) * resolution)

    moves = run.check.scratch
    slopes = jax.tree.map(slope, moves, gradient, run.check.resolution)
    (total,) = trees.totals([slopes], dtype=trees.working_dtype(moves))

    def following(move: jax.Array, slope: jax.Array, retreat: jax.Array) -> jax.Array:
        goes_further = (move != 0) & (retreat != 0) & ~(total < 0)
        return jnp.where(slope < 0, move, jnp.where(goes_further, move + retreat, 0))

    return total < 0, jax.tree.map(following, moves, slopes, _retreats(run, x, gradient, setting))
