"""The curvature Σ rᵢ ∇²rᵢ that the linear model leaves out, which matters for large residuals.

It is learnt from secants as in NL2SOL (Dennis, Gay and Welsch), but kept as KKᵀ so that it can
join the QR factorisation. Variables are in units that give J's columns a norm of 1.
"""

import jax

from jaxbox._core import trees
from jaxbox._core.arrays import lax, xp

_LEAST_COSINE = 0.3


def updated(
    correction: jax.Array, columns: jax.Array, step: jax.Array, change: jax.Array
) -> jax.Array:
    """By SR1 if the model bent too little along `step`. If too much, the correction shrinks."""
    image = trees.combine(step, correction)
    explained = trees.project(columns, trees.combine(step, columns))
    rest = change - explained - trees.project(correction, image)
    excess, ss, rr, bend = trees.dots((step, rest), (step, step), (rest, rest), (image, image))
    grown = xp.concatenate([(rest * lax.rsqrt(excess))[:, None], correction[:, :-1]], axis=1)
    shrunk = correction * xp.sqrt(xp.minimum(1 + excess / bend, 1))
    return trees.finite_part(xp.where(excess > _LEAST_COSINE * xp.sqrt(ss * rr), grown, shrunk))
