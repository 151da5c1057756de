"""What noise-free values add to gradients: they refuse trials, and rank points."""

import jax
import jax.numpy as jnp

from jaxbox._core import control, trees
from jaxbox._driver.reading import Reading
from jaxbox._driver.state import Run, Sample, Setting, Values
from jaxbox._driver.survey import Stride
from jaxbox._methods.protocol import Hints

# Over a step this short, relative to the variables, a smooth function follows its gradients.
_SHORT_STEP = 1e-3
_NOISE_DECAY = 0.7
# However noisy values seem, these shares of a value and of the gain so far are clear differences.
_SHARE_OF_VALUE, _SHARE_OF_GAIN = 1e-3, 1e-5
_CLIFF = 1e-2


def rounding_of(value: jax.Array) -> jax.Array:
    return 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def cannot_feel(value: jax.Array, own_criticality: jax.Array) -> jax.Array:
    """Whether moving each variable by its whole size would change `value` only by rounding."""
    return own_criticality < rounding_of(value)


def ceiling_above(value: jax.Array) -> jax.Array:
    largest = jnp.finfo(value.dtype).max
    return jnp.where(jnp.isfinite(value), jnp.minimum(value + rounding_of(value), largest), largest)


def _clear_difference(run: Run) -> jax.Array:
    level = run.values.level
    return _SHARE_OF_VALUE * jnp.abs(level) + _SHARE_OF_GAIN * (run.ceiling - level)


def margin(run: Run) -> jax.Array:
    """The least difference between two values that means something."""
    level, noise = run.values
    return control.once(rounding_of(level) + jnp.minimum(4 * noise, _clear_difference(run)))


def hints(run: Run, value: jax.Array, setting: Setting) -> Hints:
    """Under noise only the start's value is a limit, since no direction is sure to descend."""
    change, tie = jnp.where(run.noisy, jnp.nan, value - run.values.level), margin(run)
    if not setting.automatic:
        # The lowest float nearby may miss `tol`. Once steps are lost, let the method climb off it.
        tie = jnp.where(run.idleness > 0, jnp.fmax(tie, _clear_difference(run)), tie)
    too_high = (value > run.ceiling) | (change > tie)
    clear_change = jnp.where(jnp.abs(change) > tie, change, jnp.nan)
    return Hints(setting.scale, too_high, clear_change, run.insists)


def with_noise_seen(run: Run, value: jax.Array, stride: Stride) -> Run:
    """Values that contradict the gradients over a short step are noisy by that much."""
    level, noise = run.values
    mismatch = jnp.abs(value - run.best.objective - stride.estimated_change)
    contradicts = (
        (stride.share <= _SHORT_STEP) & (mismatch > stride.effort / 2) & (mismatch < jnp.inf)
    )
    noise = jnp.where(value < level - margin(run), _NOISE_DECAY * noise, noise)
    return run._replace(
        values=Values(level, jnp.where(contradicts, jnp.maximum(noise, mismatch), noise))
    )


def is_across_a_cliff(run: Run, probe: Reading) -> jax.Array:
    """Whether the value jumps between the best point and the probe, into another function."""
    x, gradient, value, *_ = probe
    effort = lambda x, old_x, g, old_g: jnp.where(x == old_x, 0, abs(x - old_x) * abs(g + old_g))
    efforts = jax.tree.map(effort, x, run.best.x, gradient, run.best.gradient)
    (explained,), level = trees.totals([efforts], dtype=value.dtype), run.best.objective
    clear = _CLIFF * jnp.abs(level) + _SHARE_OF_GAIN * (run.ceiling - level)
    return ~run.noisy & (jnp.abs(value - level) > clear + explained / _CLIFF)


def after(run: Run, value: jax.Array, accepted: jax.Array) -> Values:
    level = run.values.level
    return run.values._replace(level=jnp.where(accepted, jnp.fmin(level, value), level))


def is_above_best(run: Run, value: jax.Array) -> jax.Array:
    """Whether a rejected trial was clearly lower than `value`, and than every accepted point."""
    lowest = run.best.objective + margin(run)
    return ~run.noisy & (lowest < run.values.level) & (lowest < value)


def holds_a_success(run: Run, setting: Setting) -> jax.Array:
    """Whether the best point meets `tol`, and is no mere trial."""
    return (run.best.criticality <= setting.tol) & ~is_above_best(run, run.values.level)


def best(
    run: Run, new: Sample, defined: jax.Array, accepted: jax.Array, descends: bool, setting: Setting
) -> Sample:
    """The lowest point. Where values cannot tell, the latest or the most nearly critical one.

    `descends` says that the method judges its own trials, so that later is better.
    """
    old = run.best
    gap, tie = new.objective - old.objective, margin(run)
    by_order = descends & (setting.automatic | jnp.isnan(new.objective))
    worse = is_above_best(run, new.objective) if descends else gap > tie
    preferred = (by_order | (new.criticality <= old.criticality)) & ~worse
    # A ranking by noisy readings would pick the luckiest point.
    better = jnp.where(run.noisy, accepted, (defined & (gap < -tie)) | (accepted & preferred))

    meets_tol = accepted & (new.criticality <= setting.tol) & ~(descends & worse)
    # The one more step that may land on a bound must not undo a success.
    keeps_old = holds_a_success(run, setting) & (not setting.automatic)
    return trees.select(control.once(run.is_new | meets_tol | (better & ~keeps_old)), new, old)
