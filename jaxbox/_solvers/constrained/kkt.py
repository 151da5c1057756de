"""The linear system of every step on the subproblem, for non-negative diagonals P and Q:

    (B + P) d − Jᵀλ = first
          J d + Q λ = second

An entry of `HELD` in P or Q keeps that unknown at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import lax, linalg, xp
from jaxbox._linalg.factors import diagonal, product

HELD = 1e30
MOST_DENSE = 100
"""The variables up to which B is formed, however few the constraints are."""
_MOST_BY_HAND = 32

Solution = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class LowRank(NamedTuple):
    """The matrix diag(diagonal) + rowsᵀ diag(signs) rows."""

    diagonal: jax.Array
    rows: jax.Array
    signs: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        return self.diagonal * vector + product(self.signs * product(self.rows, vector), self.rows)


def _gauss_jordan(matrix: jax.Array) -> jax.Array:
    """The inverse, with partial pivoting. A call to LAPACK would split the loop into kernels."""
    size = len(matrix)
    numbers = xp.arange(size, dtype=xp.int32)

    def eliminate(index: jax.Array, both: jax.Array) -> jax.Array:
        column = lax.dynamic_index_in_dim(both, index, 1, keepdims=False)
        chosen = lax.argmax(xp.where(numbers >= index, xp.abs(column), -1), 0, xp.int32)
        row, old = (lax.dynamic_index_in_dim(both, i) for i in (chosen, index))
        row = row / lax.dynamic_index_in_dim(column, chosen, keepdims=False)
        old = old - lax.dynamic_index_in_dim(column, index, keepdims=False) * row
        rest = xp.where((numbers == chosen)[:, None], old, both - column[:, None] * row)
        return xp.where((numbers == index)[:, None], row, rest)

    both = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)], 1)
    return control.repeat(size, eliminate, both)[:, size:]


def _factored(matrix: jax.Array) -> Callable[[jax.Array], jax.Array]:
    units = lax.rsqrt(xp.maximum(xp.abs(diagonal(matrix)), 1))
    matrix = units[:, None] * matrix * units[None]
    if len(matrix) <= _MOST_BY_HAND:
        inverse = _gauss_jordan(matrix)
        return lambda side: units * product(inverse, units * side)
    factors = linalg.lu_factor(matrix)
    return lambda side: units * linalg.lu_solve(factors, units * side)


def _whole(matrix: jax.Array, jacobian: jax.Array, q: jax.Array) -> Solution:
    """Factors the system as it stands, since J B⁻¹ Jᵀ would lose half of the digits."""
    solve = _factored(xp.block([[matrix, jacobian.T], [jacobian, -xp.diag(q)]]))

    def solution(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        step, negated = xp.split(solve(xp.concatenate([first, second])), [len(first)])
        return step, -negated

    return solution


def _condensed(matrix: jax.Array, jacobian: jax.Array, q: jax.Array, count: int) -> Solution:
    """For many constraints: keeps the `count` tightest, and folds the others into B."""
    kept = lax.top_k(-q, count)[1]
    weights = trees.with_entries(1 / q, kept, 0)
    solve = _whole(matrix + product(jacobian.T * weights[None], jacobian), jacobian[kept], q[kept])

    def solution(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        step, multipliers = solve(first + product(weights * second, jacobian), second[kept])
        return step, trees.with_entries(
            weights * (second - product(jacobian, step)), kept, multipliers
        )

    return solution


def _reduced(hessian: LowRank, jacobian: jax.Array, q: jax.Array) -> Solution:
    """For many variables: eliminates them, which leaves a row for each of B's and of J's."""
    rows, rank = xp.concatenate([hessian.rows, jacobian]), len(hessian.rows)
    matrix = product(rows / hessian.diagonal[None], rows.T)
    ridge = 4 * xp.finfo(q.dtype).eps * diagonal(matrix)[rank:]
    solve = _factored(matrix + xp.diag(xp.concatenate([hessian.signs, q + ridge])))

    def solution(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = solve(product(rows, first / hessian.diagonal) - xp.pad(second, (rank, 0)))
        return (first - product(found, rows)) / hessian.diagonal, -found[rank:]

    return solution


def systems(hessian: LowRank, jacobian: jax.Array) -> Callable[[jax.Array, jax.Array], Solution]:
    """From the diagonals P and Q, to the solution for any two right sides."""
    count, size = jacobian.shape
    is_dense, most_kept = size <= max(MOST_DENSE, 2 * count), 2 * size + 4
    formed = product(hessian.rows.T * hessian.signs[None], hessian.rows) if is_dense else None

    def system(p: jax.Array, q: jax.Array) -> Solution:
        shifted = hessian._replace(diagonal=hessian.diagonal + p)
        if formed is None:
            solve = _reduced(shifted, jacobian, q)
        elif count <= most_kept:
            solve = _whole(formed + xp.diag(shifted.diagonal), jacobian, q)
        else:
            solve = _condensed(formed + xp.diag(shifted.diagonal), jacobian, q, most_kept)

        def refined(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
            def turn(_: jax.Array, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
                d, multipliers = found
                first_left = first - shifted.times(d) + product(multipliers, jacobian)
                more = solve(first_left, second - product(jacobian, d) - q * multipliers)
                return d + more[0], multipliers + more[1]

            return control.repeat(2, turn, (xp.zeros_like(first), xp.zeros_like(second)))

        return refined

    return system
