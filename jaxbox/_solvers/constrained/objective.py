"""An objective that comes with constraints."""

import dataclasses
from typing import Any

import jax

from jaxbox._box.bounds import Box
from jaxbox._compile.staging import Staged, by_jax
from jaxbox._core import trees
from jaxbox._core.packing import Packed, ravel
from jaxbox._core.types import Key
from jaxbox._driver.functions import Functions
from jaxbox._driver.objective import Objective
from jaxbox._driver.trial import Evaluation
from jaxbox._linalg import jacobians
from jaxbox._linalg.jacobians import Modes
from jaxbox._solvers.constrained import constraint
from jaxbox._solvers.constrained.constraint import OutputForm
from jaxbox._solvers.constrained.iterate import Iterate

MOST_ENTRIES, MOST_OF_THE_FEWER = 20_000_000, 2000
"""The limits on the Jacobian: on its entries, and on its shorter side."""


def check_size(count: int, size: int) -> None:
    if not count:
        raise ValueError("`constraints` return no numbers. Leave them out.")
    if count * size > MOST_ENTRIES or min(count, size) > MOST_OF_THE_FEWER:
        raise ValueError(
            f"{count:,} `constraints` on {size:,} variables are too many. Their Jacobian is dense "
            f"here, and may have {MOST_ENTRIES:,} entries, and {MOST_OF_THE_FEWER:,} on its "
            "shorter side. Give limits on single variables as bounds, or use a sparse solver such "
            "as Ipopt."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints(Staged):
    """All the constraints, as one function of packed vectors."""

    outputs: OutputForm = dataclasses.field(metadata={"static": True})
    modes: Modes = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, objective: Objective, x: Packed) -> "Constraints":
        """Chooses the cheaper mode of autodiff among those that the functions allow."""
        functions, layout = objective.functions.constraints, objective.layout

        def found() -> tuple[OutputForm, Modes]:
            shapes = jax.eval_shape(
                lambda x: constraint.evaluated(functions, layout.given(x))[0], x
            )
            check_size(trees.size(shapes), layout.size)
            outputs = lambda x: constraint.evaluated(functions, layout.given(x))[0]
            return OutputForm.of(shapes), jacobians.modes_of(outputs, x)

        form, modes = objective.known("constraints", found)
        if not (modes.forward or modes.reverse):
            raise TypeError(
                "JAX cannot differentiate `constraints`. Give any callback in them a "
                "`jax.custom_jvp`, or use `jaxbox.scipy_method`."
            )
        is_wide = modes.reverse and form.size < layout.size
        modes = modes._replace(forward=modes.forward and not is_wide)
        return cls(Functions(None, None, False, False, None, functions), layout, form, modes)

    def at(self, x: Packed) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The outputs, and their lower and upper limits."""
        outputs, low, high = constraint.evaluated(self.functions.constraints, self.layout.given(x))
        return ravel(outputs), low, high

    @by_jax
    def _by_autodiff(self, x: Packed) -> tuple[jax.Array, ...]:
        return *jacobians.by_autodiff(lambda x: self.at(x)[0], x, self.modes), *self.at(x)[1:]

    def linearised(self, x: Packed, box: Box) -> tuple[jax.Array, ...]:
        """The last four fields of an `Iterate`."""
        outputs, columns, *limits = self._by_autodiff(x)
        columns = jacobians.repaired(outputs, columns, lambda x: self._by_autodiff(x)[0], x, box)
        return outputs, columns.T, *limits


def with_constraints(x: Packed, gradient: Packed, value: jax.Array, *linearised: Any) -> Evaluation:
    point = Iterate(ravel(x), value, ravel(gradient), *linearised)
    return Evaluation(x, gradient, value, extra_args=[lambda: {"new": point}], constraints=point)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedObjective(Objective):
    constraints: Constraints

    gradient_brings_value = True

    @property
    def _plain(self) -> Objective:
        return Objective(self.functions, self.layout, self.keyed)

    def value(self, x: Packed, key: Key) -> tuple[jax.Array, Any]:
        return self._plain.value(x, key)

    def gradient(self, x: Packed, key: Key) -> tuple[jax.Array, Packed]:
        """With the value, which the merit function needs even where it costs extra."""
        plain = self._plain
        value, gradient = plain.gradient(x, key)
        return value if plain.gradient_brings_value else plain.value(x, key)[0], gradient

    def evaluate(self, x: Packed, box: Box, key: Key, step: jax.Array) -> Evaluation:
        value, gradient = self.gradient(x, key)
        return with_constraints(x, gradient, value, *self.constraints.linearised(x, box))
