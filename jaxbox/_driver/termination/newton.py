"""The Newton test of the best point, one gradient at a time. `docs/stopping.md` has the rule."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._driver.reading import Trial
from jaxbox._driver.run import Run, Sample, Setting
from jaxbox._driver.termination import check, dense, differences, krylov, polish, scales, verdict
from jaxbox._driver.termination.differences import Grid, Model, Site
from jaxbox._driver.termination.scales import MUCH, TRAVEL
from jaxbox._driver.termination.state import (
    BEGIN,
    CHECK,
    ESCAPE,
    IDLE,
    LAND,
    MOST_FOR_A_WHOLE_HESSIAN,
    NEWTON,
    PROBE,
    REPEAT,
    Test,
)

_TRIALS, _CUT = 4, 0.25
_MOST_WITH_A_TOL = 12
"""The variables up to which the Hessian is whole when the test only words the message."""


def forms(run: Run, setting: Setting) -> tuple[ModuleType, ...]:
    """Those that a test may take. If there are two, the count of free variables decides."""
    most = MOST_FOR_A_WHOLE_HESSIAN if setting.automatic else _MOST_WITH_A_TOL
    if 0 < (size := trees.size(run.next_x)) <= most:
        return (dense,)
    may_gather = size and setting.automatic and not setting.layout.may_be_split
    return (dense, krylov) if may_gather else (krylov,)


def first_limit_and_cost(run: Run, setting: Setting) -> tuple[float, int]:
    """Newton steps double the digits, so where they cost one gradient each the test comes early."""
    spacing = float(scales.relative_spacing(setting.layout))
    if krylov in forms(run, setting):
        return spacing / MUCH**2, 0
    return min(spacing, TRAVEL / 10), trees.size(run.next_x)


def point(run: Run, setting: Setting) -> Packed:
    return geometry.land(run.best.x, trees.finite_part(run.test.move), setting.box, setting.layout)


def _probed(
    run: Run, trial: Trial, site: Site, setting: Setting
) -> tuple[Test, Model, Any, Packed]:
    """Takes in any probe. Also gives the model, whether it wants another probe, and that probe."""
    test, best, options = run.test, run.best, forms(run, setting)
    step = jax.tree.map(jnp.subtract, trial.sample.x, best.x)
    change = trees.finite_part(jax.tree.map(jnp.subtract, trial.shown_gradient, best.gradient))
    if setting.automatic:
        test = test._replace(check=check.learn(test, step, change, site))

    def by(form: ModuleType) -> tuple[Any, ...]:
        learnt = trees.select(test.phase == PROBE, form.learn(test, step, change, site), test)
        return form.solved(learnt, site), *form.next_probe(learnt, site)

    is_whole: Any = options == (dense,)
    if len(options) == 1:
        solved, test, probes, move = by(*options)
    else:
        begins = (test.phase == BEGIN) | (test.phase == LAND)
        choose = lambda: dense.chosen_variables(test.factor, site)
        variables = control.cond(begins, choose, lambda: test.factor.variables)
        test = test._replace(factor=test.factor._replace(variables=variables))
        is_whole = dense.covers(test.factor, site)
        solved, test, probes, move = control.cond(is_whole, lambda: by(dense), lambda: by(krylov))
    return test, differences.model_of(solved, is_whole, site, setting), probes, move


def _repeated(run: Run, again: Sample, setting: Setting) -> Run:
    """A second gradient at the best point shows noise, which the test must then withstand."""
    test, best = run.test, run.best
    is_same = lambda new, old: (test.phase != REPEAT) | (new == old) | jnp.isnan(new)
    in_value = ~is_same(again.objective, best.objective)
    in_gradient = ~trees.every(jax.tree.map(is_same, again.gradient, best.gradient))
    _, gradient = differences.free_part(again.gradient, best.x, setting.box)
    refutes = in_gradient & ~verdict.withstands_noise(verdict.excess(gradient, test))
    return run._replace(
        noisy=run.noisy | in_value | in_gradient,
        ceiling=jnp.where(in_value, jnp.finfo(run.ceiling.dtype).max, run.ceiling),
        test=test._replace(is_refuted=test.is_refuted | refutes),
    )


def _tried(run: Run, trial: Trial, grid: Grid, setting: Setting) -> tuple[Run, Any, Any]:
    """Moves to the trial if it is lower. Says whether it was, and whether it was level."""
    test = run.test
    # Along a flat direction a fall must be more than the error of the curvature explains.
    error = trees.masked(
        test.phase == ESCAPE, differences.error(differences.energy(test, grid), grid)
    )
    is_trial = (test.phase >= ESCAPE) | (not setting.retreats and test.phase == LAND)
    is_usable = is_trial & trial.is_defined & ~trial.hints.too_high
    is_lower = is_usable & ((trial.rise < -error) | (trial.hints.change < 0))
    run = run._replace(
        best=trees.select(is_lower, trial.sample, run.best),
        test=test._replace(distance=test.distance + trees.masked(is_lower, trial.distance)),
    )
    return run, is_lower, is_usable & (trial.rise <= error)


def _count(test: Test, phase: Any) -> jax.Array:
    return trees.masked(test.phase == phase, test.trials + 1)


def _next_phase(
    run: Run, site: Site, model: Model, probes: Any, is_lower: Any, setting: Setting
) -> jax.Array:
    """The first that has work to do."""
    test = run.test
    stays = ~(is_lower & (test.phase == ESCAPE))
    has_turn = lambda phase, most: (test.phase <= phase) & (_count(test, phase) < most)
    phases = [(probes & stays, PROBE)]
    if setting.automatic:
        phases.append((test.phase == PROBE, CHECK))
    if setting.may_be_noisy:
        readings = jnp.where(run.noisy & ~test.is_refuted, _TRIALS - 1, int(setting.may_hide_noise))
        phases.append((has_turn(REPEAT, readings), REPEAT))
        stays &= ~run.noisy
    if setting.automatic and not setting.retreats:
        lands = (test.phase == BEGIN) & ~differences.is_zero(polish.landing(run, site))
        phases.insert(0, (lands, LAND))
        stays &= polish.is_near(model.newton, run, site) | (run.best.criticality <= setting.tol)
    if setting.automatic:
        contracts = model.is_whole & is_lower & (model.decrement < _CUT * test.decrement)
        backtracks = ~is_lower & ~model.is_within_noise & has_turn(NEWTON, _TRIALS)
        is_done = model.is_precise | (jnp.logical_not(model.is_whole) & model.is_within_noise)
        phases.append(
            (stays & has_turn(ESCAPE, _TRIALS) & ~differences.is_zero(test.escape), ESCAPE)
        )
        phases.append((stays & ~is_done & ((test.phase < NEWTON) | contracts | backtracks), NEWTON))
    return control.first_that_holds(IDLE, *phases)


def _fraction(
    test: Test, site: Site, model: Model, phase: jax.Array, is_lower: Any, is_level: Any
) -> jax.Array:
    """A trial that is too high is cut back, and a level escape goes most of the remaining way.

    Along negative curvature the last trial is as short as the probe that found it.
    """
    escapes = phase == ESCAPE
    to_probe = 1 / (test.fraction * scales.longest(test.escape, site.spacing))
    steep = to_probe ** (1 / (_TRIALS - 1 - test.trials).astype(to_probe.dtype))
    cut = jnp.where(escapes & (model.curvature < -site.flatness), jnp.fmin(steep, _CUT), _CUT)
    first, further = jnp.where(escapes, 1 - _CUT, jnp.ones_like(test.fraction)), is_level & escapes
    later = jnp.where(further, 1 - _CUT * (1 - test.fraction), cut * test.fraction)
    return jnp.where((phase == test.phase) & ~is_lower, later, first)


def advance(run: Run, trial: Trial, setting: Setting) -> Run:
    """Takes in the trial at `point`, unless the test only begins, and sets the next."""
    old, grid = run.test, differences.grid_of(run, setting)
    is_lower, is_level = jnp.bool(False), False
    if setting.may_be_noisy:
        run = _repeated(run, trial.sample, setting)
    if setting.automatic:
        run, is_lower, is_level = _tried(run, trial, grid, setting)
    site = differences.site_of(run.best, run.test, grid, setting)
    test, model, probes, move = _probed(run, trial, site, setting)

    phase = _next_phase(run._replace(test=test), site, model, probes, is_lower, setting)
    if setting.automatic:
        test = test._replace(fraction=_fraction(test, site, model, phase, is_lower, is_level))
        whole = trees.select(phase == ESCAPE, test.escape, model.newton)
        if not setting.retreats:
            whole = polish.of_moving_variables(whole, run)
            move = trees.select(phase == LAND, polish.landing(run, site), move)
        move = trees.select(phase == CHECK, check.move(test.check, site), move)
        move = trees.select(phase >= ESCAPE, optax.tree.scale(test.fraction, whole), move)
    if setting.may_be_noisy:
        move = trees.masked(phase != REPEAT, move)
    test = test._replace(move=move, decrement=model.decrement, turns=test.turns + 1)
    run = run._replace(test=test._replace(phase=phase, trials=_count(test, phase)))
    escaped = is_lower & (old.phase == ESCAPE)
    conclude = lambda run: verdict.concluded(run, site, model, escaped, trial.tie, setting)
    return control.when(phase == IDLE, conclude, run)
