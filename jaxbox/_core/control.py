"""Decisions in compiled code: each made once, under `shard_map` and on sharded lanes too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._core import meshes, trees
from jaxbox._core.tracing import hoist
from jaxbox._core.types import Tree


def once(decisions: Tree) -> Tree:
    """XLA would copy their logic into every kernel that uses them, which doubles the compile."""
    return jax.tree.map(lax.optimization_barrier, decisions)


def cond(
    condition: jax.Array,
    if_true: Callable[[], Tree],
    if_false: Callable[[], Tree],
    *,
    varying_like: Tree = None,
) -> Tree:
    """Under `shard_map` both results must vary over the same axes: say of what."""
    varying = trees.every(jax.tree.map(jnp.isnan, varying_like))  # XLA never computes it.

    def typed(branch: Callable[[], Tree]) -> Tree:
        result = meshes.adopt(branch())
        return result if varying_like is None else trees.select(varying, result, result)

    branches = [lambda: typed(if_true), lambda: typed(if_false)]
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # Batching gives the lanes' axis to all that the branches close over, which needs a mesh.
        branches = meshes.adopt([hoist(branch)[0] for branch in branches])
    return lax.cond(condition, *(lambda branch=branch: branch() for branch in branches))
