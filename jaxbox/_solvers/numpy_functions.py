"""A plain NumPy objective and bounds, in the forms that SciPy accepts."""

from collections.abc import Callable
from typing import Any

import numpy as np

_DIFFERENCE_STEP = np.finfo(float).eps ** (1 / 3)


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
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], lower: Any, upper: Any
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._lower, self._upper = lower, upper
        self.num_values = 0

    def value(self, x: np.ndarray) -> np.float64:
        self.num_values += 1
        value = np.asarray(self._fun(x.copy(), *self._args), float)
        if value.size != 1:
            raise ValueError(f"`fun` must return a scalar, but returned shape {value.shape}.")
        return np.float64(value.item())

    def gradient(self, x: np.ndarray, value: np.float64) -> np.ndarray:
        if not callable(self._jac):
            return np.array([self._difference(x, value, index) for index in range(x.size)])
        gradient = np.array(self._jac(x.copy(), *self._args), float).ravel()
        if gradient.shape != x.shape:
            raise ValueError(f"`jac` must return {x.size} numbers, but returned {gradient.size}.")
        return gradient

    def _difference(self, x: np.ndarray, value: np.float64, index: int) -> float:
        """Of second order, and one-sided near a bound so as to stay in the box."""
        low, high = self._lower[index], self._upper[index]
        below, above = x[index] - low, high - x[index]
        step = min(_DIFFERENCE_STEP * max(abs(x[index]), 1), max(below, above) / 2)
        if step == 0:
            return 0.0

        def rise(offset: float) -> float:
            moved = x.copy()
            moved[index] = np.clip(x[index] + offset, low, high)
            return float(self.value(moved)) - float(value)

        if min(below, above) >= step:
            return (rise(step) - rise(-step)) / (2 * step)
        step = step if above > below else -step
        return (4 * rise(step) - rise(2 * step)) / (2 * step)
