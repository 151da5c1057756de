"""What `quasi_newton` learns of the inverse Hessian from a step."""

from typing import NamedTuple

import jax
import optax

from jaxbox._core import trees
from jaxbox._core.arrays import lax, xp
from jaxbox._core.packing import Packed
from jaxbox._methods.quasi_newton import bfgs, diagonal, radius
from jaxbox._methods.quasi_newton.secant import Secant

_MOST_CORRECTION = 2.0


class Curvature(NamedTuple):
    gamma: jax.Array
    """The factor on the diagonal, in units of an inverse curvature."""
    diagonal: diagonal.Diagonal
    inverse: bfgs.InverseHessian

    @property
    def initial(self) -> Packed:
        """The diagonal matrix from which H starts."""
        return optax.tree.scale(self.gamma, trees.cast(self.diagonal.entries, self.gamma.dtype))


def init(params: Packed, memory: int) -> Curvature:
    gamma = xp.zeros((), trees.working_dtype(params))
    return Curvature(gamma, diagonal.init(params), bfgs.init(params, memory))


def credible_share(secant: Secant) -> jax.Array:
    """A wild overshoot shows which way a wall faces, but overstates the curvature before it."""
    return xp.minimum(radius.MOST_GROWTH * xp.abs(secant.slope / secant.curvature), 1)


def correction_of(secant: Secant, accepted: jax.Array) -> jax.Array:
    """The factor on y that gives the curvature where the method goes on from.

    Values tell it by a cubic (Biggs), and so bear out an overshoot on a quadratic.
    """
    cubic = 1 + xp.where(accepted, -6.0, 6.0) * secant.excess / secant.curvature
    credible = credible_share(secant)
    clipped = xp.clip(cubic, credible / _MOST_CORRECTION, _MOST_CORRECTION)
    return xp.where(xp.isnan(cubic), credible, clipped)


def flat_gamma(old: Curvature, growth: jax.Array) -> jax.Array:
    """With no positive curvature to fit, go further."""
    return old.gamma * growth


def learnt(
    old: Curvature,
    secant: Secant,
    counts: jax.Array,
    accepted: jax.Array,
    growth: jax.Array,
) -> Curvature:
    """Updates H by a step that `counts`."""
    correction = correction_of(secant, accepted)
    root = lax.rsqrt(correction * secant.curvature)
    factors = root, root * correction
    norms = secant.step_norm * factors[0], secant.change_norm * factors[1]
    good = counts & (norms[0] * norms[1] < xp.inf)

    pair = trees.masked(good, tuple(map(optax.tree.scale, factors, (secant.step, secant.change))))
    learnt, weight = diagonal.learn(old.diagonal, good, pair, norms)
    is_flat = counts & accepted & (secant.curvature <= 0)
    gamma = xp.where(good, 1 / weight, xp.where(is_flat, flat_gamma(old, growth), old.gamma))
    info = xp.finfo(gamma.dtype)
    new = Curvature(xp.clip(gamma, info.tiny, info.max * info.eps), learnt, old.inverse)
    return new._replace(inverse=bfgs.learn(old.inverse, good, pair, new.initial))
