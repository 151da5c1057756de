"""SciPy's kinds of constraint, as plain NumPy functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbox._box.bounds import Box, resolve
from jaxbox._solvers.constrained.constraint import standardised
from jaxbox._solvers.scipy.differences import Spacing
from jaxbox._solvers.scipy.loop import in_float64

_SPACING = float(np.finfo(float).eps) ** (1 / 3)
_RETRIES, _SLACK = 2, 30
_LEAST_SIZE = 1e-2
"""As a share of the start's, for a variable that has come near zero."""


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


class NumpyConstraint:
    """Without a `jac`, its Jacobian is found by second-order differences in the box."""

    def __init__(
        self,
        name: str,
        given: Any,
        args: tuple[Any, ...],
        x0: np.ndarray,
        box: Box,
        spacing: Spacing,
    ) -> None:
        self._name, self._box, self._spacing = name, box, spacing
        self._sizes = np.where(x0 != 0, _LEAST_SIZE * np.abs(x0), 1)
        constraint, self._args, self._jac = standardised(name, given, args)
        self._fun: Callable[..., Any] = constraint.fun
        outputs = np.zeros(np.shape(self._fun(x0.copy(), *self._args)) or 1)
        given_sides: tuple[Any, Any] = constraint.lower, constraint.upper
        fits = lambda side: np.ndim(side) and np.size(side) == outputs.size
        sides = (np.reshape(side, outputs.shape) if fits(side) else side for side in given_sides)
        try:
            limits = in_float64(resolve, *sides, outputs)
        except ValueError as error:
            error.add_note(
                f"These are the limits of `{name}`, which returns {outputs.size} numbers."
            )
            raise
        self.low, self.high = (np.broadcast_to(side, outputs.shape).ravel() for side in limits)

    @property
    def is_exact(self) -> bool:
        return self._jac is not None

    def outputs(self, x: np.ndarray) -> np.ndarray:
        outputs = np.array(self._fun(x.copy(), *self._args), float).ravel()
        if outputs.shape != self.low.shape:
            raise ValueError(
                f"`{self._name}` returned {self.low.size} numbers, and then {outputs.size}."
            )
        return outputs

    def _column(self, x: np.ndarray, outputs: np.ndarray, index: int, wanted: float) -> np.ndarray:
        """The derivatives and the second differences."""
        low, high = (side[index] for side in self._box)
        below, above = x[index] - low, high - x[index]
        step = (x[index] + min(wanted, max(below, above) / 2)) - x[index]

        def rise(offset: float) -> np.ndarray:
            moved = x.copy()
            moved[index] = np.clip(x[index] + offset, low, high)
            return self.outputs(moved) - outputs

        if not step:
            return np.zeros((2, len(outputs)))
        if min(below, above) >= step:
            up, down = rise(step), rise(-step)
            return np.stack([(up - down) / (2 * step), up + down])
        step = step if above > below else -step
        near, far = rise(step), rise(2 * step)
        return np.stack([(4 * near - far) / (2 * step), far - 2 * near])

    def _by_differences(self, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """A step shrinks if it bends too far beyond rounding, and grows if it drowns in that."""
        given, sizes = self._spacing.steps_at(x), np.maximum(np.abs(x), self._sizes)
        steps = _SPACING * sizes if given is None else given
        found = np.stack([self._column(x, outputs, *pair) for pair in enumerate(steps)], 2)
        for _ in range(_RETRIES * (given is None)):
            slopes, bends = np.abs(found)
            terms = (np.abs(outputs) + slopes @ sizes)[:, None]
            bend, rise = (np.fmax.reduce(a / terms, initial=0) for a in (bends, slopes * steps))
            factors = np.fmin(_SPACING / np.sqrt(bend), np.fmax(_SPACING / rise / len(x), 1))
            factors = np.where(rise > 0, np.minimum(factors, sizes / steps / 10), 1)
            for index in np.flatnonzero((factors < 1 / _SLACK) | (factors > _SLACK)).tolist():
                steps[index] *= factors[index]
                found[..., index] = self._column(x, outputs, index, steps[index])
        return found[0]

    def jacobian(self, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        if self._jac is None:
            with np.errstate(all="ignore"):
                return self._by_differences(x, outputs)
        jacobian = np.atleast_2d(_dense(self._jac(x.copy(), *self._args)))
        jacobian = jacobian if jacobian.size else jacobian.reshape(0, x.size)
        if jacobian.shape != (outputs.size, x.size):
            raise ValueError(
                f"The `jac` of `{self._name}` must have shape {outputs.size, x.size}, "
                f"but has {jacobian.shape}."
            )
        return jacobian


def in_slsqp_order(constraints: list[NumpyConstraint], multipliers: list[np.ndarray]) -> np.ndarray:
    """The equalities', and then one that is not negative for each limit of the inequalities.

    The inequalities of a constraint that has both kinds come last.
    """
    equalities, inequalities, last = [], list[np.ndarray](), list[np.ndarray]()
    for constraint, found in zip(constraints, multipliers, strict=True):
        is_equality = constraint.low == constraint.high
        equalities.append(found[is_equality])
        for sign, limit in ((1, constraint.low), (-1, constraint.high)):
            own = np.maximum(sign * found, 0)[np.isfinite(limit) & ~is_equality]
            (last if is_equality.any() else inequalities).append(own)
    return np.concatenate(equalities + inequalities + last)
