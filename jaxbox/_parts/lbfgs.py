"""The limited-memory BFGS Hessian B, from successive gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from jaxbox._core import control, trees
from jaxbox._core.arrays import lax, xp
from jaxbox._core.checks import as_size
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Tree
from jaxbox._parts.part import Part, packable
from jaxbox._parts.steps import Matvec

# The theory needs a bound on ‖B‖; this gives (memory + 1) times as much.
_LARGEST_CURVATURE = 1e12


class SecantState(NamedTuple):
    last_params: Tree
    """A tree between updates. It tells a migration how the rest is packed."""
    last_grads: Packed
    steps: Packed
    """A ring of s / sqrt(sᵀy), with zeros in unused rows."""
    changes: Packed
    """The matching y / sqrt(sᵀy)."""
    oldest: jax.Array
    diagonal: jax.Array
    """sᵀy / sᵀs of the newest pair: B before the updates is this times the identity.

    The usual yᵀy / sᵀy grows with noise, which shortens the step and so makes y noisier still.
    """
    started: jax.Array


def _remember(state: SecantState, grads: Packed, params: Packed, memory: int) -> SecantState:
    step = optax.tree.sub(params, state.last_params)
    # Variables held on a bound can have large gradients, whose noise would swamp the pair.
    change = jax.tree.map(
        lambda s, new, old: xp.where(s == 0, 0, new - old), step, grads, state.last_grads
    )
    sy, ss, yy = trees.dots((step, change), (step, step), (change, change))
    aligned = sy > xp.sqrt(xp.finfo(sy.dtype).eps * ss) * xp.sqrt(yy)
    good = state.started & aligned & (yy / sy <= _LARGEST_CURVATURE)

    def stored(rows: Tree, row: Tree) -> Tree:
        row = optax.tree.scale(lax.rsqrt(sy), row)
        return trees.select(good, trees.set_row(rows, state.oldest, row), rows)

    return SecantState(
        last_params=params,
        last_grads=grads,
        steps=stored(state.steps, step),
        changes=stored(state.changes, change),
        oldest=xp.where(good, (state.oldest + 1) % memory, state.oldest),
        diagonal=xp.where(good, sy / ss, state.diagonal),
        started=xp.bool(True),
    )


def _bfgs_product(state: SecantState, memory: int) -> Matvec:
    """B = diagonal · I + Σ (yyᵀ − aaᵀ), where a = Bs / sqrt(sᵀBs) for the B before that pair."""

    def product(added: Tree, removed: Tree, vector: Tree) -> Tree:
        plus, minus = (trees.combine(trees.project(r, vector), r) for r in (added, removed))
        return trees.axpy(state.diagonal, vector, optax.tree.sub(plus, minus))

    def apply_pair(age: jax.Array, rows: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        slot = (state.oldest + age.astype(state.oldest.dtype)) % memory
        step, change = jax.tree.map(
            lambda stack: lax.dynamic_index_in_dim(stack, slot, keepdims=False),
            (state.steps, state.changes),
        )
        image = product(*rows, step)
        curvature = trees.dot(step, image)
        image = optax.tree.scale(xp.where(curvature > 0, lax.rsqrt(curvature), 0), image)
        return trees.set_row(rows, slot, (change, image))

    empty = trees.zeros_like(state.steps)
    rows = control.repeat(int(memory), apply_pair, (empty, empty))
    return functools.partial(product, *rows)


def _convert(state: SecantState, change: Callable[[Tree], Tree]) -> SecantState:
    return state._replace(last_params=change(state.last_params))


def lbfgs_curvature(memory: int) -> Part:
    """The limited-memory BFGS matrix B as the model's curvature. It is never formed.

    Each step s, with the change y in the gradient along it, adds yyᵀ / sᵀy − BssᵀB / sᵀBs. B is
    zero before the first such pair. A pair is skipped if it shows no clearly positive curvature, or
    curvature above 1e12.

    Args:
        memory: the number of pairs to keep.

    Returns:
        A `Part`, for the `curvature` of `astr1b` or `trinf`.

    Raises:
        ValueError: if `memory` is under 1.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> optimiser, x = jaxbox.astr1b(curvature=jaxbox.lbfgs_curvature(3)), jnp.zeros(1)
        >>> state = optimiser.init(x)
        >>> for _ in range(2):  # The second step knows the curvature of 5 (x − 0.75)².
        ...     step, state = optimiser.update(10 * (x - 0.75), state, x)
        ...     x += step
        >>> round(float(x[0]), 3)
        0.75

    References:
        Nocedal and Wright, Numerical Optimization, section 7.2.
    """
    memory = as_size("memory", memory)

    def init(params: Packed) -> SecantState:
        zeros = lambda: trees.zeros_like(params)
        rows = lambda: trees.zero_rows(memory, params)
        diagonal = xp.zeros((), trees.working_dtype(params))
        return SecantState(
            zeros(), zeros(), rows(), rows(), xp.int32(0), diagonal, xp.zeros((), bool)
        )

    def update(
        grads: Packed, state: SecantState, params: Packed, **_: Any
    ) -> tuple[Matvec, SecantState]:
        state = _remember(state, grads, params, memory)
        return _bfgs_product(state, memory), state

    def init_on_trees(params: Tree) -> SecantState:
        layout = Layout.of(params)
        return layout.export_state(init(layout.pack(params)), _convert)

    def update_on_trees(
        grads: Tree, state: SecantState, params: Tree, **_: Any
    ) -> tuple[Matvec, SecantState]:
        layout = Layout.found_in(state, params)
        matvec, state = update(
            layout.pack(grads), _convert(state, layout.pack), layout.pack(params)
        )
        product = lambda vector: layout.unpack(matvec(layout.pack(vector)))
        return product, layout.export_state(state, _convert)

    return packable(Part(init_on_trees, update_on_trees), Part(init, update), _convert)
