"""What noise-free values add to gradients: they refuse trials, and rank points."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._core import control, trees
from jaxbox._driver.run import Run, Sample, Setting, Values
from jaxbox._methods.protocol import Hints

# Over a step this short, relative to the variables, a smooth function follows its gradients.
_SHORT_STEP = 1e-3
_NOISE_DECAY, _NOISE_MARGIN = 0.7, 4
# However noisy values seem, these shares of a value and of the gain so far are clear differences.
_SHARE_OF_VALUE, _SHARE_OF_GAIN = 1e-3, 1e-5


def rounding_of(value: jax.Array) -> jax.Array:
    return 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def ceiling_above(value: jax.Array) -> jax.Array:
    largest = jnp.finfo(value.dtype).max
    return jnp.where(jnp.isfinite(value), jnp.minimum(value + rounding_of(value), largest), largest)


def clear_difference(run: Run) -> jax.Array:
    level = run.values.level
    return _SHARE_OF_VALUE * jnp.abs(level) + _SHARE_OF_GAIN * (run.ceiling - level)


def with_noise_seen(
    run: Run, known: Values, value: jax.Array, rise: jax.Array, effort: jax.Array, length: jax.Array
) -> tuple[Values, jax.Array]:
    """Values that contradict the trapezoid rule's `rise` over a short step are noisy by that much.

    `effort` is the same rise with nothing cancelled. Also gives the least difference between two
    values that means something.
    """
    level, noise = known
    mismatch = jnp.abs(value - run.best.objective - rise)
    contradicts = (length <= _SHORT_STEP) & (mismatch > effort / 2) & (mismatch < jnp.inf)
    rounding, most = rounding_of(level), clear_difference(run)
    margin = lambda noise: rounding + jnp.minimum(_NOISE_MARGIN * noise, most)
    noise = jnp.where(value < level - margin(noise), _NOISE_DECAY * noise, noise)
    noise = jnp.where(contradicts, jnp.maximum(noise, mismatch), noise)
    return Values(level, noise), margin(noise)


def hints(run: Run, known: Values, value: jax.Array, tie: jax.Array, setting: Setting) -> Hints:
    """Under noise only the start's value is a limit, since no direction is sure to descend."""
    trusted = jnp.where(run.noisy, jnp.nan, value) if setting.may_be_noisy else value
    change = trusted - known.level
    if not setting.automatic:
        # The lowest float nearby may miss `tol`. After null steps, let the method climb off it.
        tie = jnp.where(run.idleness > 0, jnp.fmax(tie, clear_difference(run)), tie)
    # The start's value may be low by luck, and then shorter steps would fare no better.
    luck = trees.masked(~run.noisy, jnp.minimum(_NOISE_MARGIN * known.noise, tie))
    too_high = (value - luck > run.ceiling) | (change > tie)
    clear_change = jnp.where(jnp.abs(change) > tie, change, jnp.nan)
    return Hints(setting.scale, too_high, clear_change, has_values=jnp.isfinite(trusted))


def forgotten_if(condition: jax.Array, run: Run) -> Run:
    """Without the noise and the gain that were measured on the way to the best point."""
    value, largest = run.best.objective, jnp.finfo(run.ceiling.dtype).max
    ceiling = jnp.minimum(run.ceiling, ceiling_above(value + jnp.abs(value)))
    anew = Values(value, jnp.zeros_like(value)), jnp.where(run.ceiling < largest, ceiling, largest)
    known, ceiling = trees.select(condition, anew, (run.values, run.ceiling))
    return run._replace(values=known, ceiling=ceiling)


def after(known: Values, value: jax.Array, accepted: Any) -> Values:
    lowers = accepted & ~(known.level < value)
    return known._replace(level=jnp.where(lowers, value, known.level))


def best(
    run: Run, new: Sample, defined: jax.Array, accepted: jax.Array, tie: jax.Array, setting: Setting
) -> Sample:
    """The lowest point. Where values cannot tell, the latest or the most nearly critical one."""
    old, descends = run.best, setting.retreats
    gap = new.objective - old.objective
    preferred = accepted if descends and not setting.automatic else accepted & ~(gap > tie)
    if not (setting.automatic and descends):
        preferred &= (new.criticality <= old.criticality) | (jnp.isnan(new.objective) & descends)
    meets_tol = old.criticality <= setting.tol
    better = (defined & (gap < -tie)) | preferred
    if setting.may_be_noisy:  # A ranking by noisy readings would pick the luckiest point.
        better = jnp.where(run.noisy, accepted, better)
    if not setting.automatic:  # The one more step that may land on a bound must not undo a success.
        better &= ~meets_tol
    if not (
        setting.automatic and descends
    ):  # A slow method may settle above a point that it passed.
        better |= accepted & (new.criticality <= setting.tol) & ~(setting.automatic & meets_tol)
    if descends:
        better &= ~(new.objective > run.ceiling)
    return trees.select(control.once(run.is_new | better), new, old)
