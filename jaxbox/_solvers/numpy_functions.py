"""A plain NumPy objective and bounds, in the forms that SciPy accepts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbox._solvers.differences import Differences


def split_bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    pairs = [list(pair) if np.iterable(pair) else [] for pair in bounds]
    if len(pairs) not in (1, size) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"`bounds` must be a scipy.optimize.Bounds or {size} (min, max) pairs, one a variable."
        )
    return [low for low, _ in pairs], [high for _, high in pairs]


class NumpyObjective:
    """Counts its calls, and takes finite differences if there is no `jac`."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], x0: np.ndarray, box: Any
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self.num_values = 0
        lower, upper = (np.broadcast_to(side, x0.shape) for side in box)
        self._differences = None if callable(jac) else Differences(self.value, x0, lower, upper)

    def value(self, x: np.ndarray) -> np.float64:
        self.num_values += 1
        value = np.asarray(self._fun(x.copy(), *self._args), float)
        if value.size != 1:
            raise ValueError(f"`fun` must return a scalar, but returned shape {value.shape}.")
        return np.float64(value.item())

    def gradient(self, x: np.ndarray, value: np.float64) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the error that each entry is known to have."""
        if self._differences:
            return self._differences.gradient(x, value), self._differences.error.copy()
        gradient = np.array(self._jac(x.copy(), *self._args), float).ravel()
        if gradient.shape != x.shape:
            raise ValueError(f"`jac` must return {x.size} numbers, but returned {gradient.size}.")
        return gradient, np.zeros_like(gradient)
