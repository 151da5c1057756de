"""What `jax.vmap` makes of a solve.

Vectorised lanes all wait for the slowest, and take both sides of every branch. On a CPU it is
faster to solve one after another, unless the lanes share a matrix that they multiply by.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxbox._core import meshes
from jaxbox._core.tracing import calls_out, equations
from jaxbox._driver.progress import Progress

# The entries of a matrix from which one product for all lanes beats one for each.
_LARGE_MATRIX = 2**14
_REPORTS = 16


def _largest_factor(equation: JaxprEqn) -> int:
    if equation.primitive.name not in ("dot_general", "conv_general_dilated"):
        return 0
    return max(math.prod(operand.aval.shape) for operand in equation.invars)  # type: ignore[attr-defined]


def _shares_a_matrix(objective: list[Jaxpr], shared: list[Any]) -> bool:
    factors = (_largest_factor(e) for jaxpr in objective for e in equations(jaxpr))
    sizes = (max(factors, default=0), max((leaf.size for leaf in shared), default=0))
    return min(sizes) >= _LARGE_MATRIX


def _may_take_turns(objective: list[Jaxpr]) -> bool:
    """Not if the objective may want its lanes together, or lanes may be spread over devices."""
    names_an_axis = any("Axis" in type(e).__name__ for jaxpr in objective for e in jaxpr.effects)
    is_one_cpu = jax.default_backend() == "cpu" and not meshes.has_several_devices()
    return is_one_cpu and not names_an_axis and not any(map(calls_out, objective))


def batchable(run: jax.tree_util.Partial, objective: list[Jaxpr]) -> Any:
    """`run()`, whose arrays are its leaves. `objective` has the user's programs."""
    leaves, structure = jax.tree.flatten(run)
    if not _may_take_turns(objective) or any(map(meshes.is_on_a_mesh, leaves)):
        return run()

    def plain(*leaves: Any) -> Any:
        return jax.tree.unflatten(structure, leaves)()

    solve = jax.custom_batching.custom_vmap(plain)

    @solve.def_vmap
    def solve_lanes(size: int, batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        own = {index: leaf for index, leaf in enumerate(leaves) if batched[index]}
        shared = [leaf for index, leaf in enumerate(leaves) if index not in own]
        merged = lambda own: [own.get(index, leaf) for index, leaf in enumerate(leaves)]
        if _shares_a_matrix(objective, shared):
            results = jax.vmap(lambda own: plain(*merged(own)))(own)
        else:
            results = lax.map(lambda own: solve(*merged(own)), own)
        return results, jax.tree.map(lambda _: True, results)

    return solve(*leaves)


def in_chunks(function: Callable[[Any], Any], lanes: Any, size: int, progress: bool) -> Any:
    """`vmap`, on `size` lanes at a time unless that is 0. A bar counts the finished lanes."""
    count = len(jax.tree.leaves(lanes)[0])
    if progress and not size and not any(map(meshes.may_be_split, jax.tree.leaves(lanes))):
        size = -(-count // _REPORTS)
    bar = Progress("start") if progress else None
    if not 0 < size < count:
        results = jax.vmap(function)(lanes)
    else:
        # The last chunk overlaps the one before, so that all share one compile.
        firsts = np.minimum(np.arange(0, count, size, dtype=np.int32), count - size)

        def on_chunk(first: jax.Array) -> Any:
            chunk = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size), lanes)
            if bar:
                bar.show(first, count)
            return jax.vmap(function)(chunk)

        def joined(chunks: jax.Array) -> jax.Array:
            rest = chunks[-1, size * len(firsts) - count :]
            return jnp.concatenate([lax.collapse(chunks[:-1], 0, 2), rest])

        results = jax.tree.map(joined, lax.map(on_chunk, firsts))
    if bar:
        bar.close(count, count, after=results)
    return results
