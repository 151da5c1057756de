"""What noise-free values add to gradients: they refuse trials, and rank points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._core import control, trees
from jaxbox._core.packing import Packed
from jaxbox._driver.state import Run, Sample, Setting, Values
from jaxbox._methods.protocol import Hints

# Over a step this short, relative to the variables, a smooth function follows its gradients.
_SHORT_STEP = 1e-3
_NOISE_DECAY = 0.7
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


def margin(run: Run) -> jax.Array:
    """The least difference between two values that means something."""
    level, noise = run.values
    return control.once(rounding_of(level) + jnp.minimum(4 * noise, clear_difference(run)))


def hints(run: Run, value: jax.Array, tie: jax.Array, setting: Setting) -> Hints:
    """Under noise only the start's value is a limit, since no direction is sure to descend."""
    change = value - run.values.level
    if setting.may_be_noisy:
        change = jnp.where(run.noisy, jnp.nan, change)
    if not setting.automatic:
        # The lowest float nearby may miss `tol`. Once steps are lost, let the method climb off it.
        tie = jnp.where(run.idleness > 0, jnp.fmax(tie, clear_difference(run)), tie)
    too_high = (value > run.ceiling) | (change > tie)
    clear_change = jnp.where(jnp.abs(change) > tie, change, jnp.nan)
    return Hints(setting.scale, too_high, clear_change, run.insists)


def trapezoid(old: Sample, x: Packed, gradient: Packed, magnitudes: Packed) -> list[jax.Array]:
    """For the step to `x`: the change in the value by gradients alone; the same with nothing
    cancelled; and the step's relative length.
    """

    def terms(
        x: jax.Array, old_x: jax.Array, g: jax.Array, old_g: jax.Array, size: jax.Array
    ) -> Any:
        s, moved = x - old_x, lambda term: lax.select(x == old_x, jnp.zeros_like(x), term)
        return (
            moved(s * (g + old_g) / 2),
            moved(abs(s) * (abs(g) + abs(old_g)) / 2),
            moved(abs(s) / size),
        )

    *sums, lengths = trees.unzip(
        jax.tree.map(terms, x, old.x, gradient, old.gradient, magnitudes), x
    )
    return trees.totals(sums, [lengths], dtype=old.objective.dtype)


def with_noise_seen(
    run: Run, value: jax.Array, change: jax.Array, effort: jax.Array, length: jax.Array
) -> Run:
    """Values that contradict the `trapezoid` rule over a short step are noisy by that much."""
    level, noise = run.values
    mismatch = jnp.abs(value - run.best.objective - change)
    contradicts = (length <= _SHORT_STEP) & (mismatch > effort / 2) & (mismatch < jnp.inf)
    noise = jnp.where(value < level - margin(run), _NOISE_DECAY * noise, noise)
    return run._replace(
        values=Values(level, jnp.where(contradicts, jnp.maximum(noise, mismatch), noise))
    )


def after(run: Run, value: jax.Array, accepted: jax.Array) -> Values:
    level = run.values.level
    return run.values._replace(level=jnp.where(accepted, jnp.fmin(level, value), level))


def is_above_best(run: Run, value: jax.Array, tie: jax.Array) -> jax.Array:
    """Whether a rejected trial was clearly lower than `value`, and than every accepted point."""
    lowest = run.best.objective + tie
    return ~run.noisy & (lowest < run.values.level) & (lowest < value)


def holds_a_success(run: Run, tie: jax.Array, setting: Setting) -> jax.Array:
    """Whether the best point meets `tol`, and is no mere trial."""
    return (run.best.criticality <= setting.tol) & ~is_above_best(run, run.values.level, tie)


def best(
    run: Run, new: Sample, defined: jax.Array, accepted: jax.Array, tie: jax.Array, setting: Setting
) -> Sample:
    """The lowest point. Where values cannot tell, the latest or the most nearly critical one."""
    old, descends = run.best, setting.retreats
    gap = new.objective - old.objective
    worse = is_above_best(run, new.objective, tie) if descends else gap > tie
    preferred = ~worse
    if not setting.steers:
        preferred &= (new.criticality <= old.criticality) | (jnp.isnan(new.objective) & descends)
    better = (defined & (gap < -tie)) | (accepted & preferred)
    if setting.may_be_noisy:  # A ranking by noisy readings would pick the luckiest point.
        better = jnp.where(run.noisy, accepted, better)
    if not setting.automatic:  # The one more step that may land on a bound must not undo a success.
        better &= ~holds_a_success(run, tie, setting)
    if not setting.steers:
        better |= accepted & (new.criticality <= setting.tol) & ~(worse & descends)
    return trees.select(control.once(run.is_new | better), new, old)
