"""A progress bar that compiled code can drive."""

from typing import Any

import jax
import numpy as np
from jax import lax


class Progress:
    """Opens a bar at a solve's first report, so one compiled solve can be run many times."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("`progress=True` needs tqdm: pip install tqdm") from error
        self._open = tqdm
        self._bar: Any = None

    def _show(self, num_steps: np.ndarray, last_step: np.ndarray, criticality: np.ndarray) -> None:
        if self._bar is None:
            self._bar = self._open(total=int(last_step), desc="jaxbox", unit="step")
        self._bar.set_postfix_str(f"criticality {float(criticality):.2e}", refresh=False)
        self._bar.update(max(int(num_steps) - self._bar.n, 0))

    def _close(self, *report: np.ndarray) -> None:
        if self._bar is not None:
            self._show(*report)
            self._bar.close()
            self._bar = None

    def show(self, num_steps: jax.Array, last_step: jax.Array, criticality: jax.Array) -> None:
        # A callback costs more than a small step, so report about once in every 1% of the steps.
        due = num_steps % (1 + num_steps // 100) == 0
        report = lambda: jax.debug.callback(self._show, num_steps, last_step, criticality)
        lax.cond(due, report, lambda: None)

    def close(self, num_steps: jax.Array, last_step: jax.Array, criticality: jax.Array) -> None:
        jax.debug.callback(self._close, num_steps, last_step, criticality)
