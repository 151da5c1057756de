"""Each `Solver`: a method, joined to the objective and the stopping rule that it needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jaxbox._base import arrays, geometry, meshes, trees
from jaxbox._base.bounds import Box, SharedBox
from jaxbox._base.packing import Layout, Packed, ravel, unravel
from jaxbox._base.types import Key, Scalar, Tree
from jaxbox._functions import forms
from jaxbox._functions.constraint import OutputForm
from jaxbox._functions.forms import Form
from jaxbox._loop import derivatives
from jaxbox._loop.constraints import ConstrainedObjective, Constraints, with_derivatives
from jaxbox._loop.objective import Objective
from jaxbox._loop.result import Result
from jaxbox._loop.run import Setting
from jaxbox._loop.solve import usual_ending
from jaxbox._loop.stepper import with_first_offer
from jaxbox._loop.stopping.constrained import SqpHandover
from jaxbox._loop.stopping.ending import Ending, Pace
from jaxbox._loop.stopping.training import Training
from jaxbox._loop.sum_of_squares import SumOfSquares
from jaxbox._loop.training import TrainingObjective
from jaxbox._methods.astr1b.method import astr1b
from jaxbox._methods.constrained.method import constrained
from jaxbox._methods.levenberg_marquardt.method import levenberg_marquardt
from jaxbox._methods.protocol import Point, Rule, bounded_method, joined_box
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._methods.sqp import method
from jaxbox._methods.sqp.iterate import Accuracy, Iterate
from jaxbox._methods.sqp.method import SqpState
from jaxbox._methods.trinf import trinf

Method: TypeAlias = (
    Callable[[Any, Any], optax.GradientTransformation] | optax.GradientTransformation
)


class Minimiser(NamedTuple):
    method: Any

    @property
    def is_built_in(self) -> bool:
        return self._plain_settings() is not None

    @property
    def runs_on_numpy(self) -> bool:
        return (
            self.is_built_in and getattr(self.method, "keywords", {}).get("learning_rate") != "auto"
        )

    def form(self, box: SharedBox, x0: Tree) -> Form:
        """jaxbox's own methods are known by their settings, and any other by a traced step."""
        if (settings := self._plain_settings()) is not None:
            return Form(settings)
        try:
            with meshes.context_of(x0):
                closed, output = jax.make_jaxpr(self._one_step, return_shape=True)(box, x0)
        except Exception:  # The solve meets the same error, or needs what only it can give.
            return Form(object(), has_arrays=True)
        form = forms.form_of(closed)
        return form._replace(key=(form.key, jax.tree.structure(output)))

    def parts(self, objective: Objective, x0: Tree, box: Box) -> tuple[Objective, Any, Box]:
        method = self._transformation(box)
        return objective, method, box if self._plain_settings() else joined_box(method, x0, box)

    @property
    def ending(self) -> Any:
        return usual_ending

    def with_derivatives(self, result: Result, objective: Objective, box: Box, key: Key) -> Result:
        return derivatives.in_a_box(result, objective, box, key)

    def _plain_settings(self) -> object:
        """The method and its settings, if it is jaxbox's own, has no bounds and holds no arrays."""
        is_partial = type(self.method) is functools.partial and not self.method.args
        base, given = (self.method.func, self.method.keywords) if is_partial else (self.method, {})
        is_own = any(base is own for own in (quasi_newton, astr1b, trinf))
        is_plain = is_own and all(type(value) in (int, float, str) for value in given.values())
        return (base, repr(given)) if is_plain else None

    def _transformation(self, box: Box) -> optax.GradientTransformationExtraArgs:
        try:
            with arrays.off_numpy():
                made = self.method(*box) if callable(self.method) else self.method
        except TypeError as error:
            error.add_note("`method` is called as `method(lower, upper)`.")
            raise
        if isinstance(made, optax.MultiSteps):
            made = optax.GradientTransformationExtraArgs(made.init, made.update)
        if not isinstance(made, optax.GradientTransformation):
            raise TypeError(
                "`method` must be a callable `(lower, upper) -> transformation`, such as `jaxbox."
                f"astr1b`, or a ready one, such as `optax.adam(0.1)`, but got {self.method!r}."
            )
        return optax.with_extra_args_support(made)

    def _one_step(self, box: SharedBox, x: Tree) -> Tree:
        """All that the method computes in a solve, on a stand-in for the objective."""
        x, method = trees.strongly_typed(x), self._transformation(box.open())
        first = method.init(x)
        state = jax.lax.optimization_barrier(first)  # As in a loop, its numbers are unknown.
        extra_args = (
            lambda: {"grad_fn": jax.grad(_stand_in)},
            lambda: {"value": _stand_in(x), "grad": x, "value_fn": _stand_in},
        )
        step = with_first_offer(functools.partial(method.update, x, state, x), extra_args)
        return first, joined_box(method, x, box.open()), step


def _stand_in(params: Tree) -> Scalar:
    dtype = trees.working_dtype(params)
    return sum(jnp.sum(jnp.sin(leaf), dtype=dtype) for leaf in jax.tree.leaves(params))


class LeastSquares:
    """The solver: Levenberg-Marquardt steps, and then Newton's finish."""

    is_built_in = runs_on_numpy = True
    ending = staticmethod(usual_ending)
    with_derivatives = staticmethod(derivatives.in_a_box)

    def form(self, box: SharedBox, x0: Tree) -> Form:
        return Form(LeastSquares)

    def parts(self, objective: Objective, x0: Tree, box: Box) -> tuple[Objective, Any, Box]:
        squares = SumOfSquares.of(objective, objective.layout.pack(x0))
        return squares, levenberg_marquardt(*box, is_dense=squares.is_dense), box


class Sqp(NamedTuple):
    outputs: OutputForm | None = None
    """Given if the objective evaluates the constraints itself, as for `scipy_method`."""
    gradient_error: float = 0
    """The relative error of derivatives that are finite differences."""

    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def runs_on_numpy(self) -> bool:
        return True

    def form(self, box: SharedBox, x0: Tree) -> Form:
        return Form((Sqp, *self))

    def _accuracy(self, layout: Layout) -> Accuracy:
        eps, error = layout.coarsest_eps, self.gradient_error
        return Accuracy(eps, max(eps, error), max(layout.precision, 30 * error))

    def _outputs(self, objective: Any) -> OutputForm:
        return self.outputs or objective.constraints.outputs

    def parts(self, objective: Objective, x0: Tree, box: Box) -> tuple[Objective, Any, Box]:
        layout = objective.layout
        exact: Any = None
        if self.outputs is None:
            x = layout.pack(x0)
            objective = ConstrainedObjective.of(objective, x)
            if objective.pays_for_hessians(x, box.packed(layout)):
                exact = objective.of_lagrangian
        count, accuracy = self._outputs(objective).size, self._accuracy(layout)

        def propose(point: Point, state: SqpState, new: Iterate) -> tuple[Packed, Tree]:
            given = None if point.hints.scale is None else ravel(point.hints.scale)
            on_flat = lambda x, weights: exact(unravel(x, point.params), weights)
            flat = point.box.flat(point.params)
            state = method.advanced(state, new, flat, given, accuracy, on_flat if exact else None)
            return unravel(state.proposal.x - new.x, point.params), state

        rule = Rule(lambda x, *_: SqpState.at(ravel(x), count), propose)
        return objective, bounded_method(*box, rule), box

    def ending(
        self, setting: Setting, pace: Pace, objective: Objective, tol: jax.Array | None
    ) -> Ending:
        return SqpHandover(
            setting, pace, objective, self._outputs(objective), self._accuracy(setting.layout), tol
        )

    def with_derivatives(self, result: Result, objective: Any, box: Box, key: Key) -> Result:
        return with_derivatives(result, objective, box, key)


class Trainer(NamedTuple):
    """`constrained` around the user's method."""

    inner: Minimiser
    key_type: jax.ShapeDtypeStruct | None

    @property
    def is_built_in(self) -> bool:
        return False

    @property
    def runs_on_numpy(self) -> bool:
        return False

    def form(self, box: SharedBox, x0: Tree) -> Form:
        form = self.inner.form(box, x0)
        return form._replace(key=(Trainer, form.key))

    def parts(self, objective: Objective, x0: Tree, box: Box) -> tuple[Objective, Any, Box]:
        _, method, box = self.inner.parts(objective, x0, box)
        x, key = objective.layout.pack(x0), jax.tree.map(jnp.zeros_like, self.key_type)
        constraints = Constraints.of(objective, x, key)
        fields = objective.functions, objective.layout, objective.keyed, constraints, None
        limits = constraints.at(geometry.clip(x, box.packed(objective.layout)))[1:]
        return TrainingObjective(*fields), constrained(method, *limits), box

    def ending(self, setting: Setting, pace: Pace, objective: Any, tol: jax.Array | None) -> Ending:
        return Training(setting, pace, objective, tol)

    def with_derivatives(self, result: Result, objective: Any, box: Box, key: Key) -> Result:
        objective = dataclasses.replace(objective, constraints=objective.drawn(key))
        return with_derivatives(result, objective, box, key)
