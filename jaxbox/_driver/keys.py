"""Which functions get a random key, and fresh keys for them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxbox._core.types import Key


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter] | None:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None


def has_fixed_key(function: Any, args: tuple[Any, ...]) -> bool:
    """Whether the user has given its `key` already, by `partial` or among `args`."""
    inner = inspect.unwrap(function, stop=lambda f: isinstance(f, functools.partial))
    if isinstance(inner, functools.partial) and "key" in inner.keywords:
        return True
    parameters = (_parameters(function) or {}).values()
    filled = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD][: 1 + len(args)]
    return "key" in filled


def takes_key(function: Callable[..., Any] | None, args: tuple[Any, ...]) -> bool:
    if function is None or has_fixed_key(function, args):
        return False
    parameters = _parameters(function)
    is_key = lambda p: p.name == "key" or p.kind is p.VAR_KEYWORD
    return parameters is None or any(map(is_key, parameters.values()))


def needs_key(function: Callable[..., Any] | None, args: tuple[Any, ...]) -> bool:
    """Whether it takes a key, and has none as a default."""
    if function is None or not takes_key(function, args):
        return False
    default = getattr((_parameters(function) or {}).get("key"), "default", None)
    return default is None or default is inspect.Parameter.empty


def fresh_key(key: Key, number: Any) -> Key:
    return None if key is None else jax.random.fold_in(key, number)
