"""The active constraints at an estimate, which tie some variables to the others."""

from typing import NamedTuple

import jax

from jaxbox._core import trees
from jaxbox._core.arrays import xp
from jaxbox._core.packing import Packed
from jaxbox._driver.objective import Objective
from jaxbox._linalg.factors import product
from jaxbox._solvers.constrained import basis as bases
from jaxbox._solvers.constrained.objective import Constraints


class NullSpace(NamedTuple):
    lift: jax.Array
    """Each column is the move of all variables for that of one which `is_own`, or zero."""
    is_own: jax.Array
    is_tied: jax.Array
    """The variables that an equality determines."""
    back: jax.Array
    """A right inverse of the active rows of the Jacobian."""


class Ties(NamedTuple):
    jacobian: jax.Array
    multipliers: jax.Array
    is_equality: jax.Array
    curvature: jax.Array | None
    """What they take from the Hessian, in the Lagrangian's."""

    @classmethod
    def at(
        cls,
        objective: Objective,
        x: Packed,
        multipliers: jax.Array,
        by_hessian: bool,
        holds_all: bool,
    ) -> "Ties":
        constraints = Constraints.of(objective, x)
        _, columns, low, high = constraints.by_autodiff(x)
        multipliers = trees.masked((low == high) | holds_all, multipliers)
        curvature = constraints.hessian(x, multipliers) if by_hessian else None
        return cls(trees.finite_part(columns.T), multipliers, low == high, curvature)

    def null_space(self, free: jax.Array, lengths: jax.Array, error: float) -> NullSpace:
        jacobian, size = self.jacobian, len(free)
        ranks = xp.where(self.is_equality, 2, (self.multipliers != 0).astype(xp.int32))
        basis = bases.chosen(jacobian, lengths, xp.where(free, lengths, -1), ranks, error)
        tangents = bases.Tangents(basis, jacobian, basis.inverse(jacobian, lengths))
        is_own = free & ~basis.is_hidden[:size]
        columns, rows = (xp.eye(count, dtype=lengths.dtype) for count in (size, len(ranks)))
        back = product(columns[basis.columns].T, product(tangents.inverse, rows[basis.rows]))
        is_tied = basis.is_used & self.is_equality[basis.rows]
        is_tied = trees.with_entries(xp.zeros(size, bool), basis.columns, is_tied)
        return NullSpace(xp.where(is_own[None], tangents.matrix(), 0), is_own, is_tied, back)
