"""The trace of a fit's function in float64, where the user has left `jax_enable_x64` off.

The function first gets float64 inputs under the user's own setting, so that a fixed key draws what
it draws elsewhere. But JAX then rounds whatever else it meets: a NumPy scalar, a list, the result
of `jnp.zeros`. If it may have, and nothing but digits can change, a trace with float64 on is taken.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxprs_in_params, primitives

from jaxbox._compile import program, rounding
from jaxbox._compile.program import Program
from jaxbox._core import internals, modes, tracing, widening

Traced = tuple[Program, list[Any]]

_ARITHMETIC = ("add", "sub", "mul", "div", "max", "min")
_SHORT = 2**11
"""A number of no more digits than this is the user's own, and not what rounding has left."""


def _readers(jaxpr: Jaxpr, index: int) -> list[Any]:
    return [e for e in jaxpr.eqns if any(atom is jaxpr.invars[index] for atom in e.invars)]


def _with_named_arrays(traced: Traced, function: Callable[..., Any], args: Any) -> Traced:
    """With the arrays that `function` names in place of their copies, if it only widens those."""
    jaxpr, constants = traced[0].jaxpr, list(traced[1])
    widens = lambda e: (
        e.primitive is primitives.convert_element_type_p and e.params["new_dtype"] == np.float64
    )
    for index, constant in enumerate(constants):
        is_narrow = isinstance(constant, np.ndarray) and constant.ndim and constant.dtype == "f"
        if not (is_narrow and all(map(widens, _readers(jaxpr, index)))):
            continue
        found = [
            a for a in rounding.arrays_named_by(function, args) if rounding.is_copy(constant, a)
        ]
        if found and all(np.array_equal(a.ravel(), found[0].ravel(), True) for a in found):
            old = jaxpr.invars[index]
            new, constants[index] = (
                Var(old.aval.update(dtype=found[0].dtype)),
                found[0].reshape(constant.shape).copy(),
            )
            swapped = lambda atoms, old=old, new=new: [new if a is old else a for a in atoms]
            equations = [e.replace(invars=swapped(e.invars)) for e in jaxpr.eqns]
            jaxpr = internals.rebuilt(jaxpr, swapped(jaxpr.invars), equations, jaxpr.outvars)
    traced[0].jaxpr = jaxpr
    return traced[0], constants


def _may_be_rounded(constant: Any, readers: list[Any]) -> bool:
    """As a float64 that has been through 32 bits is: to a long number, to 0 or to inf."""
    if not isinstance(constant, np.ndarray):
        return False
    if constant.ndim or constant.dtype.kind not in "fi":
        return constant.dtype in (np.float32, np.complex64, np.int32)
    with np.errstate(all="ignore"):
        is_long = (np.frexp(constant)[0] * _SHORT % 1 > 0) | (np.abs(constant) > _SHORT)
        is_narrow = (constant.astype("f") == constant) | (constant == constant.astype(np.int32))
    is_extreme = (constant == 0) | np.isinf(constant)
    counts = any(reader.primitive.name in _ARITHMETIC for reader in readers)
    return bool(is_narrow and (counts if is_extreme else is_long))


def _may_have_lost_digits(traced: Traced) -> bool:
    jaxpr, constants = traced[0].jaxpr, traced[1]
    nested = (body for e in tracing.equations(jaxpr) for body in jaxprs_in_params(e.params))
    inner = [
        (np.asarray(atom.val), [e] * (e.primitive.name in _ARITHMETIC[2:4]))
        for body in nested
        for e in body.eqns
        for atom in e.invars
        if not isinstance(atom, Var)
    ]
    outer = [(constant, _readers(jaxpr, index)) for index, constant in enumerate(constants)]
    return widening.has_narrow(jaxpr) or any(_may_be_rounded(*pair) for pair in (*outer, *inner))


def _depends_on_the_setting(jaxpr: Jaxpr, may_call_out: bool = False) -> bool:
    """Whether it draws numbers or calls out. A callback in a branch is taken to raise an error."""
    return any(
        e.primitive.name == "random_bits"
        or (internals.calls_out(e) and not may_call_out)
        or any(
            _depends_on_the_setting(body, may_call_out or e.primitive is primitives.cond_p)
            for body in jaxprs_in_params(e.params)
        )
        for e in jaxpr.eqns
    )


def traced(name: str, call: Callable[..., Any], sources: list[Any], *examples: Any) -> Traced:
    """As `program.trace`. The first of the `sources` is the user's function."""
    types, (function, *args) = jax.tree.map(jax.typeof, examples), sources
    trace = lambda: program.trace(lambda *inputs: call(*inputs), sources, *types)
    try:
        with modes.as_the_user_set():
            first = _with_named_arrays(trace(), function, args)
    except (TypeError, ValueError):  # As for a `scan` from `jnp.zeros`, or any callback.
        if _depends_on_the_setting((second := trace())[0].jaxpr):
            raise
        return second
    if any(e.params.get("bit_width") == 64 for e in tracing.equations(first[0].jaxpr)):
        raise TypeError(f"`{name}` would draw other numbers in float64 than it does in float32.")
    if not _may_have_lost_digits(first):
        return first
    if not _depends_on_the_setting(first[0].jaxpr):
        return trace()
    rounding.refuse_to_round(name, function, args, (), first[1])
    return first
