"""The Newton test of the best point, one gradient at a time. `docs/stopping.md` has the rule."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.reading import Reading
from jaxbox._driver.state import Factor, Run, Sample, Setting, Test, blank_test
from jaxbox._driver.termination import dense, differences, krylov, monitor, scales, status, verdict
from jaxbox._driver.termination.differences import Model, Site
from jaxbox._driver.termination.scales import MUCH, TRAVEL

IDLE, BEGIN, PROBE, REPEAT, ESCAPE, NEWTON = range(6)
_TRIALS, _CUT = 4, 0.25


def _form(test: Test) -> ModuleType:
    return dense if isinstance(test.hessian, Factor) else krylov


def first_limit(test: Test, setting: Setting) -> float:
    """Newton steps double the digits, so where they cost one gradient each the test comes early."""
    spacing = float(scales.relative_spacing(setting.layout))
    return min(spacing, TRAVEL / 10) if _form(test) is dense else spacing / MUCH**2


def point(run: Run, setting: Setting) -> Packed:
    return geometry.land(run.best.x, run.test.move, setting.box, setting.layout)


def _probed(test: Test, reading: Reading, best: Sample, site: Site) -> Test:
    step = jax.tree.map(jnp.subtract, reading.x, best.x)
    change = trees.finite_part(jax.tree.map(jnp.subtract, reading.shown_gradient, best.gradient))
    return _form(test).learn(test, step, change, site)


def _repeated(run: Run, reading: Reading, setting: Setting) -> Run:
    """A second gradient at the best point shows noise, which the test must then withstand."""
    test, best = run.test, run.best
    is_same = lambda new, old: (test.phase != REPEAT) | (new == old) | jnp.isnan(new)
    in_value = ~is_same(reading.value, best.objective)
    in_gradient = ~trees.every(jax.tree.map(is_same, reading.gradient, best.gradient))
    _, gradient = differences.free_part(reading.gradient, best.x, setting.box)
    refutes = in_gradient & ~verdict.withstands_noise(gradient, test)
    return run._replace(
        noisy=run.noisy | in_value | in_gradient,
        ceiling=jnp.where(in_value, jnp.finfo(run.ceiling.dtype).max, run.ceiling),
        test=test._replace(is_refuted=test.is_refuted | refutes),
    )


def _tried(run: Run, reading: Reading, site: Site, setting: Setting) -> tuple[Run, Any, Any]:
    """Moves to the trial if it is lower. Says whether it was, and whether it was level."""
    test, best = run.test, run.best
    change, _, length = values.trapezoid(best, reading.x, reading.gradient, site.magnitudes)
    # Along a flat direction a fall must be more than the error of the curvature explains.
    error = jnp.where(test.phase == ESCAPE, site.flatness * differences.energy(test, site), 0)
    # The run's level stays, so that the method will find the point that it is handed lower.
    at_best = run._replace(values=values.after(run, best.objective, jnp.bool(True)))
    hints = values.hints(at_best, reading.value, values.margin(at_best), setting)
    criticality = geometry.chi_norm(reading.shown_gradient, reading.x, setting.box)
    is_usable = (test.phase >= ESCAPE) & (criticality < jnp.inf) & ~hints.too_high
    is_lower = control.once(is_usable & ((change < -error) | (hints.change < 0)))
    trial = Sample(reading.x, reading.gradient, reading.value, criticality, run.num_steps + 1)
    run = monitor.moved(run, reading.x, length, is_lower)._replace(
        best=trees.select(is_lower, trial, best),
        test=test._replace(distance=test.distance + jnp.where(is_lower, length, 0)),
    )
    return run, is_lower, is_usable & (change <= error)


def _count(test: Test, phase: Any) -> jax.Array:
    return jnp.where(test.phase == phase, test.trials + 1, 0)


def _next_phase(run: Run, model: Model, probes: Any, is_lower: Any, setting: Setting) -> jax.Array:
    """The first that has work to do."""
    test, is_dense = run.test, _form(run.test) is dense
    stays = ~(is_lower & (test.phase == ESCAPE))
    has_turn = lambda phase, most: (test.phase <= phase) & (_count(test, phase) < most)
    phases = [(probes & stays, PROBE)]
    if setting.may_be_noisy:
        readings = jnp.where(run.noisy & ~test.is_refuted, _TRIALS - 1, int(setting.may_hide_noise))
        phases.append((has_turn(REPEAT, readings), REPEAT))
        stays &= ~run.noisy
    if setting.steers:
        contracts = is_lower & (model.decrement * MUCH < test.decrement) & is_dense
        backtracks = ~is_lower & ~model.is_within_noise & has_turn(NEWTON, _TRIALS)
        is_done = model.is_precise if is_dense else model.is_within_noise
        phases.append(
            (stays & has_turn(ESCAPE, _TRIALS) & ~differences.is_zero(test.escape), ESCAPE)
        )
        phases.append((stays & ~is_done & ((test.phase < NEWTON) | contracts | backtracks), NEWTON))
    return status.first_that_holds(IDLE, *phases)


def _fraction(test: Test, phase: jax.Array, is_lower: Any, is_level: Any) -> jax.Array:
    """A trial that is too high is cut back, and a level escape goes most of the remaining way."""
    first = jnp.where(phase == ESCAPE, 1 - _CUT, jnp.ones_like(test.fraction))
    further = is_level & (phase == ESCAPE)
    later = jnp.where(further, 1 - _CUT * (1 - test.fraction), _CUT * test.fraction)
    return jnp.where((phase == test.phase) & ~is_lower, later, first)


def advance(run: Run, reading: Reading, setting: Setting) -> Run:
    """Takes in the reading at `point`, unless the test only begins, and sets the next."""
    old, form, site = run.test, _form(run.test), differences.site_of(run, setting)
    test = trees.select(old.phase == PROBE, _probed(old, reading, run.best, site), old)
    test = trees.select(old.phase == BEGIN, blank_test(site.x)._replace(phase=old.phase), test)
    run, is_lower, is_level = run._replace(test=test), jnp.bool(False), False
    if setting.may_be_noisy:
        run = _repeated(run, reading, setting)
    if setting.steers:
        run, is_lower, is_level = _tried(run, reading, site, setting)
    if setting.steers and form is dense:  # Its factor gives the next step for no further probe.
        site = differences.moved_to(run.best, site, setting)

    test, model = run.test, differences.model_of(form.solved(run.test, site), site, setting)
    probes, move = form.next_probe(test, site)
    phase = _next_phase(run, model, probes, is_lower, setting)
    if setting.steers:
        test = test._replace(fraction=_fraction(test, phase, is_lower, is_level))
        trial = trees.select(phase == ESCAPE, test.escape, model.newton)
        move = trees.select(phase >= ESCAPE, trees.scaled(test.fraction, trial), move)
    if setting.may_be_noisy:
        move = jax.tree.map(lambda s: jnp.where(phase == REPEAT, 0, s), move)
    test = test._replace(move=move, decrement=model.decrement, turns=test.turns + 1)
    run = run._replace(test=test._replace(phase=phase, trials=_count(test, phase)))
    escaped = is_lower & (old.phase == ESCAPE)
    conclude = lambda run: verdict.concluded(run, site, model, escaped, setting)
    return control.when(phase == IDLE, conclude, run)
