"""Eigenvalues of symmetric matrices.

A few are found by Jacobi's rotations, since a call to LAPACK splits a compiled loop into kernels:
a batch of small fits then takes half as long again.
"""

from typing import Any

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import with_numpy_twin, xp

_FEW, _MOST_SWEEPS = 8, 30


def _identity_like(matrix: jax.Array) -> jax.Array:
    """It has the matrix's lanes, since `vmap` cannot stack sharded lanes beside a constant."""
    return xp.where(xp.eye(len(matrix), matrix.shape[1], dtype=bool), 1, xp.where(False, matrix, 0))


def _rotated(left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues and the eigenvectors of the symmetric leftᵀ right, which is never formed."""
    size, eps = left.shape[1], float(xp.finfo(left.dtype).eps)

    def rotate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rows, i, j, quiet, count = carry
        first, second = trees.row(rows, i), trees.row(rows, j)
        terms = first[1] * second[2]
        coupling, gap = xp.sum(terms), xp.sum(second[1] * second[2] - first[1] * first[2])
        cotangent = gap / (2 * coupling)
        tangent = 1 / (cotangent + xp.copysign(xp.sqrt(1 + cotangent * cotangent), cotangent))
        tangent = trees.masked(xp.abs(coupling) > eps * xp.sum(xp.abs(terms)), tangent)
        cosine = 1 / xp.sqrt(1 + tangent * tangent)
        rows = trees.set_row(rows, i, cosine * (first - tangent * second))
        rows = trees.set_row(rows, j, cosine * (second + tangent * first))
        i = xp.where(j < size - 1, i, (i + 1) % (size - 1))
        j = xp.where(j < size - 1, j + 1, i + 1)
        # The convergence is quadratic, so a sweep of such small angles is the last.
        return rows, i, j, trees.masked(xp.abs(tangent) <= eps**0.5, quiet + 1), count + 1

    pairs, zero = size * (size - 1) // 2, xp.int32(0)
    rows = xp.stack([_identity_like(right.T), left.T, right.T], axis=1)
    goes_on = lambda carry: (carry[3] < pairs) & (carry[4] < _MOST_SWEEPS * pairs)
    rows = control.while_loop(goes_on, rotate, (rows, zero, zero + 1, zero, zero))[0]
    return xp.sum(rows[:, 1] * rows[:, 2], axis=1), rows[:, 0, :size].T


def _by_lapack(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    return tuple(xp.linalg.eigh(matrix))


def _of_square_by_lapack(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    _, roots, rows = xp.linalg.svd(factor, full_matrices=False)
    return roots**2, rows.T


@with_numpy_twin(_by_lapack)
def of_symmetric(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues in any order, and the eigenvectors as columns."""
    if len(matrix) > _FEW:
        return _by_lapack(matrix)
    return _rotated(_identity_like(matrix), matrix)


@with_numpy_twin(_of_square_by_lapack)
def of_square(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same for factorᵀ factor, to twice the digits that forming it would leave (Hestenes)."""
    return _of_square_by_lapack(factor) if factor.shape[1] > _FEW else _rotated(factor, factor)
