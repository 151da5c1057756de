"""Named tuples that have gained fields, although programs unpack them."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax


class Extended:
    """Its `_extras` are leaves of the pytree, but not items of the tuple. They default to None."""

    _extras: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        for name in cls._extras:
            setattr(cls, name, None)
        jax.tree_util.register_pytree_with_keys_class(cls)

    def _with(self, **extras: Any) -> Self:
        vars(self).update(extras)
        return self

    def _replace(self, **changes: Any) -> Self:
        return super()._replace(**changes)._with(**vars(self))  # type: ignore[misc]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = (*self._fields, *self._extras)  # type: ignore[attr-defined]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Self:
        count = len(children) - len(cls._extras)
        return cls(*children[:count])._with(**dict(zip(cls._extras, children[count:], strict=True)))
