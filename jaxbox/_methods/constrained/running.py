"""Running figures of each constraint, over a window that grows with the run."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._base import trees
from jaxbox._base.types import Scalar

RATE, _SETTLING = 0.01, 5
"""A batch's weight, which falls to the second over the batches so far: rare events take long."""
_QUICK = 0.025
"""What is added to that in the sizes of an exact constraint, which must forget a first error."""
_RECENT_IF_NOISY, _RECENT_IF_EXACT = 0.05, 0.8
"""A batch's weight in the recent mean, and what is added to that if there is no noise."""
_STANDARD_ERRORS = 4
OUTLIER = 3
"""One batch adds at most so many times a size to that size."""
_NORM_OVER_MEAN = 1.2
"""‖J‖ is about so many times the mean of |Jr|, for random signs r."""


class Running(NamedTuple):
    """Each is a vector over the constraints."""

    batches: jax.Array
    last: jax.Array
    recent: jax.Array
    average: jax.Array
    """This and the two before it are outputs."""
    error: jax.Array
    noise: jax.Array
    """Root mean squares: of the error, and from the differences between successive outputs."""
    slope: jax.Array
    free_slope: jax.Array
    """‖J‖, and that over the variables which move."""
    strain: jax.Array
    """The log of the growth asked of the multiplier since the violation last eased."""
    worst: jax.Array
    """The mean violation then."""

    @property
    def rate(self) -> jax.Array:
        return rate_after(self.batches, self.error)

    @property
    def weight(self) -> jax.Array:
        """The next batch's, in the `average`."""
        return jnp.maximum(self.rate, 1 / (self.batches.astype(self.error.dtype) + 1))

    @property
    def doubt(self) -> jax.Array:
        """The part of the `average` that may be chance."""
        return _STANDARD_ERRORS * jnp.sqrt(self.weight / 2) * self.error

    def with_batch(
        self, outputs: jax.Array, error: jax.Array, probe: jax.Array, is_free: jax.Array
    ) -> "Running":
        """`probe` is Jr, for an r over all the variables or, if `is_free`, those that move."""
        count, weight = self.batches, self.weight
        # A mean lags, which makes an exact constraint swing. So it is as short as the noise allows.
        exactness = jnp.maximum(1 - over(self.noise, self.error) ** 2, 0) ** 4
        share = jnp.maximum(_RECENT_IF_NOISY + _RECENT_IF_EXACT * exactness, weight)
        quick = weight + _QUICK * exactness
        updated = functools.partial(root_mean_square, count=count, weight=quick)
        size = jnp.maximum(self.error, self.noise)
        most = jnp.where(size > 0, OUTLIER * size / jnp.sqrt(weight), jnp.inf)
        tamed = jnp.clip(outputs, self.recent - most, self.recent + most)
        change = trees.masked(count > 0, tamed - self.last)

        def probed(slope: jax.Array, is_due: jax.Array) -> jax.Array:
            # A root mean square would overstate a slope that few batches show.
            mean = slope + jnp.minimum(2 * quick, 1) * (_NORM_OVER_MEAN * jnp.abs(probe) - slope)
            return jnp.where(is_due & jnp.isfinite(mean), mean, slope)

        return self._replace(
            batches=trees.incremented(count),
            last=tamed,
            recent=self.recent + share * (tamed - self.recent),
            average=self.average + weight * (outputs - self.average),
            error=updated(self.error, jnp.clip(error, -most, most)),
            noise=updated(self.noise, change * 0.5**0.5),
            slope=probed(self.slope, ~is_free),
            free_slope=probed(self.free_slope, is_free),
        )


def rate_after(count: jax.Array, like: jax.Array) -> jax.Array:
    return jnp.minimum(RATE, _SETTLING / (count.astype(like.dtype) + 1))


def root_mean_square(
    old: jax.Array, new: jax.Array, count: jax.Array, weight: Scalar = RATE
) -> jax.Array:
    """With one more term. No square is formed, since the units may be extreme."""
    weight = jnp.minimum(jnp.maximum(weight, 1 / (count.astype(old.dtype) + 1)), 1)
    mean = jnp.hypot(jnp.sqrt(1 - weight) * old, jnp.sqrt(weight) * new)
    return jnp.where(jnp.isfinite(mean), mean, old)


def over(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """The quotient, or 0 where there is none."""
    return trees.finite_part(top / jnp.where(bottom > 0, bottom, jnp.inf))
