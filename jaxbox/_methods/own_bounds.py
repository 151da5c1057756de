"""The bounds that a ready method holds, however deep in a chain.

A chain hides its links. But `init` hands each link its own leaves, and jaxbox's say so here.
"""

import contextvars
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox._box.bounds import Box
from jaxbox._box.geometry import at_least, at_most
from jaxbox._core import arrays
from jaxbox._core.types import Tree

_declared = contextvars.ContextVar[list[tuple[Tree, Box]] | None]("declared", default=None)


def declare(params: Tree, box: Box) -> None:
    if (declared := _declared.get()) is not None:
        declared.append((params, box))


def _may_move_bounds(state: optax.OptState) -> bool:
    """Whether a schedule may set a bound, whose first value would then not hold for the solve."""
    is_injected = lambda node: isinstance(node, optax.InjectStatefulHyperparamsState)
    return any(
        set(node.hyperparams_states) - {"learning_rate"} or _may_move_bounds(node.inner_state)
        for node in filter(is_injected, jax.tree.leaves(state, is_injected))
    )


def _bounds_by_leaf(method: optax.GradientTransformation, params: Tree) -> list[list[Any]]:
    """For each leaf of `params`, the lower and upper bound of every link that takes it."""
    declared: list[tuple[Tree, Box]] = []
    params, entered = jax.tree.map(jnp.copy, params), _declared.set(declared)
    try:
        with arrays.off_numpy():
            state = method.init(params)
    finally:
        _declared.reset(entered)
    found: dict[int, list[Any]] = {id(leaf): [] for leaf in jax.tree.leaves(params)}
    for part, box in () if _may_move_bounds(state) else declared:
        for leaf, *bounds in zip(*map(jax.tree.leaves, (part, *box)), strict=True):
            found.get(id(leaf), []).append(bounds)
    return list(found.values())


def joined_box(method: optax.GradientTransformation, params: Tree, box: Box) -> Box:
    """The part of `box` that lies within the bounds of `method`."""
    known: dict[tuple[int, ...], tuple[Any, Any]] = {}

    def joined(bounds: tuple[Any, Any], others: list[Any]) -> tuple[Any, Any]:
        # Leaves that shared their bounds still do, which keeps a scalar bound a scalar.
        lows, highs = zip(bounds, *others, strict=True)
        if (case := tuple(map(id, lows + highs))) not in known:
            known[case] = functools.reduce(at_least, lows), functools.reduce(at_most, highs)
        return known[case]

    given, own = zip(*map(jax.tree.leaves, box), strict=True), _bounds_by_leaf(method, params)
    sides = zip(*map(joined, given, own), strict=True)
    return Box(*(jax.tree.unflatten(jax.tree.structure(params), side) for side in sides))
