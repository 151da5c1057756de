"""Compiled solvers, kept by the form of the programs in them.

Every call traces the user's functions, so no solver can be stale. New data cost no compile.
"""

import contextvars
import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._compile.forms import Digest, Form, joined
from jaxbox._core import internals, meshes, modes

_MOST_SOLVERS, _MOST_OTHERS = 24, 256
"""A solver holds up to 1,500 memory maps, and Linux allows a process 65,530."""

# The least recently used comes first. The death of an owner may remove an entry between any two
# lines, so each access is a single operation that allows for a missing key.
_solvers: dict[Any, Any] = {}
_derivatives: dict[Any, Any] = {}
_facts: dict[Any, Any] = {}
# The function being compiled. As a static argument, JAX would keep the user's closures alive.
_current: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("solver")

_runs_here = contextvars.ContextVar("runs_here", default=False)


def may_be_exported() -> bool:
    """Whether the program being traced may run on another platform, as part of the user's own."""
    return not _runs_here.get()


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


def _recalled(store: dict[Any, Any], key: Digest) -> Any:
    if (entry := store.pop(key, None)) is None:
        return None
    store[key] = entry
    return entry[0]


def _remember(store: dict[Any, Any], key: Digest, thing: Any, owners: tuple[Any, ...]) -> None:
    store[key] = thing, [weakref.ref(owner, lambda _: store.pop(key, None)) for owner in owners]
    for oldest in list(store)[: -(_MOST_SOLVERS if store is _solvers else _MOST_OTHERS)]:
        store.pop(oldest, None)


def remembered(name: str, form: Form, find: Callable[[], Any]) -> Any:
    """`find()`, or what it gave for the same name and form. That must hold none of their data."""
    if (found := _recalled(_facts, key := Digest(name, form.key, _configuration()))) is None:
        _remember(_facts, key, found := [find()], form.owners)
    return found[0]


def name_of(program: Callable[..., Any]) -> str:
    return str(getattr(program, "func", program).__name__)


def call(
    program: Callable[..., Any], form: Form, functions: Any, *arrays: Any, order: int = 1
) -> Any:
    """`jax.jit(program)(functions, *arrays)`, by the code of any earlier call that was the same.

    `form` must tell `program` from every other of its name. `functions` are the user's, traced,
    and `program` takes their derivatives up to `order`.
    """
    return compiled(program, form, functions, *arrays, order=order)(*arrays)


def compiled(
    program: Callable[..., Any],
    form: Form,
    functions: Any,
    *examples: Any,
    order: int = 1,
    is_small: bool = False,
    **options: Any,
) -> Callable[..., Any]:
    """`call` as a function of arrays like the `examples`, which is quick to call many times.

    `options` are `jit`'s, and hold outside any transformation. A program
    `is_small` if it is one of the user's functions or a derivative, with no solver around it.

    A trace keeps alive the user's derivative rules and arrays, and so all that those close over.
    Where there are any, only the executable is kept, and only for as long as the form's owners.
    """
    if modes.is_eager():

        def eagerly(*arrays: Any) -> Any:
            with modes.checking_numbers():
                return program(*jax.tree.map(jax.numpy.asarray, (functions, *arrays)))

        return eagerly
    at_top, name = internals.is_at_top_level(), name_of(program)
    # A derivative of the solution takes one order more. The finish needs 2.
    form = joined([form, functions.form(order if is_small else max(order + (not at_top), 2))])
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
    keeps_executable, options = at_top and holds, options if at_top else {}
    # JAX would go on using its conversion of a NumPy array that a kept trace held.
    is_kept = keeps_executable or not (holds and (form.has_arrays or internals.is_staging()))
    signature = _signature((leaves, *examples)) if keeps_executable or is_small else None
    key = Digest(name, form.key, repr(options), signature, runs_here)
    store = _derivatives if is_small else _solvers
    if is_kept and (solver := _recalled(store, key)):
        return functools.partial(traceable, solver)

    solver = _jitted(name, options)
    if keeps_executable:
        solver = traceable(solver.lower, *examples).compile()
        if form.owners:
            # Compiling leaves JAX's conversions of the owners' NumPy arrays in a reference cycle.
            # Until that is collected, JAX would reuse them even after the arrays have changed.
            gc.collect()
    if is_kept:
        _remember(store, key, solver, form.owners)
    return functools.partial(traceable, solver)
