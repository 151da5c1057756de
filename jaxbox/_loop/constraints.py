"""An objective that comes with constraints, and the derivatives of its solution.

With its multipliers that is a stationary point of the Lagrangian f − λᵀ(c − limit), where the
multipliers of inactive constraints are fixed at zero. So the rule for a box applies to (x, λ).
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from jaxbox._base import jacobians, trees, widening
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.jacobians import Modes
from jaxbox._base.packing import Packed, ravel
from jaxbox._base.tracing import can_trace, hessian_product
from jaxbox._base.types import Key, Tree
from jaxbox._finish.active_set import (
    Clues,
    Judgement,
    finished_in_charts,
    has_whole_hessian,
    is_square,
)
from jaxbox._finish.finish import Start
from jaxbox._functions import constraint
from jaxbox._functions.cache import Staged, by_jax, by_jax_twice
from jaxbox._functions.constraint import OutputForm
from jaxbox._functions.functions import Functions
from jaxbox._loop.derivatives import Outputs, Trust, differentiable
from jaxbox._loop.objective import Objective, Wanted, oracle_of
from jaxbox._loop.result import Result
from jaxbox._loop.sum_of_squares import SumOfSquares
from jaxbox._loop.trial import Evaluation
from jaxbox._methods.sqp.iterate import Iterate

MOST_ENTRIES, MOST_WORK = 10**7, 10**9
"""Limits on the Jacobian. A step's work is its entries times its shorter side."""
_LEAST_FOR_HESSIANS = 32
"""With fewer variables, BFGS learns the curvature for less than the Hessians would cost."""


def is_small(count: int, size: int) -> bool:
    """Whether the Jacobian may be formed."""
    return count * size <= min(MOST_ENTRIES, MOST_WORK / min(count, size))


def check_size(count: int, size: int) -> None:
    if not count:
        raise ValueError("`constraints` return no numbers. Leave them out.")
    if not is_small(count, size):
        raise ValueError(
            f"{count:,} `constraints` on {size:,} variables are too many, since their Jacobian is "
            "dense here. The most is 1,000 by 1,000, 10,000 by 316, or 10 million entries. Give "
            "limits on single variables as bounds, pass an Optax `method`, or use a sparse solver "
            "such as Ipopt."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints(Staged):
    """All the constraints, as one function of packed vectors."""

    outputs: OutputForm = dataclasses.field(metadata={"static": True})
    modes: Modes = dataclasses.field(metadata={"static": True})
    key: Key = None

    @classmethod
    def of(cls, objective: Objective, x: Packed, key: Key = None) -> "Constraints":
        """Chooses the cheaper mode of autodiff among those that the functions allow."""
        functions, layout = objective.functions.constraints, objective.layout

        def found() -> tuple[OutputForm, Modes]:
            outputs = lambda x: constraint.evaluated(functions, layout.given(x), key)[0]
            return OutputForm.of(jax.eval_shape(outputs, x)), jacobians.modes_of(outputs, x)

        form, modes = objective.known("constraints", found)
        if not (modes.forward or modes.reverse):
            raise TypeError(
                "JAX cannot differentiate `constraints`. Give any callback in them a "
                "`jax.custom_jvp`, or use `jaxbox.scipy_method`."
            )
        is_wide = modes.reverse and form.size < layout.size
        modes = modes._replace(forward=modes.forward and not is_wide)
        return cls(Functions(None, None, False, False, None, functions), layout, form, modes, key)

    @by_jax
    def at(self, x: Packed) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The outputs, and their lower and upper limits."""
        params = self.layout.given(x)
        outputs, low, high = constraint.evaluated(self.functions.constraints, params, self.key)
        return ravel(outputs), low, high

    def _tied(self, x: Packed) -> jax.Array:
        """The outputs, with derivatives that are widened even where they are constant."""
        outputs = self.at(widening.tied(x))[0]
        return outputs * widening.one_like(outputs)

    def weighted_gradient(self, x: Packed, weights: jax.Array) -> Packed:
        weighted = lambda x: xp.sum(weights * self._tied(x))
        return (jax.grad if self.modes.reverse else jax.jacfwd)(weighted)(x)

    @by_jax_twice
    def hessian(self, x: Packed, weights: jax.Array) -> jax.Array:
        times = hessian_product(lambda x: self.weighted_gradient(x, weights), x)
        return jacobians.on_unit_vectors(lambda direction: ravel(times(direction)), x)

    @by_jax
    def by_autodiff(self, x: Packed) -> tuple[jax.Array, ...]:
        return *jacobians.by_autodiff(self._tied, x, self.modes), *self.at(x)[1:]

    def linearised(self, x: Packed, box: Box) -> tuple[jax.Array, ...]:
        """The last four fields of an `Iterate`."""
        outputs, columns, *limits = self.by_autodiff(x)
        columns = jacobians.repaired(outputs, columns, lambda x: self.by_autodiff(x)[0], x, box)
        return outputs, columns.T, *limits


def with_constraints(
    x: Packed, gradient: Packed, value: jax.Array, *linearised: Tree
) -> Evaluation:
    point = Iterate(ravel(x), value, ravel(gradient), *linearised)
    return Evaluation(x, gradient, value, extra_args=[lambda: {"new": point}], constraints=point)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedObjective(Objective):
    constraints: Constraints
    squares: tuple[Modes, int] | None = dataclasses.field(metadata={"static": True})
    """The last fields of a `SumOfSquares`, if it is one."""

    gradient_brings_value = True

    @classmethod
    def of(cls, objective: Objective, x: Packed) -> "ConstrainedObjective":
        squares = SumOfSquares.of(objective, x) if objective.functions.loss else None
        constraints = Constraints.of(objective, x)
        check_size(constraints.outputs.size, objective.layout.size)
        fields = objective.functions, objective.layout, False, constraints
        return cls(*fields, (squares.modes, squares.count) if squares else None)

    @property
    def _plain(self) -> Objective:
        fields = self.functions, self.layout, self.keyed
        if self.squares:
            return SumOfSquares(*fields, *self.squares, is_wide=self.is_wide)
        return Objective(*fields, is_wide=self.is_wide)

    def value(self, x: Packed, key: Key) -> tuple[jax.Array, Tree]:
        return self._plain.value(x, key)

    def gradient(self, x: Packed, key: Key) -> tuple[jax.Array, Packed]:
        """With the value, which the merit function needs even where it costs extra."""
        plain = self._plain
        value, gradient = plain.gradient(x, key)
        return value if plain.gradient_brings_value else plain.value(x, key)[0], gradient

    def evaluate(self, x: Packed, box: Box, key: Key, step: jax.Array) -> Evaluation:
        value, gradient = self.gradient(x, key)
        return with_constraints(x, gradient, value, *self.constraints.linearised(x, box))

    def sure_gradient(self, x: Packed, box: Box, key: Key) -> tuple[jax.Array, Tree]:
        """With the whole `Iterate` in place of the gradient."""
        constraints = dataclasses.replace(self.constraints, is_wide=self.is_wide)
        value, gradient = self.gradient(x, key)
        return value, Iterate(ravel(x), value, ravel(gradient), *constraints.linearised(x, box))

    def _times(self, x: Packed, weights: jax.Array) -> Callable[[Packed], Packed]:
        def gradient(x: Packed) -> Packed:
            own = self._plain.gradient(widening.tied(x), None)[1]
            return trees.axpy(weights[0], own, self.constraints.weighted_gradient(x, weights[1:]))

        return hessian_product(gradient, x)

    @by_jax_twice
    def product(self, x: Packed, direction: Packed, weights: jax.Array, key: Key) -> Packed:  # type: ignore[override]
        """With the Hessian of the weighted sum of the objective and the outputs."""
        return self._times(x, weights)(direction)

    @by_jax_twice
    def hessian(self, x: Packed, weights: jax.Array, key: Key) -> jax.Array:  # type: ignore[override]
        times = self._times(x, weights)
        return jacobians.on_unit_vectors(lambda direction: ravel(times(direction)), x)

    def of_lagrangian(self, x: Packed, multipliers: jax.Array) -> jax.Array:
        return self.hessian(x, xp.concatenate([xp.ones_like(multipliers[:1]), -multipliers]), None)

    def pays_for_hessians(self, x: Packed, box: Box) -> bool:
        """Whether JAX gives them, and each costs little beside the Jacobian and the subproblem."""
        count = self.constraints.outputs.size
        if self.layout.size < _LEAST_FOR_HESSIANS or not is_square(self.layout, count):
            return False
        wanted = Wanted(True, False, weights=count + 1)
        return oracle_of(self, x, box, None, wanted)[0].curvature is not None

    def finish(self, start: Start, clues: Clues) -> Judgement:  # type: ignore[override]
        count = len(clues.multipliers)
        wanted = Wanted(True, False, has_whole_hessian(self.layout, count), weights=count + 1)
        oracle, is_wide = oracle_of(self, start.x, start.box, None, wanted)
        work, inputs = (
            functools.partial(finished_in_charts, self.layout, 0, is_wide),
            (oracle, start, clues),
        )
        found = widening.in_float64(work, *inputs) if is_wide else work(*inputs)
        return found._replace(conclusion=self.unless_saturated(found.conclusion, start, None))


Pair = tuple[Packed, jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """As much of an `Objective` as `differentiable` uses."""

    objective: ConstrainedObjective
    sides: jax.Array

    has_value = has_aux = True

    def _penalty(self, pair: Pair) -> jax.Array:
        outputs, low, high = self.objective.constraints.at(pair[0])
        limits = jnp.where(self.sides > 0, high, jnp.where(self.sides < 0, low, outputs))
        return jnp.sum(pair[1] * (limits - outputs))

    def gradient(self, pair: Pair, key: Key) -> tuple[None, Pair]:
        own = self.objective.gradient(pair[0], key)[1], jnp.zeros_like(pair[1])
        if self.objective.constraints.modes.reverse:
            return None, optax.tree.add(own, jax.grad(self._penalty)(pair))
        return None, optax.tree.add(own, jax.jacfwd(self._penalty)(pair))

    def value(self, pair: Pair, key: Key) -> tuple[jax.Array, Tree]:
        """Its `aux` holds the objective's gradient too, which so gets a derivative."""
        value, aux = self.objective.value(pair[0], key)
        gradient_at = lambda x: self.objective.gradient(x, key)[1]
        is_smooth = can_trace(lambda x: jax.jvp(gradient_at, (x,), (x,)), pair[0])
        gradient = gradient_at(pair[0]) if is_smooth else optax.tree.scale(jnp.nan, pair[0])
        return value + self._penalty(pair), (aux, gradient)


def with_derivatives(result: Result, objective: ConstrainedObjective, box: Box, key: Key) -> Result:
    standing = result._standing
    assert standing is not None
    multipliers, sides = ravel(standing.multipliers), ravel(standing.sides)
    outputs, low, high = objective.constraints.at(result.x)
    # An inequality with no multiplier does not hold the solution, even if it is met exactly.
    sides = trees.masked((multipliers != 0) | (low == high), sides)
    sides = jnp.where(ravel(standing.is_violated), jnp.where(outputs > high, 1, -1), sides)
    reach = jnp.where(sides != 0, jnp.inf, jnp.zeros_like(multipliers))
    slopes = standing.lagrangian_gradient, jnp.zeros_like(multipliers)
    (x, multipliers), value, _, (aux, gradient) = differentiable(
        Outputs((result.x, multipliers), result.value, slopes, (result.aux, result.grad)),
        Lagrangian(objective, sides),
        Box((box.lower, -reach), (box.upper, reach)),
        key,
        Trust.unexamined(result, slopes),
    )
    standing = standing._replace(multipliers=objective.constraints.outputs.tree(multipliers))
    return result.replace(x=x, value=value, grad=gradient, aux=aux, _standing=standing)
