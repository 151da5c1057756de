"""PI control of the multipliers λ.

With e a constraint's error, σ its running size, and u = |λ| + a share of ‖g‖ / ‖J‖:

    the optimiser gets g − Jᵀ(λ − P · u · ē / σ)     ē is the recent mean of e
    λ moves by −I · u · e / σ

That is the augmented Lagrangian, as νPI (Sohrabi and others, ICML 2024) with gains that have
no units. All but e comes from earlier batches, so λ rests only where e has a mean of zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._base import trees
from jaxbox._base.bounds import Box
from jaxbox._base.packing import ravel, unravel
from jaxbox._base.types import Scalar, State, Tree
from jaxbox._methods.constrained.running import OUTLIER, RATE, Running, over

_PROPORTIONAL = 0.9
_SHARE, _FIRST_SHARE, _FIRST_STEPS = 0.05, 0.4, 30
"""Of ‖g‖ / ‖J‖. It is larger at first, before the model has settled without the constraint."""
_STRONGEST, _FAINTEST = 1e3, 1e-3
"""The largest multiplier, over ‖g‖ / ‖J‖; and the least share of ‖J‖ that counts as free."""
_STIFFEST, _STIFFEST_INTEGRAL = 0.1, 0.002
"""The most of an error that each pull should undo in one step."""
_LOST = 5
"""The noise, over what one move of the multiplier does, from which that limit is relaxed."""
_LONG_RUN = 30_000
"""The batches after which a steady error restores the whole of the first gain."""
_WOUND, _UNWINDING = 3, 0.9
"""A pull of so many gradients stays while the error falls, and past the limit unwinds by this."""
_OVERSHOOT = 3
"""A step is cut if it would undo the errors so many times over. A steady error then pulls less."""
_MOST_STRAIN, _EASED = 8, 0.6
"""Infeasible is so much `strain`, with no fall of the violation to this share."""


class Sizes(NamedTuple):
    """Running norms."""

    gradient: jax.Array
    total: jax.Array
    """With the constraints' pull."""
    step: jax.Array


class ConstrainedState(NamedTuple):
    multipliers: Tree
    """As in `Result.multipliers`: negative at an upper limit, and positive at a lower."""
    violation: Tree
    """The excess of each running mean; the largest float if there is none, or on an overflow."""
    is_infeasible: Tree
    """Whether an ever stronger pull has long failed to lessen its violation."""
    iteration: jax.Array
    running: Running
    sizes: Sizes
    inner_state: State


class Control:
    """One batch's outputs, and the gains for them."""

    def __init__(
        self, state: ConstrainedState, limits: Box, outputs: jax.Array, gradient: jax.Array
    ) -> None:
        self._state, self._limits, self._outputs = state, limits, outputs
        old, self._multipliers = state.running, ravel(state.multipliers)
        self._is_seen, self._error = jnp.isfinite(outputs), self._error_of(outputs)
        free = jnp.where(old.free_slope > 0, old.free_slope, old.slope)
        self._slope = jnp.maximum(free, _FAINTEST**3 * old.slope)
        pull = jnp.where(gradient > 0, gradient, 1)
        self._strongest = _STRONGEST * over(pull, self._slope)
        typical = over(pull, jnp.maximum(free, _FAINTEST * old.slope))

        share = _SHARE + _FIRST_SHARE * jnp.exp(-old.batches.astype(outputs.dtype) / _FIRST_STEPS)
        self._unit = jnp.abs(self._multipliers) + share * typical
        self._size = jnp.maximum(old.error, jnp.abs(self._error) * jnp.sqrt(old.rate) / OUTLIER)
        past = lambda outputs: self._error_of(outputs) * jnp.sign(self._multipliers)
        self._opposes = past(old.recent) > old.noise
        # At a solution the pull only cancels the gradient. Far more speeds no adaptive optimiser.
        self._is_wound = state.sizes.total > _WOUND * gradient
        self._is_wound &= jnp.abs(self._multipliers) * self._slope > _WOUND * gradient
        self._is_wound &= self._opposes | (past(old.recent) > past(old.average) + old.noise)
        # The batches that show a constraint also pull for those that skip it.
        rarity = (state.iteration.astype(pull.dtype) + 1) / (old.batches.astype(pull.dtype) + 1)
        per_pull = rarity * over(state.sizes.step, state.sizes.total)
        # How far a pull of that unit moves the output in one step. That is no reason to go on
        # pulling the wrong way.
        reach = self._unit * self._slope * per_pull * self._slope
        self._reach = jnp.where(self._opposes, reach * jnp.exp(-old.strain), reach)
        weights = self._moved(_PROPORTIONAL, _STIFFEST, old.recent)
        self.weights = trees.masked(self._is_seen, rarity * weights)

    def _error_of(self, outputs: jax.Array) -> jax.Array:
        """From the limit that the multiplier belongs to, or else the excess."""
        lower, upper = self._limits
        nearest = jnp.where(self._multipliers < 0, upper, jnp.clip(outputs, lower, upper))
        return outputs - jnp.where(self._multipliers > 0, lower, nearest)

    def _moved(self, gain: Scalar, stiffest: Scalar, outputs: jax.Array) -> jax.Array:
        """The multipliers, against these outputs. An open side is infinite, and adds nothing."""
        divisor = jnp.maximum(self._size / gain, self._reach / stiffest)
        change = lambda limit: self._unit * ((limit - outputs) / divisor)
        lower, upper = (self._multipliers + change(limit) for limit in self._limits)
        moved = trees.finite_part((jnp.maximum(lower, 0), jnp.minimum(upper, 0)))
        return jnp.where(divisor > 0, moved[0] + moved[1], self._multipliers)

    def share_of(self, undone: jax.Array) -> jax.Array:
        """How much to take of a step that should undo so much of the weighted errors.

        Where a violation cannot be mended, the pull grows until the optimiser becomes unstable.
        """
        at_stake = jnp.nansum(jnp.abs(self.weights) * jnp.maximum(self._size, jnp.abs(self._error)))
        return jnp.where(undone > _OVERSHOOT * at_stake, over(_OVERSHOOT * at_stake, undone), 1)

    def after(self, probe: jax.Array, is_cut: jax.Array, faint: jax.Array) -> ConstrainedState:
        """The next state. `probe` is J times a `_direction`; a move by `faint` hardly counts."""
        state, old, strongest = self._state, self._state.running, self._strongest
        mean, rate = jnp.abs(self._error_of(old.average)), old.rate
        is_steady = mean >= old.doubt
        # The gain decays only while the mean error may be chance (as in Kesten, 1958).
        sureness = jnp.minimum(over(2 * mean, old.doubt), 1) ** 4
        most = jnp.clip(RATE * old.batches.astype(rate.dtype) / _LONG_RUN, rate, RATE)
        gain = rate + sureness * jnp.minimum(most, over(mean, 2 * old.error))
        # Moves that are lost in the noise cannot make the output swing.
        is_lost = is_steady & (old.noise > _LOST * rate * self._reach)
        is_lost &= old.strain <= _MOST_STRAIN
        stiffest = jnp.where(is_lost, 10 * _STIFFEST_INTEGRAL, _STIFFEST_INTEGRAL)
        new = self._moved(gain, stiffest, self._outputs)
        held = jnp.abs(self._multipliers) * jnp.where(self._opposes, _UNWINDING, 1)
        new = jnp.where(self._is_wound, jnp.clip(new, -held, held), new)
        new = jnp.where(is_cut & is_steady, new / 2, jnp.clip(new, -strongest, strongest))

        running = old.with_batch(self._outputs, self._error, probe, state.iteration % 2 == 1)
        excess = jnp.abs(running.average - jnp.clip(running.average, *self._limits))
        eases = excess < _EASED * old.worst - running.doubt / 2
        persists = excess > jnp.maximum(running.doubt / 2, faint * self._slope)
        growth = jnp.minimum(2 * rate, gain * over(mean, old.error))
        strain = jnp.minimum(old.strain + growth, 2 * _MOST_STRAIN)
        running = running._replace(
            strain=jnp.where(eases, 0, jnp.where(persists, strain, (1 - rate) * old.strain)),
            worst=jnp.where(eases | ((old.strain < 1) & (excess > old.worst)), excess, old.worst),
        )
        running = trees.select(self._is_seen, running, old)
        excess = jnp.abs(running.average - jnp.clip(running.average, *self._limits))
        is_unknown = (running.batches == 0) | jnp.isinf(self._error)
        like = functools.partial(unravel, like=state.multipliers)
        return state._replace(
            multipliers=like(jnp.where(self._is_seen, new, self._multipliers)),
            violation=like(jnp.where(is_unknown, jnp.finfo(excess.dtype).max, excess)),
            is_infeasible=like(running.strain > _MOST_STRAIN),
            running=running,
        )
