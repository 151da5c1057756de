"""Compiled solvers, kept by the form of the programs in them.

Every call traces the user's functions, so no solver can be stale. New data cost no compile.
"""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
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

_runs_here = contextvars.ContextVar("runs_here", default=False)


def may_be_exported() -> bool:
    """Whether the program being traced may run on another platform, as part of the user's own."""
    return not _runs_here.get()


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
    placed = lambda leaf: leaf.sharding if getattr(leaf, "committed", False) else None
    types = tuple((jax.typeof(leaf), placed(leaf)) for leaf in leaves)
    return structure, types, _configuration(), jax.default_device.value


def _jitted(name: str, options: dict[str, Any]) -> Any:
    def solver(*arrays: Any) -> Any:
        with meshes.context_of(arrays):
            return _current.get()(*arrays)

    solver.__name__ = solver.__qualname__ = name
    return jax.jit(solver, **options)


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

    `form` must tell `program` from every other of its name. `functions` are the user's, traced, or
    None, and `program` takes their derivatives up to `order`.
    """
    return compiled(program, form, functions, *arrays, order=order)(*arrays)


def _in_background(work: Callable[[], Any]) -> Callable[[], Any]:
    """Starts `work`, and returns the way to wait for its result."""
    pool = concurrent.futures.ThreadPoolExecutor(1, "jaxbox-compile")
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future.result


def compiled(
    program: Callable[..., Any],
    form: Form,
    functions: Any,
    *examples: Any,
    order: int = 1,
    ahead: bool = False,
    **options: Any,
) -> Callable[..., Any]:
    """`call` as a function of arrays like the `examples`, which is quick to call many times.

    `options` are `jit`'s, and hold outside any transformation. There, `ahead` compiles in another
    thread until the first call.

    A trace keeps alive the user's derivative rules and arrays, and so all that those close over.
    Where there are any, only the executable is kept, and only for as long as the form's owners.
    """
    if modes.is_eager():

        def eagerly(*arrays: Any) -> Any:
            with modes.checking_numbers():
                return program(*jax.tree.map(jax.numpy.asarray, (functions, *arrays)))

        return eagerly
    at_top, name = internals.is_at_top_level(), getattr(program, "func", program).__name__
    if (
        functions is not None
    ):  # A derivative of the solution takes one order more. The finish needs 2.
        form = joined([form, functions.form(max(order + (not at_top), 2))])
    leaves, structure = jax.tree.flatten(functions)
    runs_here = at_top or _runs_here.get()
    flat = lambda leaves, *rest: program(jax.tree.unflatten(structure, leaves), *rest)

    def traceable(function: Callable[..., Any], *arrays: Any) -> Any:
        entered, placed = _current.set(flat), _runs_here.set(runs_here)
        try:
            return function(leaves, *arrays)
        finally:
            _current.reset(entered)
            _runs_here.reset(placed)

    holds = form.has_rules or form.has_arrays or form.has_callbacks or bool(form.owners)
    keeps_executable, options = at_top and (holds or ahead), options if at_top else {}
    # JAX would go on using its conversion of a NumPy array that a kept trace held.
    is_kept = keeps_executable or not (holds and (form.has_arrays or internals.is_staging()))
    signature = _signature((leaves, *examples)) if keeps_executable else None
    key = _Key(name, form.key, repr(options), signature, runs_here)
    if is_kept and (solver := _recalled(key)):
        return functools.partial(traceable, solver)

    solver, pending = None, [lambda: _jitted(name, options)]
    if keeps_executable:
        pending = [traceable(_jitted(name, options).lower, *examples).compile]
        pending = [_in_background(pending[0])] if ahead else pending

    def first_or_later(*arrays: Any) -> Any:
        nonlocal solver
        if solver is not None:
            return traceable(solver, *arrays)
        solver = pending.pop()()
        if keeps_executable and form.owners:
            # Compiling leaves JAX's conversions of the owners' NumPy arrays in a reference cycle.
            # Until that is collected, JAX would reuse them even after the arrays have changed.
            gc.collect()
        # Without the user's functions it serves every objective, so it is worth any disk's space.
        with internals.persisting_all() if functions is None else contextlib.nullcontext():
            result = traceable(solver, *arrays)
        if is_kept:
            _remember(key, solver, form.owners)
        return result

    return first_or_later
