"""A progress bar that compiled code can drive."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax

from jaxbox._core.arrays import with_numpy_twin


class Progress:
    """Opens a bar at a solve's first report, so one compiled solve can be run many times."""

    def __init__(self, unit: str = "step", label: str = "criticality") -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("`progress=True` needs tqdm: pip install tqdm") from error
        self._open = functools.partial(tqdm, desc="jaxbox", unit=unit)
        self._bar: Any = None
        self._label, self._format = label, ".2e" if label == "criticality" else ".7g"

    def update(self, done: Any, total: Any, figure: Any = None) -> None:
        if self._bar is None:
            self._bar = self._open(total=int(total))
        if figure is not None:
            self._bar.set_postfix_str(
                f"{self._label} {float(figure):{self._format}}", refresh=False
            )
        self._bar.update(max(int(done) - self._bar.n, 0))

    def _close(self, done: Any, total: Any, figure: Any, _: Any) -> None:
        if self._bar is not None or figure is None:
            self.update(done, total, figure)
        self.end()

    def end(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def show(self, done: Any, total: Any, figure: jax.Array | None = None) -> None:
        jax.debug.callback(self.update, done, total, figure)

    @with_numpy_twin(update)
    def show_if_due(self, done: jax.Array, total: jax.Array, figure: jax.Array) -> None:
        # A callback costs more than a small step, so report about once in every 1% of the steps.
        due = done % (1 + done // 100) == 0
        lax.cond(due, lambda: self.show(done, total, figure), lambda: None)

    @with_numpy_twin(lambda self, done, total, figure: self._close(done, total, figure, None))
    def close(self, done: Any, total: Any, figure: Any = None, after: Any = None) -> None:
        """Closes the bar once `after` has been computed."""
        last = [jax.numpy.max(leaf, initial=0) for leaf in jax.tree.leaves(after)[:1]]
        jax.debug.callback(self._close, done, total, figure, last)


@contextlib.contextmanager
def shown(is_wanted: bool, total: int, *names: str) -> Iterator[Callable[..., None]]:
    """For a loop in Python: `report(done, figure=None)`, which moves a bar if that `is_wanted`."""
    bar = Progress(*names) if is_wanted else None
    try:
        yield lambda done, figure=None: bar.update(done, total, figure) if bar else None
    finally:
        if bar:
            bar.end()
