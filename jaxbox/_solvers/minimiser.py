"""The solver behind `minimize`: any method that takes gradients, and then Newton's finish."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from jaxbox._box.bounds import Box, SharedBox
from jaxbox._compile import forms
from jaxbox._compile.forms import Form
from jaxbox._core import arrays, meshes, trees
from jaxbox._core.types import Key, Tree
from jaxbox._driver import derivatives
from jaxbox._driver.objective import Objective
from jaxbox._driver.reports.result import Result
from jaxbox._driver.solve import usual_ending
from jaxbox._driver.stepper import with_extra_args
from jaxbox._methods.astr1b import astr1b
from jaxbox._methods.own_bounds import joined_box
from jaxbox._methods.quasi_newton.method import quasi_newton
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

    def _plain_settings(self) -> Any:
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

    def _one_step(self, box: SharedBox, x: Tree) -> Any:
        """All that the method computes in a solve, on a stand-in for the objective."""
        x, method = trees.strongly_typed(x), self._transformation(box.open())
        first = method.init(x)
        state = jax.lax.optimization_barrier(first)  # As in a loop, its numbers are unknown.
        extra_args = (
            lambda: {"grad_fn": jax.grad(_stand_in)},
            lambda: {"value": _stand_in(x), "grad": x, "value_fn": _stand_in},
        )
        step = with_extra_args(functools.partial(method.update, x, state, x), extra_args)
        return first, joined_box(method, x, box.open()), step


def _stand_in(params: Tree) -> Any:
    dtype = trees.working_dtype(params)
    return sum(jnp.sum(jnp.sin(leaf), dtype=dtype) for leaf in jax.tree.leaves(params))
