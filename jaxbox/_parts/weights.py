"""The weights w that set ASTR1B's radius Δ = χ / w."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.matching import is_scalar, match
from jaxbox._core import trees
from jaxbox._core.checks import check_number, is_traced
from jaxbox._core.types import Bound, Scalar, Tree
from jaxbox._parts.part import Part, packable

_SIGMA = 0.01


def _filled(sigma: Any, params: Tree) -> Tree:
    def on_leaf(floor: Any, leaf: jax.Array) -> jax.Array:
        if not is_traced(floor):
            check_number("sigma", np.min(floor), lambda s: 0 < s < np.inf, "positive")
        return jnp.zeros_like(leaf) + trees.cast(floor, leaf.dtype)

    return jax.tree.map(on_leaf, match("sigma", sigma, params, _SIGMA), params)


def _weight_rule(sigma: Any, update: Callable[..., tuple[Tree, Tree]]) -> Part:
    """Its state is shaped like the parameters. Only a `sigma` that differs by leaf needs a tree."""
    part = Part(lambda params: _filled(sigma, params), update)
    return packable(part, convert=lambda state, change: change(state)) if is_scalar(sigma) else part


def adagrad_weights(sigma: Bound = _SIGMA, theta: Scalar = 1.0) -> Part:
    """w = sqrt(ϑ · (ς + Σχ²)), the current χ included (section 3 of the paper).

    Args:
        sigma: ς > 0, the initial accumulator. It may differ by leaf, as bounds do.
        theta: ϑ in (0, 1].
    """
    check_number("theta", theta, lambda t: 0 < t <= 1, "in (0, 1]")

    def update(chi: Tree, squares: Tree, iteration: jax.Array) -> tuple[Tree, Tree]:
        squares = jax.tree.map(lambda total, c: total + c * c, squares, chi)
        return jax.tree.map(lambda s: jnp.sqrt(trees.cast(theta, s.dtype) * s), squares), squares

    return _weight_rule(sigma, update)


def diminishing_weights(sigma: Bound = _SIGMA, nu: Scalar = 0.25) -> Part:
    """w = max(ς, the largest χ so far) · (k + 1)^ν (section 4 of the paper).

    Args:
        sigma: ς > 0, the least weight. It may differ by leaf, as bounds do.
        nu: ν in (0, 1).
    """
    check_number("nu", nu, lambda power: 0 < power < 1, "in (0, 1)")

    def update(chi: Tree, peaks: Tree, iteration: jax.Array) -> tuple[Tree, Tree]:
        peaks = jax.tree.map(jnp.maximum, peaks, chi)
        count, power = trees.cast((iteration, nu), trees.working_dtype(peaks))
        growth = (count + 1) ** power
        return jax.tree.map(lambda peak: peak * growth, peaks), peaks

    return _weight_rule(sigma, update)
