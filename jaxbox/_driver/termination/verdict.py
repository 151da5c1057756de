"""What a finished Newton test means: the run ends, or goes back to its method."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.run import Finding, Run, Setting
from jaxbox._driver.termination import check, monitor, remeasure, scales, status
from jaxbox._driver.termination.differences import Model, Site, takes_part
from jaxbox._driver.termination.scales import LAST_RUNG, MUCH, TRAVEL
from jaxbox._driver.termination.state import Test, blank_test

_WELL_CONDITIONED = 1e-3
"""A least scaled curvature that the rounding of narrow probes cannot explain."""


def excess(gradient: Packed, test: Test) -> jax.Array:
    """The largest ratio of a gradient component to the change that the probes made in it."""
    ratio = lambda g, change: jnp.where(g == 0, 0, g / change)
    return trees.max_abs(jax.tree.map(ratio, gradient, test.resolution))


def withstands_noise(excess: jax.Array) -> jax.Array:
    return excess * MUCH**2 <= 1


def _passes(
    run: Run, site: Site, model: Model, ratio: jax.Array, tie: jax.Array, setting: Setting
) -> jax.Array:
    old, test = run.monitor, run.test
    # Kantorovich's condition: the Hessian still holds where the Newton steps have led.
    holds = (model.curvature > MUCH * test.distance) | (test.distance == 0) | (old.failures > 0)
    holds |= (old.futile_steps > 0) & (model.curvature <= site.flatness)  # Flat for a second time.
    has_tried = old.quiet_steps > old.waited_steps
    if setting.automatic:  # Only the whole Hessian has its short Newton steps taken.
        has_tried = model.is_whole | ~(model.decrement > tie) | (old.failures > 0)
    # At a singular minimum no probe is local, and the narrowest must do.
    is_local = ~trees.some(test.check.misses)
    is_precise = model.is_precise
    if not setting.retreats:  # Fewer digits are asked of a slow method.
        is_precise |= model.is_within_noise & ~trees.some(check.roughness(test, site))
    is_precise &= is_local | (old.failures == 0)
    # Narrow probes ask for more digits than others, which a method that is stuck cannot give.
    length = scales.longest(model.newton, site.magnitudes)
    is_short = (old.failures > 0) & (length * MUCH <= scales.relative_spacing(setting.layout))
    passes = holds & (is_precise | ((model.is_within_noise | is_short) & has_tried & is_local))
    if not setting.may_be_noisy:
        return passes
    return jnp.where(run.noisy, withstands_noise(ratio) & ~test.is_refuted, passes)


def _is_level(run: Run, site: Site, model: Model, tie: jax.Array) -> jax.Array:
    """Whether values can feel neither the decrement, nor a gradient that the probes left steady."""
    steady = lambda g, change, size: trees.masked(jnp.abs(g) > change, g * size)
    slope = trees.max_abs(jax.tree.map(steady, site.gradient, run.test.resolution, site.magnitudes))
    return jnp.maximum(model.decrement, slope / MUCH**2) <= tie


def _jumps(run: Run, site: Site) -> jax.Array:
    """Whether a gradient component that matters to the value changes out of proportion."""
    rounding = values.rounding_of(run.best.objective)

    def on_block(is_rough: jax.Array, g: jax.Array, h: jax.Array, step: jax.Array) -> jax.Array:
        # A jump looks like a vast curvature, and so may have made the probes too short to feel.
        return is_rough & ~(jnp.abs(g) * jnp.maximum(h, step / MUCH) <= rounding)

    inputs = check.roughness(run.test, site), site.gradient, site.spacing, run.monitor.longest_steps
    return trees.some(jax.tree.map(on_block, *inputs))


def _long_part(site: Site, model: Model) -> tuple[jax.Array, Packed, jax.Array]:
    """The Newton step's length, the variables that it moves far, and the most that one gains."""
    shares = jax.tree.map(lambda p, size: jnp.abs(p) / size, model.newton, site.magnitudes)
    length = trees.totals([], [shares], dtype=model.decrement.dtype)[0]
    moves_far = jax.tree.map(lambda share: takes_part(share, length), shares)
    gains = jax.tree.map(trees.masked, moves_far, trees.multiply(site.gradient, model.newton))
    return length, moves_far, trees.max_abs(gains)


def _voided_if(is_void: jax.Array, run: Run) -> Run:
    """Without all that was measured by the old lengths."""
    old = run.monitor
    anew = old._replace(
        void_tests=old.void_tests + 1,
        record=jnp.full_like(old.record, jnp.finfo(old.record.dtype).max),
        tests=jnp.zeros_like(old.tests),
        failures=jnp.zeros_like(old.failures),
        promise=jnp.zeros_like(old.promise),
    )
    return values.forgotten_if(is_void, run._replace(monitor=trees.select(is_void, anew, old)))


def concluded(
    run: Run, site: Site, model: Model, escaped: Any, tie: jax.Array, setting: Setting
) -> Run:
    old, test, ratio = run.monitor, run.test, excess(site.gradient, run.test)
    is_bracketed = ratio <= 1
    passes = _passes(run, site, model, ratio, tie, setting) & is_bracketed & ~escaped

    is_exact = ~run.noisy
    judges = is_exact if setting.retreats else False
    stands = jnp.maximum(old.motion, test.distance) <= TRAVEL
    is_stuck = (judges & stands) | monitor.has_stopped(run)
    creeps = (model.curvature <= site.flatness) | (old.quiet_steps >= old.waited_steps)
    creeps &= judges & (model.decrement <= values.clear_difference(run))
    futile_steps = trees.masked(creeps, old.futile_steps + old.waited_steps + test.turns)
    is_last = (is_stuck & (old.failures >= LAST_RUNG)) | (futile_steps > monitor.MOST_FUTILE)

    jumps = _jumps(run, site)
    # On an asymptote the Newton step stays long, although the fall that it promises fades.
    is_level = _is_level(run, site, model, tie) & is_exact & ~passes & ~jumps
    length, moves_far, promise = _long_part(site, model)
    fades = promise * MUCH < old.promise * jnp.minimum(length, 1) ** 2
    # With a least value of 0 the values feel any step, even when the gradient is only rounding.
    is_rounding = ratio * site.relative_spacing <= scales.precision(setting.layout)
    is_flat = (is_level & (is_last | fades)) | (is_last & is_rounding & is_exact & ~passes)
    flat = jax.tree.map(lambda f, far: (f & is_exact) | (is_flat & far), model.flat, moves_far)

    # At a singular minimum Newton steps gain little each, but a slow method gains less.
    has_moved = ~escaped & (test.distance > scales.precision(setting.layout))
    polishes = has_moved & (not setting.retreats)
    counts = old._replace(
        # Where the method is stuck the gradient may be rough, and then halves by luck.
        record=jnp.where(is_stuck, old.record / MUCH, old.record),
        waited_steps=trees.masked(polishes, old.waited_steps + test.turns),
        motion=jnp.zeros_like(old.motion),
        tests=old.tests + 1,
        futile_steps=futile_steps,
        failures=old.failures + is_stuck.astype(jnp.int32),
        promise=trees.masked(is_level, jnp.maximum(old.promise, promise)),
    )
    finding = Finding(
        passes | is_flat,
        jumps | (is_bracketed & (ratio * MUCH > 1)),
        flat,
        jnp.logical_not(model.is_whole),
    )
    judged = run._replace(monitor=counts)
    if setting.automatic:
        is_clear = passes & ~trees.some(flat) & (model.curvature > _WELL_CONDITIONED)
        reach, is_void = remeasure.remeasured(run, site, model, is_clear, setting)
        judged = _voided_if(is_void, judged._replace(monitor=counts._replace(reach=reach)))
        is_last &= ~is_void
        finding = finding._replace(is_stationary=finding.is_stationary & ~is_void)
    next_x = trees.select(test.distance > 0, run.best.x, run.next_x)
    judged = judged._replace(test=blank_test(site.x), next_x=next_x)
    return status.after_test(judged, finding, is_last, setting)
