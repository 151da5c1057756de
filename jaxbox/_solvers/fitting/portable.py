"""Pickling a fit whose function may be a lambda, a closure, or defined in a script or notebook.

cloudpickle says how to take such things apart, but the caller's own pickler writes the parts. So
the caller's unpickler sees every name that is loaded.
"""

import io
import operator
import pickle
import types
from typing import Any

import cloudpickle

from jaxbox._core.checks import warn

_PROTOCOL = 4
_ATOMS = type(None), bool, int, float, complex, str, bytes, bytearray, types.BuiltinFunctionType


def lost_function(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "The function of this fit could not be pickled with it, so only its numbers are left. "
        "Define the function at the top of a module, or fit again from `fit.x`."
    )


class _Parts:
    """Stands for an object, and pickles as cloudpickle would pickle that."""

    def __init__(self, parts: tuple[Any, ...], portable: "_Portable") -> None:
        self._parts, self._portable = parts, portable

    def __call__(self) -> None:
        """Pickle asks whether what stands for a class or a function is callable."""

    def __reduce__(self) -> tuple[Any, ...]:
        make, args, state, items, pairs, setter = (self._parts + (None,) * 4)[:6]
        of = self._portable.of
        items, pairs = (None if each is None else iter(of(list(each))) for each in (items, pairs))
        return operator.call, of((make, *args)), of(state), items, pairs, of(setter)


class _Portable:
    def __init__(self) -> None:
        self._pickler = cloudpickle.Pickler(io.BytesIO(), _PROTOCOL)
        self._seen: dict[int, tuple[Any, Any]] = {}

    def _parts(self, value: Any) -> Any:
        """As `__reduce__` gives them, or a string if the value is found by its name."""
        if (parts := self._pickler.reducer_override(value)) is not NotImplemented:
            return parts
        if isinstance(value, type | types.FunctionType):
            return ""
        reducer = self._pickler.dispatch_table.get(type(value))
        return reducer(value) if reducer else value.__reduce_ex__(_PROTOCOL)

    def of(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if type(value) in (tuple, set, frozenset):
            return type(value)(map(self.of, value))
        if id(value) not in self._seen:
            stand_in: Any = type(value)() if type(value) in (list, dict) else self._parts(value)
            stand_in = _Parts(stand_in, self) if isinstance(stand_in, tuple) else stand_in
            self._seen[id(value)] = value, value if isinstance(stand_in, str) else stand_in
            if type(value) is list:
                stand_in += map(self.of, value)
            elif type(value) is dict:
                stand_in.update(map(self.of, value.items()))
        return self._seen[id(value)][1]


def portable(value: Any, otherwise: Any) -> Any:
    """What to pickle in place of the value."""
    try:
        cloudpickle.dumps(value)
    except Exception as error:  # Each object refuses in its own way.
        warn(
            f"This fit is saved without its function, which cannot be pickled: {error}. It will "
            "have its numbers, but no predictions or intervals."
        )
        return otherwise
    return _Portable().of(value)


class Packaged:
    """A function as format 4 saved it, in a pickle of its own. That is opened only for a call."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __call__(self, *args: Any, **options: Any) -> Any:
        return pickle.loads(self._pickled)(*args, **options)
