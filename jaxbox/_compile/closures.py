"""A user's function and its `args`, as a program and a list of all the data that it reads."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._compile import digits, mistakes, program, rounding
from jaxbox._core import arrays, meshes, modes
from jaxbox._core.checks import is_foreign_array, warn


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _is_column(leaf: Any) -> bool:
    """Whether it is another library's array. A Ref looks like one, but must not be copied."""
    return not isinstance(leaf, jax.Ref) and is_foreign_array(leaf)


def _is_plain(node: Any) -> bool:
    return isinstance(node, tuple | list | dict)


def _which_are_data(args: tuple[Any, ...]) -> list[bool]:
    """A flag for each leaf. Python's numbers inside an object are settings, as in Equinox."""
    flags = []
    for node in jax.tree.leaves(
        args, is_leaf=lambda node: node is not None and not _is_plain(node)
    ):
        is_setting = lambda leaf, node=node: leaf is not node and type(leaf) in (int, float)
        flags += [_is_data(leaf) and not is_setting(leaf) for leaf in jax.tree.leaves(node)]
    return flags


class Untraced:
    """Stands in for a `Program` under `jax.disable_jit`, where the function sees numbers."""

    jaxpr, takes_key = None, True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._checks = function, modes.number_checks()

    def __call__(self, *inputs: Any) -> Any:
        with modes.checking_numbers(*self._checks):
            return self._function(*inputs)


def _converted(
    name: str,
    call: Callable[..., Any],
    function: Callable[..., Any],
    args: tuple[Any, ...],
    *inputs: Any,
) -> jax.tree_util.Partial:
    leaves, structure = jax.tree.flatten(args)
    pairs = list(zip(leaves, _which_are_data(args), strict=True))
    data = [leaf for leaf, is_data in pairs if is_data]
    rest = [None if is_data else leaf for leaf, is_data in pairs]

    def of_data(data: list[Any], *inputs: Any) -> Any:
        supply = iter(data)
        merged = [next(supply) if leaf is None else leaf for leaf in rest]
        return call(function, jax.tree.unflatten(structure, merged), *inputs)

    with meshes.context_of((data, inputs)):
        trace = functools.partial(digits.traced, name) if modes.is_float64_ours() else program.trace
        traced, constants = trace(of_data, [function, *rest], data, *inputs)
    for complaint in rounding.spoilt(function, args, data, constants):
        warn(complaint)
    return jax.tree_util.Partial(traced, [*constants, *data])


def converted(
    name: str,
    call: Callable[..., Any],
    function: Callable[..., Any],
    args: tuple[Any, ...],
    *inputs: Any,
) -> jax.tree_util.Partial:
    """`call(function, args, *inputs)` as a function of inputs like these, and a pytree of its data.

    The arrays and numbers among the leaves of `args` are traced, and the rest are left as they are.
    `name` is the user's for `function`.
    """
    if modes.is_eager():
        return jax.tree_util.Partial(Untraced(functools.partial(call, function, args)))
    with mistakes.explained(name), arrays.off_numpy():
        try:
            return _converted(name, call, function, args, *inputs)
        except (TypeError, ValueError):
            # Only now, since a function that can take a pandas column may use its own methods.
            if not any(map(_is_column, jax.tree.leaves(args))):
                raise
        plain = jax.tree.map(lambda x: np.asarray(x) if _is_column(x) else x, args)
        return _converted(name, call, function, plain, *inputs)
