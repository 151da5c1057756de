"""A record of all that a function can read, to tell whether tracing it again could differ.

It follows closures, defaults, attributes and containers, and the globals of code that is not
part of an installed library. It keeps none of them alive.
"""

import collections
import enum
import functools
import itertools
import os
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

# Beyond these, looking costs more than tracing again.
_MOST_OBJECTS, _MOST_BYTES = 2000, 2**26

_VALUES = (type(None), int, str, bytes, range, types.CodeType, enum.Enum, np.dtype, type(...))
_NUMBERS = (float, complex, np.generic, slice)
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)
_LIBRARIES = (sysconfig.get_path("stdlib"), os.path.dirname(os.path.dirname(__file__)), "<frozen")


class _Identity:
    """Equal only for one and the same object, and only while that lives."""

    def __init__(self, value: Any) -> None:
        self._id = id(value)
        try:
            self._get: Any = weakref.ref(value)
        except TypeError:
            self._get = lambda: value

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        value = self._get()
        return isinstance(other, _Identity) and value is not None and value is other._get()


class Snapshot(NamedTuple):
    tokens: tuple[Any, ...]
    complete: bool
    """False if something could change unseen, such as the inside of a C object."""
    holds_tracer: bool


@functools.cache
def _is_library_file(path: str | None) -> bool:
    return path is None or path.startswith(_LIBRARIES) or "-packages" in path


def _is_library_module(name: str) -> bool:
    return name != "__main__" and _is_library_file(getattr(sys.modules.get(name), "__file__", None))


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(dict.fromkeys(itertools.chain(code.co_names, *inner)))


def _is_pure_python(kind: type) -> bool:
    """Whether its instances keep all their state in attributes."""
    bases = (base for base in kind.__mro__[:-1] if base is not types.SimpleNamespace)
    return not any(
        isinstance(vars(base).get("__new__"), types.BuiltinFunctionType) for base in bases
    )


def _node_data(structure: Any) -> Iterator[Any]:
    """The static fields of a pytree's nodes, and where they are."""
    children = structure.children()
    yield len(children)
    if (data := structure.node_data()) is not None:
        yield from data
    for child in children:
        yield from _node_data(child)


def _attributes(value: Any) -> dict[str, Any]:
    try:
        state = object.__getstate__(value)
    except TypeError:
        return getattr(value, "__dict__", {})
    plain, slots = state if isinstance(state, tuple) else (state, None)
    return {**(plain or {}), **(slots or {})}


class _Walk:
    def __init__(self) -> None:
        self.tokens: list[Any] = []
        self.complete, self.holds_tracer = True, False
        self._seen: dict[int, tuple[int, Any]] = {}
        self._pending: collections.deque[tuple[Any, tuple[str, ...]]] = collections.deque()
        self._names: tuple[str, ...] = ()
        """The names that the function being read uses, and so may take from a module."""

    def run(self, roots: Iterable[Any]) -> None:
        self._follow(roots)
        while self._pending:
            value, self._names = self._pending.popleft()
            self.tokens.append(self._describe(value))

    def _follow(self, values: Iterable[Any]) -> int:
        entries = [(value, self._names) for value in values]
        self._pending += entries
        return len(entries)

    def _follow_named(self, namespace: Any, names: Iterable[str]) -> tuple[str, ...]:
        found = tuple(name for name in names if name in namespace)
        self._follow(namespace[name] for name in found)
        return found

    def _opaque(self, value: Any) -> _Identity:
        self.complete = False
        return _Identity(value)

    def _describe(self, value: Any) -> Any:
        """A token for `value` itself. What it refers to is queued."""
        if isinstance(value, _VALUES):
            return type(value), value
        if isinstance(value, _NUMBERS):
            return type(value), value.tobytes() if isinstance(value, np.generic) else repr(value)
        if isinstance(value, jax.Array):
            self.holds_tracer |= isinstance(value, jax.core.Tracer)
            return _Identity(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        if len(self._seen) > _MOST_OBJECTS:
            return self._opaque(value)
        self._seen[id(value)] = len(self._seen), value
        return type(value), self._contents(value)

    def _contents(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.MethodType):
            return self._follow((value.__func__, value.__self__))
        if isinstance(value, staticmethod | classmethod | property):
            return self._follow([value.fget if isinstance(value, property) else value.__func__])
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self._follow(_node_data(value))
        if isinstance(value, functools.partial):
            items: Any = (value.func, value.args, value.keywords)
        elif isinstance(value, dict | types.MappingProxyType):
            items = [*value.keys(), *value.values()]
        elif isinstance(value, _COLLECTIONS):
            items = value
        elif _is_pure_python(type(value)):
            items = ()
        else:
            return self._compiled_object(value)
        if len(items) > _MOST_OBJECTS:
            return self._opaque(value)
        count = self._follow(items)
        if type(value) in (dict, *_COLLECTIONS):
            return count
        attributes = _attributes(value)
        return count, self._follow([type(value)]), self._follow_named(attributes, attributes)

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype.hasobject or array.nbytes > _MOST_BYTES or np.ma.isMaskedArray(array):
            return self._opaque(array)
        return array.shape, array.dtype, zlib.crc32(np.ravel(array).view(np.uint8).data)

    def _function(self, function: types.FunctionType) -> Any:
        code = function.__code__
        is_library = _is_library_file(code.co_filename)
        if is_library and "<" not in code.co_qualname:
            return _Identity(function)  # Defined once, at the top of a module or a class.
        self._names = () if is_library else _names_in(code)
        for cell in function.__closure__ or ():
            try:
                self._follow([cell.cell_contents])
            except ValueError:  # Not assigned yet.
                self._follow([...])
        extras = (function.__defaults__, function.__kwdefaults__, vars(function) or None)
        self._follow([extras if any(extras) else None])
        return code, code.co_filename, self._follow_named(function.__globals__, self._names)

    def _module(self, module: types.ModuleType) -> Any:
        visit = hash((id(module), self._names))
        if visit in self._seen or _is_library_module(module.__name__):
            return _Identity(module)
        self._seen[visit] = len(self._seen), module
        return _Identity(module), self._follow_named(vars(module), self._names)

    def _class(self, kind: type) -> Any:
        if _is_library_module(kind.__module__):
            return _Identity(kind)
        names = [n for n in vars(kind) if n == "__call__" or not n.startswith(("__", "_abc"))]
        return _Identity(kind), self._follow(kind.__bases__), self._follow_named(vars(kind), names)

    def _compiled_object(self, value: Any) -> Any:
        """Functions, descriptors and shardings made in C never change; other things may."""
        if callable(value) or hasattr(type(value), "__get__"):
            owner = getattr(value, "__self__", None)
            return _Identity(value), self._follow([owner])
        return value if isinstance(value, jax.sharding.Sharding) else self._opaque(value)


def snapshot(*roots: Any) -> Snapshot:
    walk = _Walk()
    walk.run(roots)
    return Snapshot(tuple(walk.tokens), walk.complete, walk.holds_tracer)
