"""Steps far from a solution, from the normal equations, for problems of many variables.

A Cholesky factor costs a thirtieth of the damped QR factorisation in `dense.py`, but loses half of
the digits. So its step is taken only while it gains much. The last steps still come from QR.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import linalg, xp
from jaxbox._core.packing import Packed, ravel, unravel
from jaxbox._linalg import factors
from jaxbox._methods.gauss_newton.dense import MOST_DAMPINGS, RADIUS_SLACK, DenseModel
from jaxbox._methods.gauss_newton.model import Solution, Undamped

_RIDGE = 4
"""In √n ulps of each diagonal entry: the least damping, with which the factor exists."""
_LEAST_GAIN, _LEAST_GAIN_AT_RADIUS = 5e-4, 5e-6
"""As shares of the squared residuals."""
_MOST_OF_RIDGE = 0.01
"""Its share of the curvature along a step. With more, the ridge and not J has set the step."""
_SHORT = 30
"""In ε^⅔, relative to x: a step that may be the last."""


class _Damped(NamedTuple):
    damping: jax.Array
    factor: jax.Array
    step: jax.Array
    turns: jax.Array


@dataclasses.dataclass(frozen=True)
class NormalModel(DenseModel):
    def _within(self, free: jax.Array, fixed: jax.Array, radius: jax.Array) -> tuple[_Damped, Any]:
        """Moré's Newton steps on the damping, which approach the radius from outside.

        The second result says whether the ridge has held back a step that the radius allows.
        """
        whole, eps = self._columns(), xp.finfo(radius.dtype).eps
        columns = xp.where(free[:, None], whole, 0)
        matrix = factors.product(columns, columns.T)
        gradient = factors.product(columns, self._projected + factors.product(fixed, whole))
        ridge = xp.where(free, _RIDGE * len(free) ** 0.5 * eps * factors.diagonal(matrix), 1)
        solve = linalg.solve_triangular

        def turn(last: _Damped) -> _Damped:
            factor = xp.linalg.cholesky(
                matrix + xp.diag(ridge + last.damping), symmetrize_input=False
            )
            step = -linalg.cho_solve((factor, True), gradient)
            length = trees.norm(step)
            increase = (length / radius - 1) / trees.norm(
                solve(factor, step / length, lower=True)
            ) ** 2
            too_long = length > RADIUS_SLACK * radius
            damping = last.damping + xp.where(too_long, increase, 0)
            return _Damped(damping, factor, step, xp.where(too_long, last.turns + 1, MOST_DAMPINGS))

        first = _Damped(xp.zeros_like(radius), matrix, gradient, xp.int32(0))
        end = control.while_loop(lambda last: last.turns < MOST_DAMPINGS, turn, first)
        of_ridge, whole_curvature = trees.dots((ridge * end.step, end.step), (-gradient, end.step))
        return end, (end.damping == 0) & (of_ridge > _MOST_OF_RIDGE * whole_curvature)

    def minimiser(self, active: Packed, start: Packed, radius: jax.Array) -> Solution:
        is_active, info = ravel(active), xp.finfo(radius.dtype)
        free = ~is_active & (self.norms > info.tiny**0.25)
        fixed = xp.where(is_active, ravel(start), 0)
        (damping, factor, vector, _), is_held_back = self._within(free, fixed, radius)
        step = unravel(vector + fixed, self.x)
        least = xp.where(damping > 0, _LEAST_GAIN_AT_RADIUS, _LEAST_GAIN).astype(radius.dtype)
        is_long = xp.any(
            xp.abs(vector * ravel(self.units))
            > _SHORT * info.eps ** (2 / 3) * xp.abs(ravel(self.x))
        )
        serves = (
            (self.decrease(step) > least) & is_long & (trees.norm(vector) <= RADIUS_SLACK * radius)
        )
        serves &= ~is_held_back
        inverse = xp.where(free[:, None], factors.inverted(factor.T), 0)
        quick = Solution(step, Undamped(xp.bool(False)), inverse)
        return control.unless(
            serves, lambda _: DenseModel.minimiser(self, active, start, radius), quick
        )
