"""Derivatives of a constrained solution.

With its multipliers it is a stationary point of the Lagrangian f − λᵀ(c − limit), where the
multipliers of inactive constraints are fixed at zero. So the rule for a box applies to (x, λ).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Packed, ravel
from jaxbox._core.tracing import can_trace
from jaxbox._core.types import Key
from jaxbox._driver.derivatives import Outputs, Trust, differentiable
from jaxbox._driver.reports.result import Result
from jaxbox._solvers.constrained.objective import ConstrainedObjective

Pair = tuple[Packed, jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """As much of an `Objective` as `differentiable` uses."""

    objective: ConstrainedObjective
    sides: jax.Array

    has_value = has_aux = True

    def _penalty(self, pair: Pair) -> jax.Array:
        outputs, low, high = self.objective.constraints.at(pair[0])
        limits = jnp.where(self.sides > 0, high, jnp.where(self.sides < 0, low, outputs))
        return jnp.sum(pair[1] * (limits - outputs))

    def gradient(self, pair: Pair, key: Key) -> tuple[None, Pair]:
        own = self.objective.gradient(pair[0], key)[1], jnp.zeros_like(pair[1])
        if self.objective.constraints.modes.reverse:
            return None, optax.tree.add(own, jax.grad(self._penalty)(pair))
        return None, optax.tree.add(own, jax.jacfwd(self._penalty)(pair))

    def value(self, pair: Pair, key: Key) -> tuple[jax.Array, Any]:
        """Its `aux` holds the objective's gradient too, which so gets a derivative."""
        value, aux = self.objective.value(pair[0], key)
        gradient_at = lambda x: self.objective.gradient(x, key)[1]
        is_smooth = can_trace(lambda x: jax.jvp(gradient_at, (x,), (x,)), pair[0])
        gradient = gradient_at(pair[0]) if is_smooth else optax.tree.scale(jnp.nan, pair[0])
        return value + self._penalty(pair), (aux, gradient)


def with_derivatives(result: Result, objective: ConstrainedObjective, box: Box, key: Key) -> Result:
    standing = result._standing
    assert standing is not None
    multipliers, sides = ravel(standing.multipliers), ravel(standing.sides)
    outputs, low, high = objective.constraints.at(result.x)
    # An inequality with no multiplier does not hold the solution, even if it is met exactly.
    sides = trees.masked((multipliers != 0) | (low == high), sides)
    sides = jnp.where(ravel(standing.is_violated), jnp.where(outputs > high, 1, -1), sides)
    reach = jnp.where(sides != 0, jnp.inf, jnp.zeros_like(multipliers))
    slopes = standing.lagrangian_gradient, jnp.zeros_like(multipliers)
    (x, multipliers), value, _, (aux, gradient) = differentiable(
        Outputs((result.x, multipliers), result.value, slopes, (result.aux, result.grad)),
        Lagrangian(objective, sides),
        Box((box.lower, -reach), (box.upper, reach)),
        key,
        Trust.unexamined(result, slopes),
    )
    standing = standing._replace(multipliers=objective.constraints.outputs.tree(multipliers))
    return result.replace(x=x, value=value, grad=gradient, aux=aux, _standing=standing)
