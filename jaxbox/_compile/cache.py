"""Compiled solvers, kept by the form of the programs in them.

Every call traces the user's functions, so no solver can be stale. New data cost no compile.
"""

import contextvars
import dataclasses
import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._compile.forms import Form, joined
from jaxbox._core import internals, meshes, modes

_MOST_SOLVERS = 128

# The least recently used comes first. The death of an owner may remove an entry between any two
# lines, so each access is a single operation that allows for a missing key.
_solvers: dict[Any, Any] = {}
# The function being compiled. As a static argument, JAX would keep the user's closures alive.
_current: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("solver")


class _Key:
    """A large tuple that is hashed only once."""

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
    """All that `jax.jit` would compare, since an executable checks less."""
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
    if (entry := _solvers.pop(key, None)) is None:
        return None
    _solvers[key] = entry
    return entry[0]


def _remember(key: _Key, solver: Any, owners: tuple[Any, ...]) -> None:
    solvers = _solvers  # The module's globals may be gone when an owner dies.
    watches = [weakref.ref(owner, lambda _: solvers.pop(key, None)) for owner in owners]
    solvers[key] = solver, watches
    for oldest in list(solvers)[:-_MOST_SOLVERS]:
        solvers.pop(oldest, None)


def call(
    program: Callable[..., Any], form: Form, functions: Any, *arrays: Any, order: int = 1
) -> Any:
    """`jax.jit(program)(functions, *arrays)`, by the code of any earlier call that was the same.

    `form` must tell `program` from every other of its name. `functions` are the user's, traced, and
    `program` takes their derivatives up to `order`.

    A trace keeps alive the user's derivative rules and arrays, and so all that those close over.
    Where there are any, only the executable is kept, and only for as long as the form's owners.
    """
    if modes.is_eager():
        with modes.checking_numbers():
            return program(*jax.tree.map(jax.numpy.asarray, (functions, *arrays)))
    at_top, name = internals.is_at_top_level(), getattr(program, "func", program).__name__
    # A derivative of the solution takes one order more.
    form = joined([form, functions.form(order + (not at_top))])
    leaves, structure = jax.tree.flatten(functions)
    arrays = leaves, *arrays

    holds = form.has_rules or form.has_arrays or form.has_callbacks or bool(form.owners)
    keeps_executable = holds and at_top
    # JAX would go on using its conversion of a NumPy array that a kept trace held.
    is_kept = keeps_executable or not (holds and (form.has_arrays or internals.is_staging()))
    key = _Key(name, form.key, _signature(arrays) if keeps_executable else None)
    flat = lambda leaves, *rest: program(jax.tree.unflatten(structure, leaves), *rest)
    entered = _current.set(flat)
    try:
        if is_kept and (solver := _recalled(key)):
            return solver(*arrays)
        solver = _jitted(name).lower(*arrays).compile() if keeps_executable else _jitted(name)
        if keeps_executable and form.owners:
            # Compiling leaves JAX's conversions of the owners' NumPy arrays in a reference cycle.
            # Until that is collected, JAX would reuse them even after the arrays have changed.
            gc.collect()
        result = solver(*arrays)
    finally:
        _current.reset(entered)
    if is_kept:
        _remember(key, solver, form.owners)
    return result
