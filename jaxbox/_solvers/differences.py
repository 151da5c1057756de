"""Finite differences inside the box, with steps that suit each variable and the function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)
_COARSEST = 1e-4
_SAMPLES, _SPACING, _RESPACINGS, _MOST_CHANGE = 7, 1e-6, 6, 1e-3
_RETRIES, _FACTOR = 6, 8.0


class _Stencil(NamedTuple):
    slope: float
    rise: float
    """The largest change in the value."""
    bend: float
    """The second difference."""


class Differences:
    """Of second order. Each variable keeps its step until that stops suiting it."""

    def __init__(
        self,
        value: Callable[[np.ndarray], float],
        x0: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self._value, self._lower, self._upper = value, lower, upper
        self._sizes = np.minimum(np.where(x0 != 0, np.abs(x0), 1), upper - lower)
        self._precision, self._first_value = self._measure_precision(x0)
        self._steps = self._precision ** (1 / 3) * self._sizes
        self.error = np.zeros_like(x0)
        """What rounding in the values adds to each entry of the last gradient."""

    def _measure_precision(self, x0: np.ndarray) -> tuple[float, float]:
        """Over so short a line a smooth function has no fourth difference; only rounding has."""
        inward = np.where(x0 - self._lower <= self._upper - x0, 1, -1)
        direction = inward * self._sizes * np.random.default_rng(0).uniform(0.5, 1, x0.size)
        spacing, first = _SPACING, self._value(x0)
        for _ in range(_RESPACINGS):
            line = x0 + spacing * np.arange(1, _SAMPLES)[:, None] * direction
            values = np.array([first, *map(self._value, np.clip(line, self._lower, self._upper))])
            if not (np.isfinite(values).all() and values.any()):
                return _EPS, 0.0
            is_flat = len(set(values)) <= _SAMPLES // 2
            is_steep = np.ptp(values) > _MOST_CHANGE * abs(first) > 0
            if not (is_flat and spacing == _SPACING) and not (is_steep and spacing <= _SPACING):
                break
            spacing *= 100 if is_flat else 0.01
        size = np.abs(values).max()
        # A fourth difference of independent errors is √70 times as large as they are.
        noise = np.abs(np.diff(values / size, 4)).max() / np.sqrt(70)
        least = np.finfo(np.float32).eps if _fit_float32(values) else _EPS
        return float(np.clip(2 * noise, least, _COARSEST)), abs(float(first))

    def _stencil(self, x: np.ndarray, value: float, index: int, step: float) -> _Stencil:
        """Central, or one-sided near a bound."""
        low, high = self._lower[index], self._upper[index]
        below, above = x[index] - low, high - x[index]

        def rise(offset: float) -> float:
            moved = x.copy()
            moved[index] = np.clip(x[index] + offset, low, high)
            return float(self._value(moved)) - value

        if min(below, above) >= step:
            up, down = rise(step), rise(-step)
            return _Stencil((up - down) / (2 * step), max(abs(up), abs(down)), abs(up + down))
        step = step if above > below else -step
        near, far = rise(step), rise(2 * step)
        return _Stencil((4 * near - far) / (2 * step), abs(far), abs(far - 2 * near))

    def _slope(self, x: np.ndarray, value: float, index: int) -> float:
        """Lengthens a step that drowns in rounding, and shortens one that bends too much."""
        size, precision = abs(float(x[index])), self._precision
        room = max(x[index] - self._lower[index], self._upper[index] - x[index])
        longest = float(min(room / 2, max(size, self._sizes[index], 1) / 10))
        if longest == 0:
            return 0.0
        shortest = min(max(100 * precision * size, 1e-300), longest)
        least_rise = precision ** (2 / 3) * abs(value) / 10
        most_bend = precision**0.5 * 10 * max(abs(value), 1e-3 * self._first_value)
        step, last_factor = float(self._steps[index]), None
        for _ in range(_RETRIES):
            step = min(max(step, shortest), longest)
            found = self._stencil(x, value, index, step)
            self._steps[index], self.error[index] = step, precision * abs(value) / step
            too_long = not found.bend <= most_bend and step > shortest
            too_short = found.rise < least_rise and step < longest
            factor = 1 / _FACTOR if too_long else _FACTOR
            if not (too_long or too_short) or last_factor not in (None, factor):
                break
            step, last_factor = step * factor, factor
        return found.slope

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        return np.array([self._slope(x, float(value), index) for index in range(x.size)])


def _fit_float32(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return len(set(values)) > 1 and bool((values.astype(np.float32) == values).all())
