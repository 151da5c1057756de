"""How a solve on NumPy calls the user's function: it and each derivative are compiled once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._compile import cache, forms
from jaxbox._core import arrays, modes, tracing, widening
from jaxbox._core.arrays import Function, with_numpy_twin
from jaxbox._core.packing import Layout

_CHEAP = 2**16
"""The operations up to which a function takes less time than Python's call of it."""
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@dataclasses.dataclass(frozen=True)
class Staged:
    """The user's traced functions, for a subclass whose `by_jax` methods differentiate them."""

    functions: Any
    layout: Layout = dataclasses.field(metadata={"static": True})
    is_wide: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    """On NumPy: whether those methods take and give float64, whatever the layout's dtype."""

    def form(self, order: int) -> forms.Form:
        fields = dataclasses.fields(self)
        settings = (getattr(self, field.name) for field in fields if field.metadata.get("static"))
        return forms.joined([forms.Form((type(self), *settings)), self.functions.form(order)])

    @with_numpy_twin(lambda self, name, find: _remembered(self, name, find))
    def known(self, name: str, find: Callable[[], Any]) -> Any:
        """`find()`, a fact about the functions that takes a trace. On NumPy it is found once."""
        return find()


def _remembered(owner: Staged, name: str, find: Callable[[], Any]) -> Any:
    with arrays.off_numpy():
        return cache.remembered(name, owner.form(1), find)


def _widely(method: Callable[..., Any], users_x64: bool, owner: Staged, *inputs: Any) -> Any:
    narrow = lambda leaf: leaf.astype(owner.layout.dtype) if leaf.dtype == float else leaf
    examples = jax.tree.map(narrow, inputs)
    with jax.enable_x64(users_x64):
        traced = tracing.closure_converted(functools.partial(method, owner), *examples)[0]
    return widening.widened(traced)(*inputs)


def _compiled(
    method: Callable[..., Any], order: int, owner: Staged, *examples: Any
) -> Callable[..., Any]:
    is_wide, form = owner.is_wide, forms.Form((method, jax.enable_x64.value))
    program = functools.partial(_widely, method, jax.enable_x64.value) if is_wide else method
    owner = dataclasses.replace(owner, functions=owner.functions.on_device)
    programs = owner.functions.programs
    is_cheap = None not in programs and sum(map(tracing.operations, programs)) <= _CHEAP
    options: Any = {"compiler_options": _UNOPTIMISED} if is_cheap else {}
    with modes.own_float64(is_wide):
        call = cache.compiled(
            program, form, owner, *examples, order=order, is_small=True, **options
        )

    def on_numpy(*inputs: Any) -> Any:
        with modes.own_float64(is_wide), modes.checking_numbers():
            return arrays.to_numpy(call(*inputs))

    return on_numpy


def by_jax(method: Function, order: int = 1) -> Function:
    """For a method of a `Staged` that calls the user's functions, or takes their derivatives."""

    def twin(owner: Staged, *inputs: Any) -> Any:
        functions = owner.functions
        functions.memo.calls += 1
        if functions.is_as_given:
            return method(owner, *inputs)
        # NumPy widens float32 wherever it meets an integer.
        dtype = np.dtype(float) if owner.is_wide else owner.layout.dtype
        leaves, structure = jax.tree.flatten(inputs)
        leaves = [a.astype(dtype) if a.dtype == np.float64 != dtype else a for a in leaves]
        inputs = jax.tree.unflatten(structure, leaves)
        key = method, type(owner), owner.is_wide, structure, *map(np.shape, leaves)
        with arrays.off_numpy():
            if key not in functions.memo.programs:
                functions.memo.programs[key] = _compiled(method, order, owner, *inputs)
            return functions.memo.programs[key](*inputs)

    return with_numpy_twin(twin)(method)


def by_jax_twice(method: Function) -> Function:
    """The same, for second derivatives."""
    return by_jax(method, 2)


@dataclasses.dataclass
class Memo:
    """What a solve on NumPy keeps with the functions of one call."""

    calls: int = 0
    programs: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    keys: dict[int, forms.Form] = dataclasses.field(default_factory=dict)
