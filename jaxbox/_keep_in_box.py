"""Bounds for any Optax chain."""

from typing import Any

import optax

from jaxbox import _tree
from jaxbox._method import Point, bounded_method
from jaxbox._tree import Tree


def keep_in_box(lower: Any, upper: Any) -> optax.GradientTransformationExtraArgs:
    """Shortens steps so that `optax.apply_updates` stays in the box, exactly.

    It takes steps, not gradients, so it is the last link of a chain. A step that is not
    finite becomes zero.

    >>> import jax.numpy as jnp, jaxbox, optax
    >>> optimiser = optax.chain(optax.sgd(1.0), jaxbox.keep_in_box(0, 1))
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, _ = optimiser.update(jnp.array([3.0, -0.25]), optimiser.init(x), x)
    >>> optax.apply_updates(x, updates).tolist()
    [0.0, 0.75]
    """

    def propose(point: Point, state: optax.EmptyState, **_: Any) -> tuple[Tree, optax.EmptyState]:
        return _tree.finite_part(point.grads), state

    return bounded_method(lower, upper, lambda *_: optax.EmptyState(), propose)
