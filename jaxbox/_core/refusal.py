"""A derivative that is refused only if it is asked for.

A derivative rule gives tangents for all of its outputs, before it can know which of them are used.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_refused = Primitive("jaxbox_refused")


def _unchanged(tangent: jax.Array, *, complaint: str) -> jax.Array:
    return tangent


def _transposed(cotangent: Any, _: Any, *, complaint: str) -> list[None]:
    if type(cotangent) is ad.Zero:
        return [None]
    raise TypeError(complaint)


_refused.def_impl(_unchanged)
_refused.def_abstract_eval(lambda tangent, **_: tangent)
ad.defjvp(_refused, lambda tangent, _, **params: _refused.bind(tangent, **params))
ad.primitive_transposes[_refused] = _transposed
batching.defvectorized(_refused)
mlir.register_lowering(_refused, mlir.lower_fun(_unchanged, multiple_results=False))


def refused(tangent: jax.Array, complaint: str) -> jax.Array:
    """`tangent` in forward mode, and an error if reverse mode reaches it."""
    return _refused.bind(tangent, complaint=complaint)
