"""Compiled solvers, kept by the form of the programs in them.

Every call traces the user's functions, so no solver can be stale. New data cost no compile.
"""

import collections
import contextvars
import dataclasses
import gc
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._compile.forms import Form
from jaxbox._core import internals, meshes, modes

_MOST_SOLVERS = 128

_solvers: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.RLock()
# As a static argument, JAX would keep it alive, and with it the user's closures.
_current: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("solver")


class _Key:
    """Hashed once."""

    def __init__(self, *parts: Any) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Token:
    pass


@jax.jit
def _configuration() -> _Token:
    """The same token for as long as JAX itself would reuse a trace: same x64, mesh and so on."""
    return _Token()


def _signature(arrays: Any) -> Any:
    """What `jax.jit` would look at, and an executable does not."""
    leaves, structure = jax.tree.flatten(arrays)
    types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
    return structure, types, _configuration(), jax.default_device.value


def _jitted(name: str) -> Any:
    def solver(*arrays: Any) -> Any:
        with meshes.context_of(arrays):
            return _current.get()(*arrays)

    solver.__name__ = solver.__qualname__ = name
    return jax.jit(solver)


def _recalled(key: _Key) -> Any:
    with _lock:
        if (entry := _solvers.get(key)) is None:
            return None
        _solvers.move_to_end(key)
        return entry[0]


def _remember(key: _Key, solver: Any, owners: tuple[Any, ...]) -> None:
    solvers = _solvers  # The module's globals may be gone when an owner dies.
    watches = [weakref.ref(owner, lambda _: solvers.pop(key, None)) for owner in owners]
    with _lock:
        solvers[key] = solver, watches
        if len(solvers) > _MOST_SOLVERS:
            solvers.popitem(last=False)


def call(name: str, function: Callable[..., Any], form: Form, *arrays: Any) -> Any:
    """`jax.jit(function)(*arrays)`, by the code of any earlier function of that name and form.

    A trace keeps alive the user's rules and arrays, and so all that those close over. Where there
    are any, only the executable is kept, and that only as long as the form's owners.
    """
    holds = form.has_rules or form.has_arrays or form.has_callbacks or bool(form.owners)
    keeps_executable = holds and internals.is_at_top_level()
    # JAX would go on using its conversion of a NumPy array that a kept trace held.
    is_kept = keeps_executable or not (holds and (form.has_arrays or internals.is_staging()))
    key = _Key(name, form.key, _signature(arrays) if keeps_executable else None)
    entered = _current.set(function)
    try:
        if is_kept and (solver := _recalled(key)):
            return solver(*arrays)
        solver = _jitted(name).lower(*arrays).compile() if keeps_executable else _jitted(name)
        if keeps_executable and form.owners:
            gc.collect()  # Compiling leaves JAX's conversions of the owners' arrays in a cycle.
        result = solver(*arrays)
    finally:
        _current.reset(entered)
    if is_kept:
        _remember(key, solver, form.owners)
    return result


def untraced(function: Callable[..., Any], *arrays: Any) -> Any:
    """For `jax.disable_jit`."""
    with modes.checking_numbers():
        return function(*jax.tree.map(jax.numpy.asarray, arrays))
