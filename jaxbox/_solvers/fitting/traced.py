"""Traced functions without their data, which a fit holds as arrays."""

import hashlib
import pickle
import re
from typing import Any, Self

import jax
import numpy as np

from jaxbox._core import internals
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions, UserFunctions
from jaxbox._solvers.fitting import columns, portable

_LOST = UserFunctions("nll", portable.lost_function, ())


def _digest(programs: list[Any]) -> str:
    """It tells whether a function that was traced anew reads its data as it did before."""
    return hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(programs)).encode()).hexdigest()


def data_of(functions: Functions) -> list[Any]:
    return list(map(columns.copied, jax.tree.leaves(functions)))


class Recipe:
    """So a batch of fits keeps each one's data, even those that a function closed over.

    Two are equal if they compute the same, so that such fits can be stacked.
    """

    names: tuple[str, ...] = ()
    _program: Any = None

    def __init__(self, given: UserFunctions, functions: Functions, dtype: Any) -> None:
        self._structure: Any = jax.tree.structure(functions)
        self._dtype, self._program = dtype, functions.programs
        self._form = None if None in functions.programs else functions.form(0).key
        # Under a transformation it would keep traced values beyond their time.
        self._given: Any = _LOST
        if internals.is_at_top_level():
            self._given = given._replace(args=jax.tree.map(columns.copied, given.args))

    def functions(self, data: list[Any], x: Tree, dtype: np.dtype) -> Functions:
        if self._structure is not None and dtype == self._dtype:
            return jax.tree.unflatten(self._structure, data)
        # Format 4 held them as a pickle of their own.
        given = pickle.loads(self._given) if isinstance(self._given, bytes) else self._given
        anew = given.traced(x)
        is_same = _digest(anew.programs) == self._program
        return jax.tree.unflatten(jax.tree.structure(anew), data) if is_same else anew

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Recipe) or self._form is None:
            return self is other
        return (self.names, self._form) == (other.names, other._form)

    def __getstate__(self) -> dict[str, Any]:
        program = _digest(self._program) if isinstance(self._program, list) else self._program
        given = portable.portable(self._given, _LOST)
        return dict(vars(self), _structure=None, _form=None, _given=given, _program=program)

    def __deepcopy__(self, _: Any) -> Self:
        return self
