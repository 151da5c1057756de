"""The shape of a weight rule, a curvature and a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbox._core.types import Tree

Convert = Callable[[Any, Callable[[Tree], Tree]], Any]
"""(state, change) -> state, with `change` applied to the fields that users see as trees."""


class Part(NamedTuple):
    """A pair of pure functions, with `init(params) -> state` and one of:

    - weights: `update(chi, state, iteration) -> (weights, state)`
    - curvature: `update(grads, state, params, **extra_args) -> (matvec, state)`
    - step: `update(model, state) -> (step, state)`
    """

    init: Callable[[Tree], Any]
    update: Callable[..., tuple[Any, Any]]


def unchanged(state: Any, change: Callable[[Tree], Tree]) -> Any:
    return state


class PackablePart(Part):
    """One of jaxbox's own, which can be given packed vectors. Any other part is given trees."""

    packed: Part | None = None
    convert: Convert


def packable(on_trees: Part, packed: Part | None = None, convert: Convert = unchanged) -> Part:
    part = PackablePart(*on_trees)
    part.packed, part.convert = packed or on_trees, convert
    return part


def packed_form(part: Part | None) -> Part | None:
    return part.packed if isinstance(part, PackablePart) else None


def convert_state(part: Any, state: Any, change: Callable[[Tree], Tree]) -> Any:
    return part.convert(state, change) if packed_form(part) else state


def no_state(params: Tree) -> tuple[()]:
    return ()


def check_part(name: str, part: Any, example: str) -> None:
    if not (hasattr(part, "init") and hasattr(part, "update")):
        raise TypeError(
            f"`{name}` must be a part with `init` and `update`, such as `jaxbox.{example}`, "
            f"but got {part!r}."
        )
