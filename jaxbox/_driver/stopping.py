"""How a run ends. Every status is decided here.

A run that meets `tol` ends at once. One that stops gaining has its best point checked (see
`probes`). It ends if that is stationary, or if it is not and the method is getting nowhere.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import control, trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver import gains, probes, values
from jaxbox._driver.gains import Outcome
from jaxbox._driver.probes import END, FIRST, INWARD, REPEAT, ROUGH
from jaxbox._driver.reading import Reading
from jaxbox._driver.result import Status
from jaxbox._driver.state import RUNNING, Run, Sample, Setting
from jaxbox._driver.survey import Survey

_THRESHOLD_BY_BYTES, _HALF_PRECISION_THRESHOLD = {8: 1e-7, 4: 1e-4}, 1e-2

# These count steps. A method that accumulates gradients, or warms up, stands still for a while.
_MOST_LOST, _LONGEST_STILLNESS = 30, 300
_PATIENCE, _PATIENCE_WITH_TOL, _LEAST_PATIENCE = 20, 30, 3
_SHORT_STEPS, _REST = 2, 10

_LEAST_MOTION = 100.0
"""In finest moves. A method that fails two checks and moves no more than this is stuck."""
_DEEP = 1e-12
_MOST_ESCAPES, _MOST_FAILURES = 8, 2
_RUNAWAY = 1e15


def _first_that_holds(otherwise: Any, *cases: tuple[jax.Array, int]) -> jax.Array:
    choice = otherwise
    for holds, meaning in reversed(cases):
        choice = jnp.where(holds, int(meaning), choice)
    return choice.astype(jnp.int32)


def threshold(tol: Any, retreats: bool, layout: Layout) -> jax.Array:
    """The criticality that suffices. By default none does for a method that can reach rounding."""
    if tol is None:
        size = min(dtype.itemsize for dtype in layout.dtypes)
        tol = 0.0 if retreats else _THRESHOLD_BY_BYTES.get(size, _HALF_PRECISION_THRESHOLD)
    return trees.cast(tol, layout.dtype)


def _has_stopped(run: Run) -> jax.Array:
    is_idle = run.idleness >= _MOST_LOST * gains.IDLE_WEIGHT
    return is_idle | (run.gains.still_steps >= _LONGEST_STILLNESS)


def _has_waited(run: Run, least: int) -> jax.Array:
    """A long run is ill-conditioned, and may need as long again to find its next gain."""
    return run.gains.quiet_steps >= jnp.maximum(least, run.num_steps >> 2)


def _is_out_of_patience(run: Run, setting: Setting) -> jax.Array:
    """Under noise gains come late, so the run goes on for as long as its steps are not short."""
    waited = _has_waited(run, _PATIENCE if setting.automatic else _PATIENCE_WITH_TOL)
    return waited & (~run.noisy | (run.gains.short_steps >= _SHORT_STEPS))


def _has_settled(run: Run, outcome: Outcome, setting: Setting) -> jax.Array:
    """Whether steps have shrunk to the precision, as in float32 they may before the end."""
    is_precise = probes.finest_move(setting.layout) <= _DEEP
    deep = is_precise | ((outcome.stride.length > 0) & (outcome.stride.share <= _DEEP))
    spent = (deep | _has_waited(run, _LEAST_PATIENCE)) & (run.gains.failures == 0)
    level = outcome.accepted & (outcome.sample.criticality == 0)
    return (level | (spent & (run.gains.short_steps >= _SHORT_STEPS))) & (run.gains.rest == 0)


def _is_vouched_for(run: Run, found: Survey, outcome: Outcome) -> jax.Array:
    """A point without slope may be a maximum, which only a check can tell."""
    is_best = outcome.accepted & ~values.is_above_best(run, outcome.sample.objective)
    return is_best & outcome.assured & (found.level == 0)


def _meets_tol(run: Run, found: Survey, outcome: Outcome, setting: Setting) -> jax.Array:
    meets = outcome.accepted & (found.criticality <= setting.tol)
    if outcome.verdict is None:
        return meets
    meets &= ~values.is_above_best(run, outcome.sample.objective)
    if setting.automatic:
        # With every variable pressed on a bound there is nothing to check, unless that was luck.
        return meets & (found.level == 0) & ~run.noisy & (not setting.may_hide_noise)
    # χ can be small merely because a bound is near. A method that can land then gets one more try.
    may_land = (found.pull > 1) & ~run.is_new
    return values.holds_a_success(run, setting) | (meets & ~may_land)


def _checking_if(due: jax.Array, run: Run) -> Run:
    stage = jnp.where(due & (run.status == RUNNING), FIRST, 0).astype(jnp.int32)
    return run._replace(check=run.check._replace(stage=stage))


def _sent_if(condition: jax.Array, x: Packed, run: Run) -> Run:
    """Has the method set out anew from `x`."""
    next_x = trees.select(condition, x, run.next_x)
    return run._replace(next_x=next_x, insists=run.insists | condition)


def after_step(run: Run, best: Sample, found: Survey, outcome: Outcome, setting: Setting) -> Run:
    """`run` with its new best point, and either a status, a check to begin, or neither."""
    retreats = outcome.verdict is not None
    status = _first_that_holds(
        RUNNING,
        (_meets_tol(run, found, outcome, setting), Status.SUCCESS),
        ((found.next_motion == jnp.inf) & ~run.is_new, Status.UNBOUNDED),
        (~outcome.defined & (run.is_new | (not retreats)), Status.NON_FINITE),
    )
    if setting.automatic and outcome.assured is not False:
        vouched = _is_vouched_for(run, found, outcome)
        status = jnp.where(vouched, Status.SUCCESS.value, status)
        run = probes.passed_if(vouched, outcome.sample.gradient, run)
    was_sent, run = run.insists, gains.counted(run, found, outcome, setting)
    run = run._replace(best=best, status=status, insists=jnp.bool(False))
    run = run._replace(values=values.after(run, outcome.sample.objective, outcome.accepted))
    due = _has_stopped(run) | _is_out_of_patience(run, setting)
    if not retreats:
        return _checking_if(due, run)
    if setting.automatic:
        due |= _has_settled(run, outcome, setting)

    # A method that comes to rest above a trial that it turned down is sent back there.
    at_rest = due | (outcome.accepted & (found.criticality <= setting.tol))
    returns = control.once(at_rest & values.is_above_best(run, run.values.level) & ~was_sent)
    return _checking_if(due & ~returns, _sent_if(returns, best.x, run))


def _stands_still(run: Run) -> jax.Array:
    return (run.gains.motion <= _LEAST_MOTION) & ~run.noisy


def _is_far_along_an_asymptote(run: Run) -> jax.Array:
    """The method keeps moving, yet no move by a variable's whole size could change the value."""
    is_level = values.cannot_feel(run.values.level, run.gains.record)
    return is_level & (run.gains.failures > 0) & ~run.noisy & ~_stands_still(run)


def _is_stationary(run: Run, excess: jax.Array) -> jax.Array:
    return (excess <= 1) | _is_far_along_an_asymptote(run)


def _is_last_chance(run: Run, retreats: bool) -> jax.Array:
    # Only values can show that a method which still moves is getting nowhere.
    wanders = (run.gains.failures >= _MOST_FAILURES) & jnp.isfinite(run.values.level) & ~run.noisy
    is_stuck = (run.gains.failures > 0) & _stands_still(run)
    return _has_stopped(run) | ((wanders | is_stuck) & retreats)


def _needs_more_probes(
    run: Run,
    following: jax.Array,
    excess: jax.Array,
    has_shrunk: jax.Array,
    last_chance: jax.Array,
    setting: Setting,
) -> jax.Array:
    """Whether the `following` stage may change the verdict."""
    # Roughness is looked for only where it may be what holds the run up.
    travels = run.gains.motion * probes.finest_move(setting.layout) > gains.TRAVEL
    may_be_rough = last_chance | (_is_out_of_patience(run, setting) & ~travels)
    hopeless = (excess > probes.HOPELESS) & ~has_shrunk & ~may_be_rough
    decided = ((excess <= 1) | hopeless) & ~run.noisy & (following != REPEAT)
    last = jnp.where(may_be_rough & ~run.noisy, INWARD, ROUGH)
    return control.once(~decided & (following < last))


def _concluded(
    run: Run, passed: jax.Array, failed: jax.Array, stuck: jax.Array, setting: Setting
) -> Run:
    status = _first_that_holds(
        RUNNING,
        (passed, Status.SUCCESS if setting.automatic else Status.STALLED),
        (failed & stuck & run.met_non_finite, Status.NON_FINITE),
        (failed & stuck, Status.STALLED),
    )
    counts = run.gains._replace(
        quiet_steps=jnp.where(failed, 0, run.gains.quiet_steps),
        motion=jnp.where(failed, 0, run.gains.motion),
        failures=run.gains.failures + failed.astype(jnp.int32),
        rest=jnp.where(failed, _REST, run.gains.rest),
    )
    check = run.check._replace(stage=jnp.where(passed | failed, 0, run.check.stage), passed=passed)
    return run._replace(status=status, check=check, gains=counts)


def _is_misled(run: Run, excess: jax.Array, last_chance: jax.Array) -> jax.Array:
    """A method that stands still on a plain slope is held there by what it has learnt."""
    return (excess > probes.HOPELESS) & (last_chance | _stands_still(run)) & ~run.gains.restarted


def _restarted_if(condition: jax.Array, run: Run) -> Run:
    counts = run.gains._replace(restarted=run.gains.restarted | condition)
    return _sent_if(condition, run.best.x, run._replace(gains=counts))


def _with_inward_stages(
    run: Run, old: Run, probe: Reading, may_begin: jax.Array, setting: Setting
) -> tuple[Run, jax.Array]:
    """Sends the method down any way that the probe found. Says whether to look (further) inward."""
    was_inward = old.check.stage >= INWARD
    downhill, remaining = probes.after_inward(old, probe.x, probe.gradient, setting)
    escapes = was_inward & downhill & ~values.hints(run, probe.value, setting).too_high
    moves = trees.select(was_inward, remaining, probes.inward_moves(run, setting))
    may_look = may_begin & ~run.noisy & (run.gains.escapes < _MOST_ESCAPES)
    looks = may_look & ~escapes & (old.check.stage + 1 < END) & (trees.max_abs(moves) > 0)
    escapes, looks = control.once((escapes, looks))

    stage = jnp.where(looks, jnp.maximum(old.check.stage + 1, INWARD), run.check.stage)
    run = probes.with_moves_if(looks, moves, run._replace(check=run.check._replace(stage=stage)))
    counts = run.gains._replace(escapes=run.gains.escapes + escapes.astype(jnp.int32))
    lower = geometry.land(run.best.x, moves, setting.box, setting.layout)
    return _sent_if(escapes, lower, run._replace(gains=counts)), looks


def after_probe(old: Run, probe: Reading, retreats: bool, setting: Setting) -> Run:
    """The run after one stage of a check."""
    # A slope that changes only across a jump in the value says nothing of the rounding.
    jumps = values.is_across_a_cliff(old, probe)
    seen = jax.tree.map(lambda g: jnp.where(jumps, jnp.nan, g), probe.gradient)
    run, last_chance = probes.observed(old, seen, setting), _is_last_chance(old, retreats)
    excess, has_shrunk = probes.excess(run, setting)
    stage = probes.following(run, has_shrunk, setting)
    goes_on = _needs_more_probes(run, stage, excess, has_shrunk, last_chance, setting)
    stationary = _is_stationary(run, excess)
    misled = _is_misled(run, excess, last_chance) & ~stationary & retreats
    if setting.may_hide_noise:
        run = probes.with_noise_seen(run, probe.gradient, probe.value)
    run = run._replace(check=run.check._replace(stage=stage))
    if setting.automatic:
        run, looks = _with_inward_stages(run, old, probe, (stationary | misled) & ~goes_on, setting)
        goes_on |= looks
    run = _restarted_if(misled & ~goes_on & ~run.insists, run)

    # Either voids the check, and gives the method a fresh start.
    void = run.insists | (run.noisy & ~old.noisy)
    run = run._replace(idleness=jnp.where(void, 0, run.idleness))
    passed, failed = control.once((~goes_on & stationary & ~void, (~goes_on & ~stationary) | void))
    return _concluded(run, passed, failed, last_chance & ~void, setting)


def stopped_if(asked: jax.Array, run: Run) -> Run:
    return run._replace(
        status=jnp.where(asked & (run.status == RUNNING), Status.STOPPED.value, run.status)
    )


def was_stopped(run: Run) -> jax.Array:
    return run.status == Status.STOPPED.value


def is_sound(status: jax.Array) -> jax.Array:
    """Whether a run that ended so has at least been on its way to a solution."""
    hopeless = (Status.NON_FINITE, Status.INVALID_BOUNDS, Status.UNBOUNDED)
    return trees.every([status != code.value for code in hopeless])


def last_step(run: Run, max_steps: jax.Array, can_run: jax.Array) -> jax.Array:
    budget, taken = jnp.where(can_run, jnp.maximum(max_steps, 0), 0), jnp.maximum(run.num_steps, 0)
    return taken + jnp.minimum(budget, jnp.iinfo(jnp.int32).max - 1 - taken)


def goes_on(run: Run, last_step: jax.Array) -> jax.Array:
    return (run.status == RUNNING) & ((run.num_steps < last_step) | run.is_new)


def _needs_no_check(run: Run, retreats: bool, setting: Setting) -> jax.Array:
    return (run.best.criticality <= setting.tol) & (not (setting.automatic and retreats))


def reopened(run: Run, retreats: bool, setting: Setting) -> Run:
    """A run to be resumed. It stays finished only if its best point is still a success."""
    still_stationary = run.check.passed & _is_stationary(run, probes.excess(run, setting)[0])
    holds = _needs_no_check(run, retreats, setting) | (still_stationary & setting.automatic)
    done = holds & (run.status == Status.SUCCESS.value)
    sets_out_again = (run.status != RUNNING) & ~done
    afresh = lambda count: jnp.where(sets_out_again, 0, count)
    return run._replace(
        idleness=afresh(run.idleness),
        gains=run.gains._replace(
            failures=afresh(run.gains.failures),
            restarted=run.gains.restarted & ~sets_out_again,
            still_steps=afresh(run.gains.still_steps),
            quiet_steps=afresh(run.gains.quiet_steps),
        ),
        check=run.check._replace(passed=done & still_stationary),
        status=jnp.where(done, run.status, RUNNING),
    )


def _ran_away(run: Run, x0: Packed, box: Box) -> jax.Array:
    value = run.best.objective
    sizes = [jax.tree.map(jnp.abs, x) for x in (run.best.x, x0)]
    size, first_size = trees.totals([], sizes, dtype=value.dtype)
    huge = (size / _RUNAWAY > jnp.maximum(first_size, 1)) | (value < -(_RUNAWAY**2))
    is_finite = trees.every(jax.tree.map(jnp.isfinite, box))
    return huge & (run.best.draw > 0) & ~is_finite & ~run.check.passed


def final_status(
    run: Run,
    x0: Packed,
    retreats: bool,
    setting: Setting,
    *,
    valid: Any = True,
    defined: Any = True,
) -> jax.Array:
    """`valid` speaks of the box, and `defined` of the start and the last value."""
    # A start at which the value is undefined may have any gradient.
    meets_tol = _needs_no_check(run, retreats, setting) & (run.status != Status.NON_FINITE.value)
    return _first_that_holds(
        run.status,
        (jnp.logical_not(valid), Status.INVALID_BOUNDS),
        (jnp.logical_not(defined), Status.NON_FINITE),
        (meets_tol | (run.status == Status.SUCCESS.value), Status.SUCCESS),
        (_ran_away(run, x0, setting.box), Status.UNBOUNDED),
        (run.status == RUNNING, Status.MAX_STEPS),
    )
