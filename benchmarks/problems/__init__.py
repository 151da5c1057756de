"""Test problems as jittable functions."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

CACHE = Path(__file__).parent.parent / ".cache"


class Problem(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.clip(self.x0, self.lower, self.upper)

    def criticality(self, x: np.ndarray, grad: np.ndarray) -> float:
        """‖χ‖₂ in plain NumPy, so that no solver judges itself."""
        room = np.where(grad > 0, x - self.lower, self.upper - x)
        return float(np.linalg.norm(grad * np.minimum(room, 1.0)))
