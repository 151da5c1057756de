"""What earlier formats lack, and how to work it out from what they have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxbox._core.packing import Layout, Packed, ravel, unravel
from jaxbox._driver.state import Run, watching
from jaxbox._methods.gauss_newton.method import GaussNewtonState
from jaxbox._methods.quasi_newton import inverse_hessian, scaling, sizes
from jaxbox._methods.quasi_newton.inverse_hessian import InverseHessian
from jaxbox._methods.quasi_newton.scaling import Scaling
from jaxbox._methods.quasi_newton.state import QuasiNewtonState

ADDED: dict[type, tuple[str, ...]] = {
    Scaling: ("log_ratios", "diagonal"),
    InverseHessian: ("shear", "last"),
    QuasiNewtonState: ("sizes",),
    GaussNewtonState: ("linearisation", "correction"),
    Run: ("noisy", "insists", "values", "monitor", "test"),
}


def _run(old: Run) -> Run:
    layout = Layout.of(old.best.x).with_blocks(old.next_x.packed_blocks)
    return old._replace(**watching(layout.pack(old.best.x), old.best.objective, old.test is None))


def _inverse(old: InverseHessian) -> InverseHessian:
    """In format 1 a full matrix that had begun was all of H."""
    return inverse_hessian.keep_if(jnp.any(old.matrix != 0), old)


_COMPLETIONS: dict[type, Callable[[Any], Any]] = {
    Scaling: lambda old: scaling.completed(*old[:4]),
    InverseHessian: _inverse,
    # Format 1 measured every variable in units of 1.
    QuasiNewtonState: lambda old: old._replace(sizes=sizes.init(old.accepted_grads)),
    GaussNewtonState: lambda old: old._replace(
        linearisation=old.linearisation._replace(undefined=old.linearisation.undefined - 1)
    ),
    Run: _run,
}


def _for_each_lane(function: Callable[[Any], Any], node: Any) -> Any:
    for _ in range(min(leaf.ndim for leaf in jax.tree.leaves(node))):
        function = jax.vmap(function)
    return function(node)


def completed(node: Any, added: set[str]) -> Any:
    """`node` has zeros in the fields that were `added`."""
    whole = _for_each_lane(_COMPLETIONS[type(node)], node)
    return node._replace(**{name: getattr(whole, name) for name in added})


def with_pairs(like: QuasiNewtonState, memory: int) -> QuasiNewtonState:
    """`like` with pairs, which format 1 kept from 2 · `memory` variables on."""
    lanes, dtype = like.radius.shape, like.radius.dtype
    rows = lambda block: jax.ShapeDtypeStruct((*lanes, memory, *block.shape[len(lanes) :]), dtype)
    pairs = jax.tree.map(rows, like.accepted_grads)
    matrix = jax.ShapeDtypeStruct((*lanes, memory, memory), dtype)
    ring: dict[str, Any] = {"steps": pairs, "changes": pairs, "matrix": matrix, "shear": None}
    return like._replace(inverse=like.inverse._replace(**ring))


def with_full_matrix(state: QuasiNewtonState) -> QuasiNewtonState:
    """The same H, multiplied out."""

    def on_lane(state: QuasiNewtonState) -> QuasiNewtonState:
        like: Packed = state.accepted_grads
        inverse, initial = state.inverse, state.initial
        times = lambda v: ravel(inverse_hessian.apply(inverse, unravel(v, like), initial))
        matrix = jax.vmap(times)(jnp.eye(optax.tree.size(like), dtype=state.gain.dtype))
        matrix = jnp.where(jnp.any(state.inverse.matrix != 0), matrix, 0)
        full = state.inverse._replace(steps=None, changes=None, oldest=0 * state.inverse.oldest)
        return state._replace(inverse=_inverse(full._replace(matrix=matrix, shear=0 * matrix)))

    return _for_each_lane(on_lane, state)
