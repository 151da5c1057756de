"""What all methods share: the Optax calling convention, and how they talk to the driver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from jaxbox import _tree
from jaxbox._bounds import Box, resolve
from jaxbox._box import feasible_updates
from jaxbox._checks import check_alike, check_floats
from jaxbox._tree import Tree


class Verdict(NamedTuple):
    """In a method's state: what it made of the point of the last gradient.

    Only a method whose updates lead to trial points carries one. Such a method must retreat
    from a point whose gradient is not finite.
    """

    accepted: jax.Array
    lost: jax.Array
    """Whether the step to that point vanished in rounding."""


def find_verdict(state: Tree) -> Verdict | None:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Verdict))
    return next((node for node in nodes if isinstance(node, Verdict)), None)


class Point(NamedTuple):
    """A method's input, in the working dtype."""

    grads: Tree
    params: Tree
    box: Box
    given: Tree
    """The parameters in their own dtypes, as the user's functions take them."""


def bounded_method(
    lower: Any,
    upper: Any,
    init: Callable[[Tree, Box], Any],
    propose: Callable[..., tuple[Tree, Any]],
) -> optax.GradientTransformationExtraArgs:
    """Wraps `propose(point, state, **extra_args) -> (step, state)` as a transformation."""

    def init_fn(params: Tree) -> Any:
        check_floats("params", params)
        return init(*_tree.widen((params, resolve(lower, upper, params))))

    def update_fn(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Any]:
        if not jax.tree.leaves(updates):
            return updates, state
        if params is None:
            raise ValueError(
                "Bounds need the current `params`: call `update(grads, state, params)`."
            )
        if not _tree.same_structure(params, updates):
            params = _without_filtered(params, updates)
        check_alike("grads", updates, "params", params)
        check_floats("params", params)
        box = resolve(lower, upper, params, check_order=False)
        grads, wide, box = _tree.cast((updates, params, box), _tree.working_dtype(params))
        point = Point(grads, wide, box, given=params)
        step, state = propose(point, state, **extra_args)
        return feasible_updates(step, point.params, point.box, like=updates), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _without_filtered(params: Tree, grads: Tree) -> Tree:
    """Equinox marks what is no parameter by a gradient of None."""
    try:
        return jax.tree.map(
            lambda g, leaf: None if g is None else leaf, grads, params, is_leaf=lambda g: g is None
        )
    except ValueError:
        return params  # The caller reports the mismatch.
