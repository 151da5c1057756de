"""The state of the SQP method, and the sizes that follow from it."""

from typing import Any, NamedTuple

import jax

from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._driver.run import MAGNITUDE_PER_STEP
from jaxbox._methods.protocol import Verdict
from jaxbox._solvers.constrained import hessian, scales
from jaxbox._solvers.constrained.hessian import Secants
from jaxbox._solvers.constrained.iterate import Accuracy, Iterate, peak
from jaxbox._solvers.constrained.subproblem import SATURATED, ActiveSet

FIRST_PENALTY = 1e3
"""The largest multiplier, with the objective's gradient and each constraint's of length 1."""
_AS_GOOD_AS_ZERO = 1e-14
"""As a share of a variable's extent."""


class Proposal(NamedTuple):
    """The point that is to be tried next."""

    x: jax.Array
    weights: jax.Array
    """Each constraint's weight in the merit function that will judge it."""
    predicted: jax.Array
    """The merit function's decrease."""
    curvature: jax.Array
    """dᵀBd."""
    is_futile: jax.Array
    """Whether the constraints cannot be met, and it does more for the objective than for them."""
    is_correction: jax.Array
    is_forced: jax.Array
    """Whether it is taken whatever its merit, as the start is."""


class SqpState(NamedTuple):
    point: Iterate
    """The accepted point."""
    multipliers: jax.Array
    active: ActiveSet
    weights: jax.Array
    """The merit function's weights, from the last subproblem whose constraints could be met."""
    secants: Secants
    scales: jax.Array
    """0 while nothing is known of a variable."""
    fitted: jax.Array
    """The scales, cut at once to what suits the point. Precision is relative to these."""
    extent: jax.Array
    """The largest |x| so far."""
    is_repelled: jax.Array
    """The variables that must stay off their bounds, since a function was not finite there."""
    radius: jax.Array
    penalty: jax.Array
    proposal: Proposal
    gain: jax.Array
    """The last step's decrease in merit, or 0 if rounding or an unmet subproblem may explain it."""
    verdict: Verdict
    """`is_null` says that even the shortest step was rejected."""

    @classmethod
    def at(cls, x: jax.Array, count: int) -> "SqpState":
        """Before any evaluation, for `count` constraints."""
        zero, rows, no = xp.zeros((), x.dtype), xp.zeros(count, x.dtype), xp.bool(False)
        zeros = xp.zeros_like(x)
        point = Iterate(x, zero, zeros, rows, trees.zero_rows(count, x), rows, rows)
        return cls(
            point=point,
            multipliers=rows,
            active=ActiveSet(xp.zeros(len(x), xp.int32), xp.zeros(count, xp.int32)),
            weights=rows,
            secants=Secants.empty(point),
            scales=zeros,
            fitted=zeros,
            extent=zeros,
            is_repelled=xp.zeros(len(x), bool),
            radius=zero + 1,
            penalty=zero + FIRST_PENALTY,
            proposal=Proposal(x, rows, zero, zero, no, no, ~no),
            gain=zero,
            verdict=Verdict(no, no),
        )

    def sent_to(self, x: jax.Array) -> "SqpState":
        """The state from which the method goes on at `x`."""
        proposal = self.proposal._replace(
            x=x, is_forced=xp.bool(True), is_correction=xp.bool(False)
        )
        return self._replace(proposal=proposal)

    def harder_penalty(self, accuracy: Accuracy) -> jax.Array:
        """For a new start, since the objective may have outweighed the constraints."""
        harder = xp.minimum(FIRST_PENALTY * self.penalty, 100 * accuracy.value**-0.5)
        return xp.where(self.is_saturated, harder, self.penalty)

    @property
    def units(self) -> jax.Array:
        return scales.completed(self.scales)

    @property
    def is_saturated(self) -> jax.Array:
        """Whether the last subproblem could not meet its constraints."""
        return xp.any(xp.abs(self.active.rows) == SATURATED)

    @property
    def roots(self) -> jax.Array:
        """About the least that the root of each variable's curvature in the Lagrangian can be."""
        step, changes = self.secants.newest
        return scales.curvature_roots(step, hessian.of_lagrangian(changes, self.multipliers))

    def fitting_scales(self, roots: jax.Array) -> jax.Array:
        """The scales, but no less than |x| and no more than suits these `roots`."""
        every = trees.with_entries(scales.curvature_roots(*self.secants.newest), 0, roots)
        seen = xp.maximum(self.extent, self.scales)
        ceilings = scales.ceilings(self.point, self.multipliers, every, seen)
        least = xp.maximum(xp.abs(self.point.x), _AS_GOOD_AS_ZERO * self.extent)
        return xp.maximum(xp.minimum(self.scales, ceilings), least)

    def magnitudes(self, accuracy: Accuracy) -> jax.Array:
        """What a step in each variable is short against."""
        size, zero = xp.abs(self.point.x), _AS_GOOD_AS_ZERO * self.extent
        size = xp.where(size < zero, zero / accuracy.step, size)
        return xp.maximum(size, self.fitted * MAGNITUDE_PER_STEP)

    def value_noise(self, accuracy: Accuracy, weights: Any) -> jax.Array:
        """The rounding in a merit function with these `weights`."""
        point, size = self.point, xp.abs(self.point.x)
        terms = xp.abs(point.objective) + xp.sum(xp.abs(point.gradient) * size)
        return 4 * accuracy.value * (terms + xp.sum(weights * point.gross_outputs(size)))

    def margin(self, accuracy: Accuracy) -> jax.Array:
        """By how much the values at two feasible points may differ, and neither be the better."""
        curved = 4 * accuracy.value * peak(self.roots * self.magnitudes(accuracy)) ** 2
        return self.value_noise(accuracy, xp.abs(self.multipliers)) + curved
