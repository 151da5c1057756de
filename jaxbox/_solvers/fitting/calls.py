"""The values and slopes of a traced function of the parameters."""

from collections.abc import Callable
from typing import Any

import jax

from jaxbox._compile import cache
from jaxbox._compile.forms import Form
from jaxbox._core import arrays, trees
from jaxbox._core.arrays import lax, with_numpy_twin, xp
from jaxbox._core.packing import flattened
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._linalg import jacobians


def _applied_to(functions: Functions, x: Tree) -> Tree:
    return functions.fun(x)


def _with_slopes(functions: Functions, x: Tree) -> tuple[jax.Array, jax.Array]:
    point, unravel = flattened(x)

    def flat(point: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(functions.fun(unravel(point)))
        parts = [
            part for a in leaves for part in ((a.real, a.imag) if xp.iscomplexobj(a) else (a,))
        ]
        return xp.concatenate([part.ravel().astype(point.dtype) for part in parts])

    values, slopes = jacobians.by_autodiff(flat, point, jacobians.modes_of(flat, point))
    return values, trees.finite_part(slopes).T


def _compiled_call(program: Callable[..., Any], function: Any, x: Tree) -> Any:
    with arrays.off_numpy():
        functions = Functions(function, None, False, False, None)
        return arrays.to_numpy(cache.compiled(program, Form(()), functions, x, is_small=True)(x))


@with_numpy_twin(_compiled_call)
def _call_of(program: Callable[..., Any], function: Any, x: Tree) -> Any:
    return program(Functions(function, None, False, False, None), x)


def evaluated(function: Any, x: Tree) -> Tree:
    """For a traced function of the parameters."""
    return _call_of(_applied_to, function, x)


def restorer(function: Any, x: Tree) -> Callable[[Any], Tree]:
    """The way from one real vector to the form of its outputs."""
    with arrays.off_numpy():
        shapes, structure = jax.tree.flatten(jax.eval_shape(lambda x: function(x), x))

    def restored(vector: jax.Array) -> Tree:
        leaves = []
        for like in shapes:
            is_complex = like.dtype.kind == "c"
            parts, vector = xp.split(vector, [like.size * (1 + is_complex)])
            leaf = lax.complex(*xp.split(parts, 2)) if is_complex else parts
            leaves.append(leaf.reshape(like.shape))
        return jax.tree.unflatten(structure, leaves)

    return restored


def linearised(function: Any, x: Tree) -> tuple[Any, jax.Array, Callable[[Any], Tree]]:
    """Its outputs as one real vector, its Jacobian, and the way back from such a vector."""
    values, slopes = _call_of(_with_slopes, function, x)
    return values, slopes, restorer(function, x)
