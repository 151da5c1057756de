"""How a Newton test finds that gradients are noisy, and what it then asks of a solution."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver.endings.newton import probes
from jaxbox._driver.endings.newton.state import REPEAT
from jaxbox._driver.run import Run, Sample

_REPEATS = 3
"""Under noise, the further gradients at the best point that must all be settled."""


class NoiseRules:
    """The rules for an objective that is known to be deterministic. They compile to nothing."""

    def select(self, run: Run, if_noisy: Any, otherwise: Any) -> Any:
        return otherwise

    def wants_repeat(self, run: Run) -> Any:
        """Whether the test should evaluate the best point again."""
        return False

    def move(self, phase: jax.Array, move: Packed) -> Packed:
        """The test's next move, which is zero for a repeat."""
        return move

    def compared(self, run: Run, sample: Sample, box: Box) -> Run:
        """The run with what `sample` shows, if it is a repeat."""
        return run


@dataclasses.dataclass(frozen=True)
class MaybeNoisy(NoiseRules):
    """The rules for an objective that takes a key, or runs code that JAX cannot see."""

    first_repeats: int
    """The repeats before any noise is seen: 1 if the objective may be noisy without a key."""

    def select(self, run: Run, if_noisy: Any, otherwise: Any) -> Any:
        return jnp.where(run.noisy, if_noisy, otherwise)

    def wants_repeat(self, run: Run) -> Any:
        most = jnp.where(run.noisy & ~run.test.is_refuted, _REPEATS, self.first_repeats)
        return run.test.has_turn(REPEAT, most)

    def move(self, phase: jax.Array, move: Packed) -> Packed:
        return trees.masked(phase != REPEAT, move)

    def compared(self, run: Run, sample: Sample, box: Box) -> Run:
        test, best = run.test, run.best
        is_same = lambda new, old: (test.phase != REPEAT) | (new == old) | jnp.isnan(new)
        in_value = ~is_same(sample.objective, best.objective)
        in_gradient = ~trees.every(jax.tree.map(is_same, sample.gradient, best.gradient))
        free = probes.can_descend(sample.gradient, best.x, box)
        gradient = jax.tree.map(trees.masked, free, sample.gradient)
        refutes = in_gradient & ~(probes.gradient_ratio(gradient, test) <= probes.SETTLED)
        return run._replace(
            noisy=run.noisy | in_value | in_gradient,
            ceiling=jnp.where(in_value, jnp.finfo(run.ceiling.dtype).max, run.ceiling),
            test=test._replace(is_refuted=test.is_refuted | refutes),
        )
