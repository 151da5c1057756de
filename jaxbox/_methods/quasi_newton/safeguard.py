"""Decides when `quasi_newton` takes fast steps, measures the noise, or falls back on ASTR1B.

A repeat takes a second gradient at the accepted point: the two differ by the noise alone.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxbox._core import trees
from jaxbox._core.arrays import lax, xp
from jaxbox._methods.quasi_newton.secant import Secant

START, FAST, REPEAT, FALLBACK = map(np.int32, range(4))

_PATIENCE, _LONGEST_WAIT = 50, 25_000
_HEAVY_NOISE, _NOISE_DECAY = 0.7, 0.9
_COLLAPSE = 0.01


class Safeguard(NamedTuple):
    mode: jax.Array
    """The kind of the last step."""
    waited: jax.Array
    """The steps since the criticality last halved."""
    record: jax.Array
    """The criticality then."""
    sound_length: jax.Array
    """That of the last step which noise cannot have shortened."""
    noise: jax.Array
    """As a share of the gradient."""

    @property
    def is_noisy(self) -> jax.Array:
        return self.noise > _HEAVY_NOISE


def init(dtype: np.dtype) -> Safeguard:
    return Safeguard(xp.int32(START), xp.int32(0), *(xp.zeros((), dtype) for _ in range(3)))


def falls_back(safeguard: Safeguard) -> jax.Array:
    """Without noise only a halving ends a fallback, which gives the convergence guarantee."""
    return safeguard.is_noisy | (safeguard.waited > _LONGEST_WAIT)


def _noise(old: Safeguard, secant: Secant) -> jax.Array:
    """With few variables one reading can be lucky, so it fades, unless there is no noise at all."""
    share = xp.minimum(secant.change_norm / secant.steepness, 2)
    return trees.masked(secant.change_norm > 0, xp.maximum(share, _NOISE_DECAY * old.noise))


def observed(old: Safeguard, secant: Secant, accepted: jax.Array, length: jax.Array) -> Safeguard:
    """Takes in the last step, of this `length`, and chooses between fast steps and the fallback."""
    # In place of a repeat the caller may have moved, as the finish does.
    measures = (old.mode == REPEAT) & accepted & (secant.length <= _COLLAPSE * length)
    starts = old.mode == START
    halves = accepted & (starts | (secant.criticality < old.record / 2))
    new = old._replace(
        waited=xp.where(halves, 0, old.waited + 1),
        record=xp.where(halves, secant.criticality, old.record),
        noise=xp.where(measures, _noise(old, secant), old.noise),
    )
    is_careful = falls_back(new)
    is_sound = halves | (old.mode == FALLBACK) | (measures & (new.noise == 0))
    return new._replace(
        mode=xp.where(starts & ~accepted, START, xp.where(is_careful, FALLBACK, FAST)),
        sound_length=xp.where(is_sound, length, old.sound_length),
    )


def wants_repeat(safeguard: Safeguard, length: jax.Array, was_fast: jax.Array) -> jax.Array:
    """In place of a step of this `length`. Under noise, pairs shrink fast steps away."""
    collapses = was_fast & (length < _COLLAPSE * safeguard.sound_length)
    is_due = lax.rem(safeguard.waited, np.int32(_PATIENCE)) == 0
    return (safeguard.waited > 0) & (safeguard.mode != START) & (is_due | collapses)
