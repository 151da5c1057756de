"""Calls a part from a method, which holds packed vectors although a user's part expects trees."""

from typing import Any

import jax

from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Tree
from jaxbox._parts.part import Part, packed_form
from jaxbox._parts.steps import Matvec, QuadraticModel


def init(part: Part | None, params: Packed, layout: Layout) -> Any:
    if part is None:
        return ()
    packed = packed_form(part)
    return packed.init(params) if packed else part.init(layout.unpack(params))


def weights(
    part: Part, chi: Packed, state: Any, iteration: jax.Array, layout: Layout
) -> tuple[Packed, Any]:
    if packed := packed_form(part):
        return packed.update(chi, state, iteration)
    result, state = part.update(layout.unpack(chi), state, iteration)
    return layout.pack(result), state


def curvature(
    part: Part | None,
    grads: Packed,
    state: Any,
    params: Packed,
    layout: Layout,
    extra_args: dict[str, Any],
) -> tuple[Matvec | None, Any]:
    if part is None:
        return None, state
    if packed := packed_form(part):
        return packed.update(grads, state, params, **extra_args)
    matvec, state = part.update(layout.unpack(grads), state, layout.given(params), **extra_args)
    return lambda vector: layout.pack(matvec(layout.unpack(vector))), state


def step(part: Part, model: QuadraticModel, state: Any, layout: Layout) -> tuple[Packed, Any]:
    if packed := packed_form(part):
        return packed.update(model, state)

    def matvec(vector: Tree) -> Tree:
        return layout.unpack(model.matvec(layout.pack(vector)))

    grads, _, *others = model
    on_trees = QuadraticModel(layout.unpack(grads), matvec, *map(layout.unpack, others))
    result, state = part.update(on_trees, state)
    return layout.pack(result), state
