"""SciPy's kinds of constraint, as plain NumPy functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbox._box.bounds import Box, resolve
from jaxbox._solvers.constrained.constraint import standardised
from jaxbox._solvers.scipy.loop import in_float64

_SPACING = float(np.finfo(float).eps) ** (1 / 3)
_LEAST_SIZE = 1e-2
"""As a share of the start's, for a variable that has come near zero."""


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


class NumpyConstraint:
    """Without a `jac`, its Jacobian is found by second-order differences in the box."""

    def __init__(
        self, name: str, given: Any, args: tuple[Any, ...], x0: np.ndarray, box: Box
    ) -> None:
        self._name, self._box, self._sizes = (
            name,
            box,
            np.where(x0 != 0, _LEAST_SIZE * np.abs(x0), 1),
        )
        constraint, self._args, self._jac = standardised(name, given, args)
        self._fun: Callable[..., Any] = constraint.fun
        outputs = np.zeros(np.shape(self._fun(x0.copy(), *self._args)) or 1)
        try:
            limits = in_float64(resolve, constraint.lower, constraint.upper, outputs)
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

    def _column(self, x: np.ndarray, outputs: np.ndarray, index: int) -> np.ndarray:
        low, high = (side[index] for side in self._box)
        below, above = x[index] - low, high - x[index]
        step = min(_SPACING * max(abs(x[index]), self._sizes[index]), max(below, above) / 2)

        def rise(offset: float) -> np.ndarray:
            moved = x.copy()
            moved[index] = np.clip(x[index] + offset, low, high)
            return self.outputs(moved) - outputs

        if step == 0:
            return np.zeros_like(outputs)
        if min(below, above) >= step:
            return (rise(step) - rise(-step)) / (2 * step)
        step = step if above > below else -step
        return (4 * rise(step) - rise(2 * step)) / (2 * step)

    def jacobian(self, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        if self._jac is None:
            with np.errstate(invalid="ignore"):
                return np.stack([self._column(x, outputs, index) for index in range(x.size)], 1)
        jacobian = np.atleast_2d(_dense(self._jac(x.copy(), *self._args)))
        if jacobian.shape != (outputs.size, x.size):
            raise ValueError(
                f"The `jac` of `{self._name}` must have shape {outputs.size, x.size}, "
                f"but has {jacobian.shape}."
            )
        return jacobian


def in_slsqp_order(constraints: list[NumpyConstraint], multipliers: list[np.ndarray]) -> np.ndarray:
    """The equalities', and then one that is not negative for each limit of the inequalities."""
    equalities, inequalities = [], []
    for constraint, found in zip(constraints, multipliers, strict=True):
        is_equality = constraint.low == constraint.high
        equalities.append(found[is_equality])
        for sign, limit in ((1, constraint.low), (-1, constraint.high)):
            inequalities.append(np.maximum(sign * found, 0)[np.isfinite(limit) & ~is_equality])
    return np.concatenate(equalities + inequalities)
