"""The fields that format 1 lacks, and how to work them out from those that it has."""

from collections.abc import Callable
from typing import Any

import jax

from jaxbox._methods.quasi_newton import scaling
from jaxbox._methods.quasi_newton.scaling import Scaling

ADDED: dict[type, tuple[str, ...]] = {Scaling: ("log_ratios", "diagonal")}

_COMPLETIONS: dict[type, Callable[[Any], Any]] = {Scaling: lambda old: scaling.completed(*old[:4])}


def completed(node: Any) -> Any:
    """`node` has zeros in its added fields."""
    complete = _COMPLETIONS[type(node)]
    for _ in range(min(leaf.ndim for leaf in jax.tree.leaves(node))):  # Lanes of a vmapped state.
        complete = jax.vmap(complete)
    return complete(node)
