"""What noise-free values add to gradients: they refuse trials, and rank points."""

from typing import Any

import jax

from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._driver.run import Run, Setting, Values
from jaxbox._methods.protocol import Hints

# Over a step this short, relative to the variables, a smooth function follows its gradients.
_SHORT_STEP = 1e-3
_NOISE_DECAY, _NOISE_MARGIN = 0.7, 4
# However noisy values seem, these shares of a value and of the gain so far are clear differences.
_SHARE_OF_VALUE, _SHARE_OF_GAIN = 1e-3, 1e-5


def rounding_of(value: jax.Array) -> jax.Array:
    return 16 * xp.finfo(value.dtype).eps * xp.abs(value)


def are_equal(old: jax.Array, new: jax.Array) -> jax.Array:
    return xp.abs(new - old) <= rounding_of(new)


def ceiling_above(value: jax.Array) -> jax.Array:
    largest = xp.finfo(value.dtype).max
    return xp.where(xp.isfinite(value), xp.minimum(value + rounding_of(value), largest), largest)


def may_be_returned(run: Run, value: jax.Array) -> jax.Array:
    """Whether a point is no higher than the start. Noise lets a method accept some that are."""
    return ~(value > run.ceiling)


def clear_difference(run: Run) -> jax.Array:
    """A difference between two values that no noise in them is taken to explain."""
    level = run.values.level
    return _SHARE_OF_VALUE * xp.abs(level) + _SHARE_OF_GAIN * (run.ceiling - level)


def with_noise_seen(
    run: Run, known: Values, value: jax.Array, rise: jax.Array, gross_rise: Any, length: Any
) -> tuple[Values, jax.Array]:
    """The noise estimate, raised if the value contradicts the trapezoid rule's `rise`.

    `gross_rise` is the same sum with nothing cancelled. The second result is the least difference
    between two values that is not rounding or noise.
    """
    level, noise = known
    mismatch = xp.abs(value - run.best.objective - rise)
    contradicts = (length <= _SHORT_STEP) & (mismatch > gross_rise / 2) & (mismatch < xp.inf)
    rounding, most = rounding_of(level), clear_difference(run)
    margin = lambda noise: rounding + xp.minimum(_NOISE_MARGIN * noise, most)
    noise = xp.where(value < level - margin(noise), _NOISE_DECAY * noise, noise)
    noise = xp.where(contradicts, xp.maximum(noise, mismatch), noise)
    return Values(level, noise), margin(noise)


def hints(run: Run, known: Values, value: jax.Array, resolution: Any, setting: Setting) -> Hints:
    """What the method is told of `value`.

    Under noise only the start's value is a limit, since no direction is sure to descend.
    """
    trusted = xp.where(run.noisy, xp.nan, value)
    change = trusted - known.level
    # The start's value may be low by luck, and then shorter steps would fare no better.
    luck = trees.masked(~run.noisy, xp.minimum(_NOISE_MARGIN * known.noise, resolution))
    too_high = (value - luck > run.ceiling) | (change > resolution)
    clear_change = xp.where(xp.abs(change) > resolution, change, xp.nan)
    return Hints(setting.scale, too_high, clear_change, has_values=xp.isfinite(trusted))


def lowered(known: Values, value: jax.Array, accepted: Any) -> Values:
    lowers = accepted & ~(known.level < value)
    return known._replace(level=xp.where(lowers, value, known.level))
