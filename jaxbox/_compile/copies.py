"""A trace with float64 on, in a program that otherwise computes in float32.

JAX keeps its copy of a NumPy array for as long as any trace holds that, and reuses it whatever the
precision. So a float64 trace could get a rounded copy, and the user's next float32 trace a copy
that it cannot use. Here both kinds are taken out of JAX's cache.
"""

import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal

from jaxbox._core import internals, modes

# A `jit` traces again under each new generation, and so lets go of a rounded copy.
_generation, _generations = jax.make_user_context(0), [0]


def _held_by(value: Any, seen: set[int]) -> Iterator[Any]:
    """The constants and literals of a jaxpr, and of all that are nested in it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _held_by(item, seen)
    elif internals.is_jaxpr(value) and id(value) not in seen:
        seen.add(id(value))
        jaxpr, constants = internals.opened(value)
        atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        yield from (*constants, *(atom.val for atom in atoms if isinstance(atom, Literal)))
        yield from _held_by([list(equation.params.values()) for equation in jaxpr.eqns], seen)


def _forget_copies(values: Iterable[Any]) -> bool:
    """Returns whether one of them was rounded."""
    copies = list(filter(internals.is_cached_copy, values))
    if has_rounded := any(map(internals.is_rounded_copy, copies)):
        _generations[0] += 1
    for copy in copies:
        internals.forget_copy(copy)
    return has_rounded


def make_jaxpr(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    """The closed jaxpr, and its outputs' shapes. In `own_float64` it shares no copy of an array."""
    trace = lambda: jax.make_jaxpr(function, return_shape=True)(*examples)
    if not modes.is_float64_ours():
        return trace()
    for may_retry in (True, False):
        try:
            with _generation(_generations[0]):
                closed, output = trace()
        except Exception:
            # There is no jaxpr to look in, but a nested `jit` may have kept its own.
            if not (_forget_copies(gc.get_objects()) and may_retry):
                raise
        else:
            if not _forget_copies(_held_by(closed, set())):
                break
    return closed, output
