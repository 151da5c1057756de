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

Solution = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class LowRank(NamedTuple):
    """The matrix diag(diagonal) + rowsᵀ diag(signs) rows."""

    diagonal: jax.Array
    rows: jax.Array
    signs: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        return self.diagonal * vector + product(self.signs * product(self.rows, vector), self.rows)


class Dense(NamedTuple):
    matrix: jax.Array

    def times(self, vector: jax.Array) -> jax.Array:
        return product(self.matrix, vector)


def _factored(matrix: jax.Array) -> Callable[[jax.Array], jax.Array]:
    units = lax.rsqrt(xp.maximum(xp.abs(diagonal(matrix)), 1))
    matrix = units[:, None] * matrix * units[None]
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


def _folded(matrix: jax.Array, jacobian: jax.Array, q: jax.Array) -> Solution:
    """Folds all the rows into B, at a quarter of the work. It is exact enough to find a set."""
    eps = xp.finfo(q.dtype).eps
    weights = 1 / xp.maximum(q, eps ** (2 / 3))
    matrix = matrix + product(jacobian.T * weights[None], jacobian)
    factor = xp.linalg.cholesky(matrix + xp.diag(16 * eps * diagonal(matrix)))

    def solution(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        step = linalg.cho_solve((factor.T, False), first + product(weights * second, jacobian))
        return step, weights * (second - product(jacobian, step))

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


def systems(
    hessian: LowRank | Dense, jacobian: jax.Array, is_rough: bool = False
) -> Callable[[jax.Array, jax.Array], Solution]:
    """From the diagonals P and Q, to the solution for any two right sides, or a rough one."""
    count, size = jacobian.shape
    most_kept = 2 * size + 4
    if isinstance(hessian, LowRank) and size <= max(MOST_DENSE, 2 * count):
        formed = product(hessian.rows.T * hessian.signs[None], hessian.rows)
        hessian = Dense(formed + xp.diag(hessian.diagonal))

    def system(p: jax.Array, q: jax.Array) -> Solution:
        if isinstance(hessian, LowRank):
            solve = _reduced(hessian._replace(diagonal=hessian.diagonal + p), jacobian, q)
        elif is_rough and size > MOST_DENSE:
            solve = _folded(hessian.matrix + xp.diag(p), jacobian, q)
        elif count <= most_kept:
            solve = _whole(hessian.matrix + xp.diag(p), jacobian, q)
        else:
            solve = _condensed(hessian.matrix + xp.diag(p), jacobian, q, most_kept)

        def refined(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
            def turn(_: jax.Array, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
                d, multipliers = found
                first_left = first - hessian.times(d) - p * d + product(multipliers, jacobian)
                more = solve(first_left, second - product(jacobian, d) - q * multipliers)
                return d + more[0], multipliers + more[1]

            return control.repeat(2, turn, (xp.zeros_like(first), xp.zeros_like(second)))

        return refined

    return system
