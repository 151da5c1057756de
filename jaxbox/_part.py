"""The shape of a weight rule, a curvature and a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbox._tree import Tree


class Part(NamedTuple):
    """A pair of pure functions, with `init(params) -> state` and one of:

    - weights: `update(chi, state, iteration) -> (weights, state)`
    - curvature: `update(grads, state, params, **extra_args) -> (matvec, state)`
    - step: `update(model, state) -> (step, state)`
    """

    init: Callable[[Tree], Any]
    update: Callable[..., tuple[Any, Any]]


def no_state(params: Tree) -> tuple[()]:
    return ()


def check_part(name: str, part: Any, example: str) -> None:
    if not (hasattr(part, "init") and hasattr(part, "update")):
        raise TypeError(
            f"`{name}` must be a part with `init` and `update`, such as `jaxbox.{example}`, "
            f"but got {part!r}."
        )
