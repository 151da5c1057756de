"""The linear model of a small problem, as a QR factorisation, which never squares the Jacobian."""

import dataclasses
from typing import NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed, ravel, unravel
from jaxbox._linalg import factors, jacobians
from jaxbox._methods.gauss_newton.model import Residuals, Solution, Undamped, weighted

# In ulps: the part of a column that others must leave unexplained, and a residual's error.
_INDEPENDENCE, _HIDDEN_DEPENDENCE, _ROUNDINGS = 30, 10, 2
_NEGLIGIBLE_SHARE_OF_ERROR = {4: 3e-5, 8: 2e-8}
RADIUS_SLACK, MOST_DAMPINGS = 1.1, 30
_MOST_RANK_TURNS = 4
"""Singular values that fade gradually would else take all the turns, and leave none to damp."""


class Factor(NamedTuple):
    """Of J = QR at the accepted point."""

    columns: jax.Array
    """R's, as rows, each of norm 1 or 0."""
    projected: jax.Array
    """Qᵀr."""
    negligible: jax.Array
    """How small each entry of Qᵀr must be to mean nothing."""


def empty(params: Packed) -> Factor:
    size, dtype = trees.size(params), trees.working_dtype(params)
    return Factor(xp.zeros((size, size), dtype), xp.zeros(size, dtype), xp.zeros(size, dtype))


def _negligible(basis: Packed, columns: Packed, sizes: jax.Array, values: Packed) -> jax.Array:
    """What the rounding of the variables, and a sliver of each residual, would add to Qᵀr."""
    dtype = sizes.dtype
    rounding = trees.combine(sizes * (_ROUNDINGS * xp.finfo(dtype).eps), trees.absolute(columns))
    doubts = trees.axpy(
        _NEGLIGIBLE_SHARE_OF_ERROR[dtype.itemsize], trees.absolute(values), rounding
    )
    largest = xp.maximum(trees.max_abs(doubts), xp.finfo(dtype).tiny)
    squares = jax.tree.map(lambda doubt: xp.square(doubt / largest), doubts)
    return largest * xp.sqrt(trees.project(jax.tree.map(xp.square, basis), squares)[:-1])


def factorised(residuals: Residuals, x: Packed, caution: jax.Array) -> tuple[Packed, Factor]:
    """The norms of J's columns, and its factor."""
    values, columns = residuals.values, residuals.columns
    assert values is not None
    if residuals.loss.is_robust:
        weights, values = weighted(residuals.loss, values, caution)
        columns = jax.tree.map(lambda c, w: c * w[None], columns, weights)
    columns, peaks = jacobians.normalised(columns)
    joined = jax.tree.map(lambda c, r: xp.concatenate([c, r[None]]), columns, values)
    basis, factor = factors.orthogonalised(joined)
    rows, projected = factor[:-1, :-1].T, factor[:-1, -1]
    norms = xp.sqrt(xp.sum(rows * rows, axis=1))
    negligible = _negligible(basis, columns, peaks * xp.abs(ravel(x)), values)
    unit_rows = xp.where(norms[:, None] > 0, rows / norms[:, None], 0)
    return trees.finite_part((unravel(norms * peaks, x), Factor(unit_rows, projected, negligible)))


class _Attempt(NamedTuple):
    damping: jax.Array
    is_corrected: jax.Array
    """False at first, so that the Jacobian alone gives the rank."""
    ignored: jax.Array
    """Variables whose columns the others explain. Only an undamped step leaves them out."""
    solution: Solution
    turns: jax.Array


@dataclasses.dataclass(frozen=True)
class DenseModel:
    factor: Factor
    """In the model's units."""
    correction: jax.Array
    norms: jax.Array
    residuals: Residuals
    x: Packed
    units: Packed
    size: jax.Array
    caution: jax.Array

    def _columns(self, corrected: jax.Array | bool = True) -> jax.Array:
        correction = xp.where(corrected, self.correction, 0)
        return self.norms[:, None] * xp.concatenate([self.factor.columns, correction], axis=1)

    @property
    def _projected(self) -> jax.Array:
        return xp.pad(self.factor.projected, (0, self.correction.shape[1]))

    def blank(self, step: Packed) -> Solution:
        zeros = xp.zeros_like(self.factor.columns)
        return Solution(step, Undamped(xp.bool(False)), zeros)

    def _damped(
        self, last: _Attempt, active: jax.Array, fixed: jax.Array, radius: jax.Array
    ) -> _Attempt:
        """Solves at one damping, and moves that towards the radius by Moré's Newton step."""
        undamped, info = ~last.is_corrected, xp.finfo(radius.dtype)
        whole = self._columns(last.is_corrected)
        free = ~active & ~(last.ignored & undamped) & (self.norms > info.tiny**0.5 / info.eps)
        columns = xp.where(free[:, None], whole, 0)
        penalties = xp.where(free, xp.sqrt(last.damping) + info.eps * self.norms, 1)
        right_side = self._projected + trees.combine(fixed, whole)
        upper = xp.concatenate([columns, right_side[None]])
        lower = xp.eye(len(upper), len(columns), dtype=upper.dtype) * penalties[None]
        basis, factor = factors.orthogonalised(xp.concatenate([upper, lower], axis=1))
        inverse = xp.where(free[:, None], factors.inverted(factor[:-1, :-1]), 0)
        step = -trees.project(inverse, factor[:-1, -1])

        pivots = xp.abs(factors.diagonal(factor)[:-1])
        dependent = undamped & free & (pivots < _INDEPENDENCE * info.eps * self.norms)
        # Without pivoting, a pivot is large if its variable has a small part in the dependence.
        growth = xp.max(xp.abs(inverse) * self.norms[:, None], axis=0) * info.eps
        is_hidden = undamped & free & (growth * _HIDDEN_DEPENDENCE > 1) & ~xp.any(dependent)
        dependent |= is_hidden & (xp.arange(len(free)) == xp.argmax(is_hidden))
        again = xp.any(dependent) & (last.turns < _MOST_RANK_TURNS)
        squares = trees.project(xp.square(basis[:-1, : len(step)]), self.factor.negligible**2)
        is_stationary = xp.all(xp.square(factor[:-1, -1]) <= squares)

        length = trees.norm(step)
        corrects = undamped & ~again & xp.any(self.correction != 0)
        too_long = ~again & ~corrects & (length > RADIUS_SLACK * radius)
        increase = (length / radius - 1) / xp.square(
            trees.norm(trees.combine(step / length, inverse))
        )
        found = trees.select(undamped, Undamped(is_stationary), last.solution.undamped)
        solution = Solution(unravel(step + fixed, self.x), found, inverse)
        return _Attempt(
            xp.where(too_long, last.damping + xp.maximum(increase, info.tiny), last.damping),
            last.is_corrected | corrects | too_long,
            last.ignored | dependent,
            solution,
            xp.where(again | corrects | too_long, last.turns + 1, MOST_DAMPINGS),
        )

    def minimiser(self, active: Packed, start: Packed, radius: jax.Array) -> Solution:
        is_active = ravel(active)
        fixed = xp.where(is_active, ravel(start), 0)
        first = _Attempt(
            xp.zeros_like(radius),
            xp.bool(False),
            xp.zeros_like(is_active),
            self.blank(start),
            xp.int32(0),
        )
        goes_on = lambda attempt: attempt.turns < MOST_DAMPINGS
        damped = lambda attempt: self._damped(attempt, is_active, fixed, radius)
        return control.while_loop(goes_on, damped, first).solution

    def decrease(self, step: Packed) -> jax.Array:
        change = trees.combine(ravel(step), self._columns())
        return -xp.sum(change * (self._projected + change / 2))

    def acceleration(self, solution: Solution) -> Packed:
        """Transtrum and Sethna's geodesic acceleration, arXiv:1201.5885."""
        direction = trees.multiply(solution.step, self.units)
        bend = self.residuals.function.bend(self.x, direction, self.size, self.caution)
        right_side = trees.finite_part(bend * (ravel(self.units) / self.size))
        inverse = solution.inverse
        return unravel(-trees.project(inverse, trees.combine(right_side, inverse)), self.x)
