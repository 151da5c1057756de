"""What is traced and compiled once, and when it may be used again.

A user's function becomes a `Program`, and solvers are compiled for programs. So a new closure over
new data costs a trace but no compile, and a function that provably reads nothing new costs neither.
"""

import collections
import contextvars
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._core import meshes, modes, program
from jaxbox._core.snapshot import Snapshot, snapshot

_MOST_SOLVERS, _MOST_TRACES = 128, 256


class _Recent:
    """A mapping that forgets what was least recently used."""

    def __init__(self, capacity: int) -> None:
        self._entries: collections.OrderedDict[Any, Any] = collections.OrderedDict()
        self._capacity, self._lock = capacity, threading.RLock()

    def get(self, key: Any) -> Any:
        with self._lock:
            if (value := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
            return value

    def put(self, key: Any, value: Any) -> None:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)

    def drop(self, key: Any) -> None:
        with self._lock:
            self._entries.pop(key, None)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Token:
    pass


@jax.jit
def _configuration() -> _Token:
    """The same token for as long as JAX itself would reuse a trace: same x64, mesh and so on."""
    return _Token()


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _is_plain(node: Any) -> bool:
    return isinstance(node, tuple | list | dict)


def _which_are_data(args: tuple[Any, ...]) -> list[bool]:
    """Python's numbers inside an object are its settings, as in an Equinox layer."""
    flags = []
    for node in jax.tree.leaves(
        args, is_leaf=lambda node: node is not None and not _is_plain(node)
    ):
        is_setting = lambda leaf, node=node: leaf is not node and type(leaf) in (int, float)
        flags += [_is_data(leaf) and not is_setting(leaf) for leaf in jax.tree.leaves(node)]
    return flags


class Untraced:
    """Stands for a program where the function should see numbers."""

    jaxpr = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._checks = function, modes.number_checks()

    def __call__(self, *inputs: Any) -> Any:
        with modes.checking_numbers(*self._checks):
            return self._function(*inputs)


class _Trace(NamedTuple):
    function: weakref.ref[Any]
    """Its death drops the trace, and with it the data that the function closed over."""
    reads: Snapshot
    program: program.Program
    constants: list[Any]


_traces = _Recent(_MOST_TRACES)


def _remember(key: Any, function: Any, reads: Snapshot, traced: Any, constants: list[Any]) -> None:
    if not reads.complete or not all(map(meshes.is_concrete, constants)):
        return
    traces = _traces  # The module's globals may be gone when the function dies.
    try:
        reference = weakref.ref(function, lambda _: traces.drop(key))
    except TypeError:
        return
    # JAX reuses its conversion of a NumPy array for as long as that lives, changed or not.
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in constants]
    traces.put(key, _Trace(reference, reads, traced, copies))


def traced(
    call: Callable[..., Any], function: Callable[..., Any], args: tuple[Any, ...], *inputs: Any
) -> jax.tree_util.Partial:
    """`call(function, args, *inputs)` as a function of inputs like these, and a pytree of its data.

    The arrays and numbers among the leaves of `args` are traced, and the rest are left as they are.
    """
    if modes.is_eager():
        return jax.tree_util.Partial(Untraced(functools.partial(call, function, args)))
    leaves, structure = jax.tree.flatten(args)
    pairs = list(zip(leaves, _which_are_data(args), strict=True))
    data = [leaf for leaf, is_data in pairs if is_data]
    rest = [None if is_data else leaf for leaf, is_data in pairs]

    def of_data(data: list[Any], *inputs: Any) -> Any:
        supply = iter(data)
        merged = [next(supply) if leaf is None else leaf for leaf in rest]
        return call(function, jax.tree.unflatten(structure, merged), *inputs)

    arrays, input_structure = jax.tree.flatten((data, inputs))
    key = call, id(function), _configuration(), input_structure, tuple(map(jax.typeof, arrays))
    known = _traces.get(key)
    if known is not None and known.reads == snapshot(function, structure, rest):
        return jax.tree_util.Partial(known.program, [*known.constants, *data])

    _traces.drop(key)
    with meshes.context_of(arrays):
        result, constants = program.trace(of_data, data, *inputs)
    # What is read from an object in `args` would be kept for as long as the function lives.
    if all(isinstance(leaf, str | int | float | None) or callable(leaf) for leaf in rest):
        _remember(key, function, snapshot(function, structure, rest), result, constants)
    return jax.tree_util.Partial(result, [*constants, *data])


def jit_by_content(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for `function(static, *arrays)`, where `static` is compared by what it holds.

    So a fresh `partial(astr1b, ...)` or `optax.adam(0.1)` reuses the compile, and a changed object
    does not. The programs among `arrays` belong to the key as well, so that old solvers are freed.
    """
    solvers = _Recent(_MOST_SOLVERS)
    # JAX would keep a static argument alive.
    current: contextvars.ContextVar[Any] = contextvars.ContextVar(function.__name__)

    def new_solver() -> Any:
        def solver(*arrays: Any) -> Any:
            with meshes.context_of(arrays):
                return function(current.get(), *arrays)

        solver.__name__ = solver.__qualname__ = function.__name__
        return jax.jit(solver)

    @functools.wraps(function)
    def call(static: Any, *arrays: Any) -> Any:
        if modes.is_eager():
            with modes.checking_numbers():
                return function(static, *jax.tree.map(jax.numpy.asarray, arrays))
        programs, reads = jax.tree.structure(arrays[0]), snapshot(static)
        known = solvers.get((programs, reads))
        solver, entered = known or new_solver(), current.set(static)
        try:
            result = solver(*arrays)
        finally:
            current.reset(entered)
        if known is None and not reads.holds_tracer:
            # Looked at again, since tracing may itself have changed what `static` holds.
            solvers.put((programs, snapshot(static)), solver)
        return result

    return call
