"""The Lagrangian's exact Hessian, made positive definite for the subproblem.

At a minimum it is so only along the active constraints. Curvature that is added across them leaves
the step as it is, and only shifts the multipliers (Gill and Wong's convexification). What is still
negative takes a multiple of the identity, as in Ipopt.
"""

from typing import Any

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._linalg.factors import product
from jaxbox._solvers.constrained.iterate import peak

_STIFFEST, _STEP, _FIRST_SHIFT, _MOST_TRIALS = 1e3, 5.0, 1e-5, 14
"""The first and the third are multiples of the Hessian's largest entry."""


def convexified(
    matrix: jax.Array, rows: jax.Array, is_held: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The matrix, and the stiffness that was added across the `rows` and the held variables."""
    eps, identity = xp.finfo(matrix.dtype).eps, xp.eye(len(matrix), dtype=matrix.dtype)
    across = product(rows.T, rows) + xp.diag(is_held.astype(matrix.dtype))
    size = peak(matrix)
    least = eps**0.5 + 16 * eps * size

    def changed(stiffness: jax.Array, shift: jax.Array) -> jax.Array:
        return matrix + stiffness * across + (least + 16 * eps * stiffness + shift) * identity

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Tries no change; then finds the shift at the greatest stiffness; then lessens that."""
        stiffness, shift, kept, is_found, _, count = carry
        is_definite = xp.all(xp.isfinite(xp.linalg.cholesky(changed(stiffness, shift))))
        is_over = xp.where(is_definite, (count == 0) | (stiffness < _FIRST_SHIFT * size), is_found)
        more = xp.where(count == 0, shift, xp.maximum(_STEP * shift, _FIRST_SHIFT * size))
        shift = xp.where(is_found, shift, xp.where(is_definite, 2 * shift, more))
        kept = xp.where(is_definite, stiffness, kept)
        stiffness = xp.where(is_definite, stiffness / _STEP**2, _STIFFEST * size)
        return stiffness, shift, kept, is_found | is_definite, is_over, count + 1

    zero, no = 0 * size, xp.bool(False)
    goes_on = lambda carry: ~carry[4] & (carry[5] < 2 * _MOST_TRIALS)
    _, shift, kept, *_ = control.while_loop(
        goes_on, attempt, (zero, zero, zero, no, no, xp.int32(0))
    )
    return trees.finite_part(changed(2 * kept, shift)), 2 * kept
