"""Frozen dataclasses that are pytrees, and that every serializer keeps whole."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax

_flax: Any = None
with contextlib.suppress(ImportError):
    from flax import serialization as _flax


class Plain:
    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _as_dict(record: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(record))
    return {name: _flax.to_state_dict(getattr(record, name)) for name in names}


def _from_dict(like: Any, saved: Mapping[str, Any]) -> Any:
    """A field that an earlier release did not save is None."""
    restored = lambda name: _flax.from_state_dict(getattr(like, name), saved[name], name)
    names = (field.name for field in dataclasses.fields(like))
    return type(like)(**{name: restored(name) if name in saved else None for name in names})


def registered(kind: Any) -> Any:
    """With JAX, and with Flax, whose serializer knows no pytrees."""
    if _flax is not None:
        _flax.register_serialization_state(kind, _as_dict, _from_dict)
    return jax.tree_util.register_dataclass(kind)
