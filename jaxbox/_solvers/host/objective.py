"""The objective as a loop on NumPy sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import arrays
from jaxbox._core.packing import Packed
from jaxbox._core.types import Key
from jaxbox._driver import oracles
from jaxbox._driver.objective import GRADIENT, Objective, key_for
from jaxbox._driver.trial import Evaluation
from jaxbox._finish.finish import Conclusion, Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._solvers.constrained.objective import with_constraints


class Traits(NamedTuple):
    """`Objective`'s properties, which it would read from the traced functions."""

    has_value: bool = True
    has_aux: bool = False
    gradient_brings_value: bool = True
    noisy_value: bool = False
    noisy_gradient: bool = False
    may_hide_noise: bool = True


class Source(Protocol):
    """The user's functions, from packed NumPy vectors to NumPy's numbers."""

    traits: Traits

    def value(self, x: Packed, key: Key) -> tuple[Any, Any]: ...

    def gradient(self, x: Packed, key: Key) -> tuple[Any, Packed]: ...

    def oracle(self, x: Packed, box: Box, key: Key) -> tuple[Oracle, bool] | None:
        """As `oracles.oracle_of` gives, or None if JAX cannot see the functions."""
        return None

    def has_shown_noise(self, value: Any) -> bool:
        return False


@dataclasses.dataclass(frozen=True)
class OnHost(Objective):
    source: Source
    linearised: Callable[[Packed], tuple[Any, ...]] | None = None
    """The constraints' part of an `Iterate`."""

    has_value = property(lambda self: self.source.traits.has_value)
    has_aux = property(lambda self: self.source.traits.has_aux)
    gradient_brings_value = property(lambda self: self.source.traits.gradient_brings_value)
    noisy_value = property(lambda self: self.source.traits.noisy_value)
    noisy_gradient = property(lambda self: self.source.traits.noisy_gradient)
    may_hide_noise = property(lambda self: self.source.traits.may_hide_noise)

    def value(self, x: Packed, key: Key) -> tuple[Any, Any]:
        if not self.has_value:
            return self.layout.dtype.type(np.nan), None
        with arrays.off_numpy():
            return self.source.value(x, key)

    def gradient(self, x: Packed, key: Key) -> tuple[Any, Packed]:
        with arrays.off_numpy():
            return self.source.gradient(x, key)

    def evaluate(self, x: Packed, box: Box, key: Key, step: Any) -> Evaluation:
        value, gradient = self.gradient(x, key_for(key, step, GRADIENT))
        with arrays.off_numpy():
            rest = self.linearised(x) if self.linearised else None
            is_noisy = rest is None and self.source.has_shown_noise(value)
        if rest is not None:
            return with_constraints(x, gradient, value, *rest)
        offers = [lambda: {"value": value}]
        return Evaluation(x, gradient, value, self.gradient_brings_value, offers, is_noisy=is_noisy)

    def finish(self, start: Start, key: Key) -> Conclusion:
        with arrays.off_numpy():
            seen = self.source.oracle(start.x, start.box, key)
        oracle, is_wide = seen or (oracles.untraced(self, start.box, key), False)
        is_whole = has_whole_hessian(self.layout)
        return finished(self.layout, is_whole, is_wide, self.has_exact_values, oracle, start)
