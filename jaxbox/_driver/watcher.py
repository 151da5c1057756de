"""The user's `callback`, which runs in Python while compiled code waits."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxbox._core.tracing import is_at_top_level
from jaxbox._core.types import Tree


@jax.tree_util.register_static
class Watcher:
    """Compiled code is kept for a watcher, whichever callback that holds."""

    def __init__(self, callback: Callable[..., Any] | None = None) -> None:
        self.callback = callback

    def _on_host(self, is_running: Any, *report: Any) -> np.bool:
        if not is_running:  # A finished lane of a batch.
            return np.False_
        assert self.callback is not None
        try:
            answer = self.callback(*jax.tree.map(np.asarray, report))
        except StopIteration:
            return np.True_
        # Not just any true thing, such as the count that `file.write` returns.
        return np.bool(getattr(answer, "dtype", type(answer)) == bool and answer)  # noqa: E721

    def says_stop(
        self, is_running: jax.Array, x: Tree, value: jax.Array, criticality: jax.Array
    ) -> jax.Array:
        answer, report = jax.ShapeDtypeStruct((), bool), (is_running, x, value, criticality)
        return jax.pure_callback(self._on_host, answer, *report, vmap_method="sequential")


_idle: list[Watcher] = []
_lock = threading.Lock()


@contextlib.contextmanager
def watching(callback: Any) -> Iterator[Watcher | None]:
    """Outside `jit` it lends a watcher, so that a new callback costs no compile.

    The solve must be over when the block ends.
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function or None, but got {callback!r}.")
    if callback is None or not is_at_top_level():
        yield None if callback is None else Watcher(callback)
        return
    with _lock:
        watcher = _idle.pop() if _idle else Watcher()
    watcher.callback = callback
    try:
        yield watcher
    finally:
        watcher.callback = None
        _idle.append(watcher)
