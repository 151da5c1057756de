"""The state of a Newton test. Checkpoints hold it, so its layout is a public format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._core import trees
from jaxbox._core.packing import Packed

IDLE, BEGIN, PROBE, REPEAT, ESCAPE, NEWTON = range(6)
"""The phases of a test: probe, repeat the gradient, escape from a saddle, take Newton steps."""
LAND, CHECK = -2, -1
"""Before the probes, land on near bounds; after them, check them. Checkpoints fix the numbers."""
MOST_FOR_A_WHOLE_HESSIAN = 100


class Ldl(NamedTuple):
    """The whole Hessian on some variables. Row i holds the probe for the i-th of them."""

    steps: jax.Array
    changes: jax.Array
    pivots: jax.Array
    """sᵀy."""
    energies: jax.Array
    """What sᵀy would be if the Hessian were diagonal."""
    probed: jax.Array
    repeats: jax.Array
    """Whether the next probe is a corrected copy of the last."""
    row: jax.Array
    """The row of the last probe."""
    variables: jax.Array | None
    """The indices of the factored variables, or None if the factor has room for all."""


class Krylov(NamedTuple):
    """Conjugate gradients on the Newton equations."""

    newton: Packed
    residual: Packed
    goal: jax.Array
    probes: jax.Array
    is_solved: jax.Array
    curvature: jax.Array
    """The scaled curvature along a direction in which that is clearly negative, or else 0."""


class Check(NamedTuple):
    """A last, shorter probe along the sum of the others, which shows whether they were local."""

    step: Packed
    change: Packed
    """The sum of the probes' changes in the gradient."""
    misses: Packed
    """The gradient components that did not change in proportion."""


class Test(NamedTuple):
    """A Newton test in progress."""

    phase: jax.Array
    trials: jax.Array
    """The gradients taken so far in this phase."""
    turns: jax.Array
    """The gradients taken so far in this test."""
    move: Packed
    """The step from the best point to the next point to evaluate."""
    fraction: jax.Array
    """The share of the escape, or of the Newton step, that `move` is."""
    distance: jax.Array
    """How far, relatively, the test has moved the best point."""
    decrement: jax.Array
    resolution: Packed
    """The largest change that a probe has made in each gradient component."""
    escape: Packed
    """A long step along which the curvature is not positive, or zero."""
    is_refuted: jax.Array
    """Whether a noisy gradient at the best point was too large."""
    factor: Ldl
    krylov: Krylov
    check: Check

    def trials_in(self, phase: Any) -> jax.Array:
        """The value that `trials` would have if the next turn were in `phase`."""
        return trees.masked(self.phase == phase, self.trials + 1)

    def has_turn(self, phase: int, most: Any) -> jax.Array:
        """Whether `phase` is not yet past, and has had fewer than `most` trials."""
        return (self.phase <= phase) & (self.trials_in(phase) < most)


def blank_test(x: Packed) -> Test:
    size, dtype = trees.size(x), trees.working_dtype(x)
    no, zero, count = jnp.bool(False), jnp.zeros((), dtype), jnp.int32(0)
    zeros, order = jax.tree.map(jnp.zeros_like, x), max(min(size, MOST_FOR_A_WHOLE_HESSIAN), 1)
    matrix, vector = jnp.zeros((order, order), dtype), jnp.zeros(order, dtype)
    variables = jnp.zeros(order, jnp.int32) if size > order else None
    factor = Ldl(matrix, matrix, vector, vector, jnp.zeros(order, bool), no, count, variables)
    check = Check(zeros, zeros, jax.tree.map(lambda block: jnp.zeros_like(block, bool), x))
    forms = factor, Krylov(zeros, zeros, zero, count, no, zero)
    return Test(count, count, count, zeros, zero, zero, zero, zeros, zeros, no, *forms, check)
