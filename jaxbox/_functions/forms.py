"""What a jaxpr computes, as a key: jaxprs of one form may share a compile."""

import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxbox._base import checks, internals
from jaxbox._base.modes import unshared_jaxpr
from jaxbox._base.types import Closed, Tree


class Form(NamedTuple):
    key: Any
    has_rules: bool = False
    """Whether it has custom derivative rules, which are closures that the key does not cover."""
    has_arrays: bool = False
    """Whether it holds arrays outside any nested `jit`."""
    has_callbacks: bool = False
    """Whether it holds callbacks outside any nested `jit`."""
    owners: tuple[object, ...] = ()
    """The user's objects whose arrays or callbacks it holds. Its compile must not outlive them."""


def joined(forms: Iterable[Form]) -> Form:
    keys, rules, arrays, callbacks, owners = zip(Form(()), *forms, strict=True)
    return Form(keys, any(rules), any(arrays), any(callbacks), sum(owners, ()))


def owned(form: Form, *owners: object) -> Form:
    holds = form.has_arrays or form.has_callbacks
    return form._replace(owners=(*form.owners, *owners)) if holds else form


class Digest:
    """A large tuple that is hashed only once."""

    def __init__(self, *parts: object) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._parts == other._parts


class _Identity:
    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._value is other._value


def _hashable(value: object) -> object:
    try:
        hash(value)
    except TypeError:
        return object()  # It cannot be compared, so it matches nothing.
    return value


def _array_key(array: jax.Array) -> Any:
    if checks.is_opaque(array) or not isinstance(array, np.ndarray | jax.Array):
        return object()
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()


def _callback_key(function: object) -> object:
    """A `lambda` is new at each trace, but does the same if it has the same code and variables."""
    if isinstance(function, functools.partial):
        given = (*function.args, *function.keywords.values())
        return _callback_key(function.func), tuple(function.keywords), *map(_Identity, given)
    if not isinstance(function, types.FunctionType):
        return function if isinstance(function, types.MethodType) else _Identity(function)
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    variables = (function.__code__, function.__globals__, *(function.__closure__ or ()), *defaults)
    return tuple(map(_Identity, variables))


def _setting_key(value: object, nested: list[Form]) -> object:
    if internals.is_jaxpr(value):
        nested.append(_form_of_nested(value))
        return None
    if isinstance(value, tuple | list):
        return tuple(_setting_key(item, nested) for item in value)
    return _hashable(value)


def _settings_key(equation: JaxprEqn, nested: list[Form]) -> object:
    """A key for the equation's parameters. Its jaxprs and callbacks are appended to `nested`."""
    settings = internals.settings_of(equation)
    if (body := internals.jitted_body(equation)) is not None:
        form = owned(_form_of_nested(body), body)
        nested.append(form._replace(has_arrays=False, has_callbacks=False))
        settings = {name: value for name, value in settings.items() if value is not body}
    elif (body := internals.body_under_rule(equation)) is not None:
        nested.append(_form_of_nested(body)._replace(has_rules=True))
        settings = {}
    elif callback := internals.callback_of(equation):
        nested.append(Form(_callback_key(callback[0]), has_callbacks=True))
        settings = {**settings, "callback": callback[1]}
    return tuple((name, _setting_key(value, nested)) for name, value in settings.items())


def form_of(closed: Closed) -> Form:
    jaxpr, constants = internals.opened(closed)
    inputs, nested = (*jaxpr.constvars, *jaxpr.invars), list[Form]()
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def operand(atom: Any) -> object:
        is_literal = isinstance(atom, Literal)
        return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal else numbers[atom]

    def described(equation: JaxprEqn) -> object:
        operands = tuple(map(operand, equation.invars))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
        results = tuple(variable.aval for variable in equation.outvars)
        return equation.primitive, operands, _settings_key(equation, nested), results, equation.ctx

    equations = tuple(map(described, jaxpr.eqns))
    ends = tuple(v.aval for v in inputs), tuple(map(operand, jaxpr.outvars))
    own = Form((tuple(map(_array_key, constants)), equations, ends), has_arrays=bool(constants))
    return joined([own, *nested])


_known: weakref.WeakKeyDictionary[object, Form] = weakref.WeakKeyDictionary()


def _form_of_nested(closed: Closed) -> Form:
    if closed not in _known:
        _known[closed] = form_of(closed)
    return _known[closed]


def _derivative(jaxpr: Jaxpr, moving: list[bool]) -> Any:
    """A derivative of `jaxpr` with the same inputs, or None if its rules allow neither mode."""
    is_real = lambda value: jnp.issubdtype(value.dtype, jnp.inexact)

    def by(mode: Callable[..., Tree], *inputs: Tree) -> Any:
        def function(chosen: dict[int, jax.Array]) -> list[Any]:
            merged = (chosen.get(index, value) for index, value in enumerate(inputs))
            return [y for y in jax.core.eval_jaxpr(jaxpr, [], *merged) if is_real(jax.typeof(y))]

        moves = lambda index: moving[index : index + 1] != [False] and is_real(inputs[index])
        return mode(function, {index: x for index, x in enumerate(inputs) if moves(index)})

    def reverse(function: Callable[..., Tree], x: Tree) -> Tree:
        outputs, pull_back = jax.vjp(function, x)
        return pull_back(outputs)

    for mode in (reverse, lambda function, x: jax.jvp(function, (x,), (x,))):
        try:
            inputs = (variable.aval for variable in jaxpr.invars)
            return unshared_jaxpr(functools.partial(by, mode), *inputs)[0]
        except Exception:  # Each library refuses in its own way, and the solver will say so.
            continue
    return None


def with_rules(form: Form, jaxpr: Jaxpr, moving: list[bool], order: int) -> Form:
    """`form` extended by traced derivatives, which show what the custom rules compute.

    `moving` says which of the first inputs may be differentiated. A rule that cannot be traced
    here cannot enter a solver either.
    """
    if not (order and form.has_rules) or (closed := _derivative(jaxpr, moving)) is None:
        return form
    derivative, constants = internals.converted(closed)
    found = with_rules(form_of(closed), derivative, [False] * len(constants) + moving, order - 1)
    # Derived jaxprs live only as long as JAX cares to keep them, so their sources are the owners.
    bodies = (body for body in map(internals.jitted_body, jaxpr.eqns) if body is not None)
    return joined([form, found._replace(owners=tuple(bodies) if found.owners else ())])
