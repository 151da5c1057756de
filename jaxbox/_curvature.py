"""Hessian approximations B, each given by its product with a vector."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox import _tree
from jaxbox._checks import check_alike, check_size
from jaxbox._part import Part, no_state
from jaxbox._tracing import hessian_product
from jaxbox._tree import Tree

Matvec = Callable[[Tree], Tree]

# The theory needs a bound on ‖B‖; this gives (memory + 1) times as much.
_LARGEST_CURVATURE = 1e12


def with_extra_args(function: Callable[..., Any], extra_args: dict[str, Any]) -> Callable[..., Any]:
    """Passes on the extra args that `function` names, as Optax's line searches do."""
    names = list(inspect.signature(function).parameters)[1:]
    return functools.partial(function, **{n: extra_args[n] for n in names if n in extra_args})


def exact_curvature() -> Part:
    """The Hessian itself, at one `jax.jvp` a product.

    `update` needs the extra arg `grad_fn` or `value_fn`; `minimize` supplies them.
    """

    def update(
        grads: Tree,
        state: tuple[()],
        params: Tree,
        *,
        grad_fn: Callable[..., Tree] | None = None,
        value_fn: Callable[..., jax.Array] | None = None,
        **extra_args: Any,
    ) -> tuple[Matvec, tuple[()]]:
        if grad_fn is not None:
            return hessian_product(with_extra_args(grad_fn, extra_args), params), state
        if value_fn is not None:
            return hessian_product(jax.grad(with_extra_args(value_fn, extra_args)), params), state
        raise TypeError(
            "exact_curvature needs `update(grads, state, params, grad_fn=...)` or `value_fn=...`. "
            "Where extra args cannot be passed, use lbfgs_curvature."
        )

    return Part(no_state, update)


def custom_curvature(matvec: Callable[[Tree, Tree], Tree]) -> Part:
    """Your own symmetric B: `matvec(params, vector)` returns B · vector, like SciPy's `hessp`."""

    def update(grads: Tree, state: tuple[()], params: Tree, **_: Any) -> tuple[Matvec, tuple[()]]:
        def product(vector: Tree) -> Tree:
            result = matvec(params, _tree.cast_like(vector, params))
            check_alike("matvec(params, vector)", result, "params", params)
            return _tree.cast_like(result, vector)

        return product, state

    return Part(no_state, update)


class SecantState(NamedTuple):
    last_params: Tree
    last_grads: Tree
    steps: Tree
    """A ring of s / sqrt(sᵀy), with zeros in unused rows."""
    changes: Tree
    """The matching y / sqrt(sᵀy)."""
    oldest: jax.Array
    diagonal: jax.Array
    """sᵀy / sᵀs of the newest pair: B before the updates is this times the identity.

    The usual yᵀy / sᵀy grows with noise, which shortens the step and so makes y noisier still.
    """
    started: jax.Array


def _remember(state: SecantState, grads: Tree, params: Tree, memory: int) -> SecantState:
    step = optax.tree.sub(params, state.last_params)
    # Variables held on a bound can have large gradients, whose noise would swamp the pair.
    change = jax.tree.map(
        lambda s, new, old: jnp.where(s == 0, 0, new - old), step, grads, state.last_grads
    )
    sy, ss, yy = _tree.dots((step, change), (step, step), (change, change))
    aligned = sy > jnp.sqrt(jnp.finfo(sy.dtype).eps * ss) * jnp.sqrt(yy)
    good = state.started & aligned & (yy / sy <= _LARGEST_CURVATURE)

    def stored(rows: Tree, row: Tree) -> Tree:
        row = optax.tree.scale(lax.rsqrt(sy), row)
        return _tree.select(good, _tree.set_row(rows, state.oldest, row), rows)

    return SecantState(
        last_params=params,
        last_grads=grads,
        steps=stored(state.steps, step),
        changes=stored(state.changes, change),
        oldest=jnp.where(good, (state.oldest + 1) % memory, state.oldest),
        diagonal=jnp.where(good, sy / ss, state.diagonal),
        started=jnp.bool(True),
    )


def _bfgs_product(state: SecantState, memory: int) -> Matvec:
    """B = diagonal · I + Σ (yyᵀ − aaᵀ), where a = Bs / sqrt(sᵀBs) for the B before that pair."""

    def product(added: Tree, removed: Tree, vector: Tree) -> Tree:
        plus, minus = (_tree.combine(_tree.project(r, vector), r) for r in (added, removed))
        return _tree.axpy(state.diagonal, vector, optax.tree.sub(plus, minus))

    def apply_pair(age: jax.Array, rows: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        slot = (state.oldest + age.astype(state.oldest.dtype)) % memory
        step, change = jax.tree.map(
            lambda stack: lax.dynamic_index_in_dim(stack, slot, keepdims=False),
            (state.steps, state.changes),
        )
        image = product(*rows, step)
        curvature = _tree.dot(step, image)
        image = optax.tree.scale(jnp.where(curvature > 0, lax.rsqrt(curvature), 0), image)
        return _tree.set_row(rows, slot, (change, image))

    empty = optax.tree.zeros_like(state.steps)
    rows = lax.fori_loop(jnp.int32(0), jnp.int32(memory), apply_pair, (empty, empty))
    return functools.partial(product, *rows)


def lbfgs_curvature(memory: int) -> Part:
    """The BFGS matrix of the last `memory` good secant pairs, never formed; zero before any.

    A pair is skipped if it shows no clearly positive curvature, or curvature above 1e12.
    """
    check_size("memory", memory)

    def init(params: Tree) -> SecantState:
        zeros = lambda: optax.tree.zeros_like(params)
        rows = lambda: _tree.zero_rows(memory, params)
        diagonal = jnp.zeros((), _tree.working_dtype(params))
        return SecantState(
            zeros(), zeros(), rows(), rows(), jnp.int32(0), diagonal, jnp.zeros((), bool)
        )

    def update(
        grads: Tree, state: SecantState, params: Tree, **_: Any
    ) -> tuple[Matvec, SecantState]:
        state = _remember(state, grads, _tree.widen(params), memory)
        return _bfgs_product(state, memory), state

    return Part(init, update)
