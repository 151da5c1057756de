"""Lets a solve be vmapped over an explicitly sharded axis.

Batching then gives every value that axis, which fails on a constant that belongs to no mesh.
"""

import contextlib

import jax
from jax.sharding import PartitionSpec

from jaxbox._tree import Tree


def context_of(tree: Tree) -> contextlib.AbstractContextManager[object]:
    """Enters the explicit mesh on which `tree` lives, if the caller has not."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def adopt(tree: Tree) -> Tree:
    """Puts the leaves that have no mesh on the current one."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda leaf: (
            jax.sharding.reshard(leaf, PartitionSpec())
            if jax.typeof(leaf).sharding.mesh.empty
            else leaf
        ),
        tree,
    )
