"""The objective of a solve whose method is `constrained`."""

import dataclasses

import jax

from jaxbox._base import trees
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import Packed
from jaxbox._base.tracing import without_nans
from jaxbox._base.types import Key, Tree
from jaxbox._functions.cache import by_jax
from jaxbox._loop.constraints import ConstrainedObjective, Constraints
from jaxbox._loop.objective import GRADIENT, Objective, key_for
from jaxbox._loop.trial import Evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrainingObjective(ConstrainedObjective):
    @property
    def noisy_gradient(self) -> bool:
        return self.keyed

    def drawn(self, key: Key) -> Constraints:
        return dataclasses.replace(self.constraints, key=key)

    @by_jax
    def pulled(self, x: Packed, multipliers: jax.Array, key: Key) -> tuple[Packed, Tree]:
        """Jᵀλ; and the outputs with their limits."""
        constraints = self.drawn(key)
        pull = without_nans(constraints.weighted_gradient, x, multipliers)
        return trees.finite_part(pull), constraints.at(x)

    def evaluate(self, x: Packed, box: Box, key: Key, step: jax.Array) -> Evaluation:
        """The objective and the constraints get one key, and so can draw one batch."""
        own, key = Objective.evaluate(self, x, box, key, step), key_for(key, step, GRADIENT)
        inside = lambda x, low, high: xp.where(x < low, low, xp.where(x > high, high, x))
        at = lambda params: self.drawn(key).at(jax.tree.map(inside, self.layout.pack(params), *box))
        further = {"constraint_fn": lambda params: at(params)[0]}
        offers = [lambda offer=offer: offer() | further for offer in own.extra_args]
        return own._replace(extra_args=offers, constraints=key)
