"""The secant pairs behind `hess_inv`."""

import collections
from typing import Any

import numpy as np

from jaxbox._driver.trial import Evaluation

# The last steps of a run are so short that their pairs hold only the gradient's rounding.
_SHORTEST = 1e-7
_LEAST_NEWS = 1e-3


class Pairs:
    def __init__(self, x0: np.ndarray, memory: int) -> None:
        self._pairs: collections.deque[Any] = collections.deque(maxlen=memory)
        self._peak = np.abs(x0)

    def add(self, old: Evaluation, new: Evaluation) -> None:
        step, self._peak = new.x - old.x, np.maximum(self._peak, np.abs(new.x))
        change = np.where(step == 0, 0, new.gradient - old.gradient)
        if (np.abs(step) > _SHORTEST * self._peak).any() and 0 < step @ change < np.inf:
            self._pairs.append(np.stack([step, change]))

    def _conjugate(self) -> list[np.ndarray]:
        """The pairs made conjugate, newest first. From n such, BFGS gets a quadratic's inverse."""
        kept: list[np.ndarray] = []
        for original in reversed(self._pairs):
            pair = original
            for other in kept:
                pair = pair - (pair[0] @ other[1]) / (other[0] @ other[1]) * other
            is_new = pair[0] @ pair[1] > _LEAST_NEWS * (original[0] @ original[1])
            kept += [pair] if is_new and len(kept) < self._peak.size else []
        return kept

    def as_operator(self) -> Any:
        from scipy.optimize import LbfgsInvHessProduct

        rows = np.reshape(self._conjugate()[::-1], (-1, 2, self._peak.size))
        return LbfgsInvHessProduct(rows[:, 0], rows[:, 1])
