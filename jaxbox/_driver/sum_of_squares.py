"""An objective that is a loss on residuals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import Box
from jaxbox._core import tracing, trees, widening
from jaxbox._core.packing import Layout, Packed, unravel
from jaxbox._core.types import Key, Tree
from jaxbox._driver import values
from jaxbox._driver.objective import Objective
from jaxbox._driver.run import Sample
from jaxbox._driver.trial import Evaluation
from jaxbox._linalg import factors, jacobians
from jaxbox._linalg.jacobians import Modes
from jaxbox._methods.gauss_newton.losses import Loss
from jaxbox._methods.gauss_newton.model import Residuals

# The Jacobian is formed for so few variables that it is no worse than linear in the residuals,
# and for more while it is small. From 256 on, a leaf may be sharded.
_ALWAYS_DENSE, _NEVER_DENSE, _MOST_ENTRIES = 16, 256, 2**24
# Up to here the method may form it, if it is not split, once products prove dearer.
_MOST_FORMED = 2048
_OVERHEAD_EACH, _OVERHEAD = 10, 2000
"""The operations that conjugate gradients add to a product: for each variable, and in all."""


def packed_residuals(residuals: Tree, dtype: Any) -> Packed:
    flat = jax.tree.map(lambda leaf: leaf[None] if leaf.ndim == 0 else leaf, residuals)
    return Layout.of(flat).pack(flat, dtype)


def _is_small(size: int, residuals: Packed) -> bool:
    entries = size * trees.size(residuals)
    return size <= _ALWAYS_DENSE or (size < _NEVER_DENSE and entries <= _MOST_ENTRIES)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares(Objective):
    modes: Modes = dataclasses.field(metadata={"static": True})
    is_dense: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, objective: Objective, x: Packed) -> "SumOfSquares":
        """Finds the modes of autodiff that the residuals allow, and whether to form J."""
        functions, layout = objective.functions, objective.layout
        residuals = cls(functions, layout, False, Modes(False, False, False), False).residuals
        modes, size = jacobians.modes_of(residuals, x), trees.size(x)
        if functions.programs == [None]:  # It may need numbers, and so refuse any trace.
            modes = modes if modes.reverse else Modes(True, True, False)
            return cls(functions, layout, False, modes, _is_small(size, residuals(x)))
        if not (modes.forward or modes.reverse):
            raise TypeError(
                "JAX cannot differentiate `residuals`. Give any callback in it a `jax.custom_jvp`."
            )
        is_small = _is_small(size, jax.eval_shape(lambda x: residuals(x), x))
        return cls(functions, layout, False, modes, is_small or not modes.reverse)

    is_bounded_below = True

    def has_jacobian(self, x: Packed) -> bool:
        if self.is_dense:
            return self.layout.size < _NEVER_DENSE
        return self.layout.size >= _NEVER_DENSE and self._forming_cost(x) is not None

    @property
    def loss(self) -> Loss:
        assert self.functions.loss is not None
        return self.functions.loss

    def residuals(self, x: Packed) -> Packed:
        return packed_residuals(super().value(x, None)[0], self.layout.dtype)

    def value(self, x: Packed, key: Key) -> tuple[jax.Array, Any]:
        residuals, aux = super().value(x, key)
        return self.loss.value(packed_residuals(residuals, self.layout.dtype)), aux

    def gradient(self, x: Packed, key: Key) -> tuple[jax.Array, Packed]:
        if not self.modes.reverse:
            return self._by_jacobian(x, *jacobians.by_autodiff(self.residuals, x, self.modes))
        return jax.value_and_grad(lambda x: self.value(x, key)[0])(x)

    def _by_jacobian(self, x: Packed, residuals: Packed, columns: Packed) -> tuple[Any, Packed]:
        gradient = unravel(trees.project(columns, self.loss.slopes(residuals)), x)
        return self.loss.value(residuals), gradient

    def _forming_cost(self, x: Packed) -> float | None:
        """One product for each column, and (m + 2n) n² operations for the factors."""
        (program,), size = self.functions.programs, trees.size(x)
        if program is None or size > _MOST_FORMED or self.layout.may_be_split:
            return None
        shapes = jax.eval_shape(lambda x: self.residuals(x), x)
        count = trees.size(shapes)
        if size * count > _MOST_ENTRIES or len(jax.tree.leaves(shapes)) > 1:
            return None
        product = tracing.operations(program) + _OVERHEAD_EACH * size + _OVERHEAD
        return size + (count + 2 * size) * size**2 / product

    def _formed(self, x: Packed, box: Box) -> tuple[Packed, Packed]:
        return jacobians.dense(lambda x: self.residuals(widening.tied(x)), x, self.modes, box)

    def sure_gradient(self, x: Packed, box: Box, key: Key) -> tuple[jax.Array, Packed]:
        return (
            self._by_jacobian(x, *self._formed(x, box)) if self.is_dense else self.gradient(x, key)
        )

    def weighted(self, residuals: Packed, columns: Packed) -> Packed:
        """As in SciPy, a robust loss weights J by its own curvature."""
        if not self.loss.is_robust:
            return columns
        weights = self.loss.weights(residuals, float(jnp.finfo(self.layout.dtype).eps))
        return jax.tree.map(lambda c, w: c * w[None], columns, weights)

    def factor(self, x: Packed, box: Box) -> jax.Array:
        """The R of J = QR."""
        columns, peaks = jacobians.normalised(self.weighted(*self._formed(x, box)))
        padded = jax.tree.map(lambda c: jnp.concatenate([c, jnp.zeros_like(c[:1])]), columns)
        return factors.orthogonalised(padded)[1][:-1, :-1] * peaks[None]

    def evaluate(self, x: Packed, box: Box, key: Key, step: jax.Array) -> Evaluation:
        formed = jacobians.dense(self.residuals, x, self.modes, box) if self.is_dense else None
        value, gradient = self._by_jacobian(x, *formed) if formed else self.gradient(x, key)
        known = Residuals(self.residuals, self.modes, self.loss, value, *formed or (None, None))
        known = known._replace(forming_cost=None if formed else self._forming_cost(x))
        return Evaluation(x, gradient, value, extra_args=[lambda: {"residuals": known}])

    def is_unchanged(self, before: Sample, now: Sample) -> jax.Array:
        """The value must agree too, since the method's state holds the old residuals."""
        return super().is_unchanged(before, now) & values.are_equal(before.objective, now.objective)
