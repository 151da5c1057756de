"""The user's `callback`, which runs in Python while compiled code waits."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxbox._core import arrays, internals, modes
from jaxbox._core.types import Tree


def asks_to_stop(callback: Callable[..., Any], *report: Any) -> bool:
    try:
        answer = callback(*report)
    except StopIteration:
        return True
    # Not just any true thing, such as the count that `file.write` returns.
    return bool(getattr(answer, "dtype", type(answer)) == bool and answer)  # noqa: E721


@jax.tree_util.register_static
class Watcher:
    """Holds a callback. Compiled code is kept for the watcher, whichever callback it holds."""

    def __init__(self, callback: Callable[..., Any] | None = None) -> None:
        self.callback = callback
        self.errors: list[BaseException] | None = None
        """What the callback has raised; None if no caller waits to raise it again."""

    def _on_host(self, is_running: Any, *report: Any) -> np.bool:
        if not is_running or self.errors:  # Another lane of a batch keeps it going.
            return np.bool(is_running)
        assert self.callback is not None
        try:
            with modes.as_the_user_set():
                return np.bool(asks_to_stop(self.callback, *jax.tree.map(np.array, report)))
        except BaseException as error:
            if self.errors is None:
                raise
            self.errors.append(error)
            return np.True_

    @arrays.with_numpy_twin(_on_host)
    def says_stop(
        self, is_running: jax.Array, x: Tree, value: jax.Array, criticality: jax.Array
    ) -> jax.Array:
        # JAX refuses an `io_callback` in a loop under `vmap`. The answer is used, so this one runs.
        answer, report = jax.ShapeDtypeStruct((), bool), (is_running, x, value, criticality)
        return jax.pure_callback(self._on_host, answer, *report, vmap_method="sequential")

    def wait_for(self, result: Any) -> None:
        """Waits until the solve has ended, and raises again what the callback raised."""
        if self.errors is None:
            return
        counts = [leaf for leaf in jax.tree.leaves(result) if leaf.dtype == np.int32]
        if internals.is_at_top_level():
            jax.block_until_ready(counts)
        else:  # Under `vmap` that would not block.
            jax.debug.callback(lambda _: None, counts[0])
            jax.effects_barrier()
        if self.errors:
            raise self.errors[0]


_idle: list[Watcher] = []
_lock = threading.Lock()


@contextlib.contextmanager
def lent(callback: Callable[..., Any] | None) -> Iterator[Watcher | None]:
    """A watcher for `callback`. Outside `jit` one is reused, so that no compile is needed."""
    if callback is None or internals.is_staging():
        yield None if callback is None else Watcher(callback)
        return
    with _lock:
        watcher = _idle.pop() if _idle else Watcher()
    watcher.callback, watcher.errors = callback, []
    try:
        yield watcher
    finally:
        watcher.callback = watcher.errors = None
        _idle.append(watcher)
