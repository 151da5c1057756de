"""The objective's derivatives as the finish asks for them, in float64 if the function allows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import control, tracing, widening
from jaxbox._core.arrays import with_numpy_twin, xp
from jaxbox._core.packing import Packed
from jaxbox._core.types import Key
from jaxbox._finish.finish import Conclusion, Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._finish.verdict import Kind


def _gradient(objective: Any, box: Box, key: Key, x: Packed) -> tuple[jax.Array, Packed]:
    value, gradient = objective.sure_gradient(x, box, key)
    if objective.has_exact_values and not objective.gradient_brings_value:
        value = objective.value(x, key)[0]
    return value, gradient


def _traced(function: Callable[..., Any] | None, *examples: Any) -> Any:
    """The function as a pytree; or None, if JAX cannot take its derivatives."""
    if function is None:
        return None
    try:
        traced, jaxpr = tracing.closure_converted(function, *examples)
    except Exception:  # Each library refuses in its own way.
        return None
    return traced if tracing.can_compile(jaxpr) else None


class Wanted(NamedTuple):
    curvature: bool
    jacobian: bool
    is_whole: bool = True
    insists: bool = False
    """Whether to take JAX's curvature even of a function that may hide some."""
    weights: int = 0
    """The length of a further argument of the curvature, if it has one."""


def _untraced(objective: Any, box: Box, key: Key, wanted: Wanted) -> Oracle:
    curvature = objective.hessian if wanted.is_whole else objective.product
    return Oracle(
        functools.partial(_gradient, objective, box, key),
        (lambda *vectors: curvature(*vectors, key)) if wanted.curvature else None,
        (lambda x: objective.factor(x, box)) if wanted.jacobian else None,
    )


def _oracle_on_numpy(objective: Any, x: Packed, box: Box, key: Key, wanted: Wanted) -> Any:
    """The objective's own methods, each of which is compiled when it is first called."""

    def abilities() -> tuple[bool, bool, bool]:
        oracle, is_wide = oracle_of(objective, x, box, key, wanted._replace(jacobian=False))
        has_narrow = any(map(widening.has_narrow, objective.functions.programs))
        return oracle.curvature is not None, is_wide, has_narrow or objective.layout.dtype != float

    if None in objective.functions.programs:
        return _untraced(objective, box, key, wanted._replace(curvature=False)), False
    has_curvature, is_wide, is_narrow = objective.known(
        repr(wanted._replace(jacobian=False)), abilities
    )
    objective = dataclasses.replace(objective, is_wide=is_wide and is_narrow)
    return _untraced(objective, box, key, wanted._replace(curvature=has_curvature)), is_wide


@with_numpy_twin(_oracle_on_numpy)
def oracle_of(objective: Any, x: Packed, box: Box, key: Key, wanted: Wanted) -> tuple[Oracle, bool]:
    """Also whether it takes and gives float64."""
    if None in objective.functions.programs:
        wanted = wanted if wanted.insists else Wanted(False, False)
        return _untraced(objective, box, key, wanted), False
    plain = _untraced(objective, box, key, wanted)
    gradient, jaxpr = tracing.closure_converted(plain.gradient, x)
    is_sound = wanted.insists or not (tracing.calls_out(jaxpr) or tracing.hides_curvature(jaxpr))
    weights = [np.zeros(wanted.weights, objective.layout.dtype)] * bool(wanted.weights)
    examples = *[x] * (2 - wanted.is_whole), *weights
    curvature = _traced(plain.curvature if is_sound else None, *examples)
    parts: Any = gradient, curvature, _traced(plain.jacobian, x)
    is_wide = all(widening.is_possible(traced.func.jaxpr) for traced in parts if traced)
    gradient, curvature, jacobian = (widening.widened(f) if f and is_wide else f for f in parts)
    return Oracle(gradient, curvature, jacobian), is_wide


def _finish(objective: Any, start: Start, key: Key, is_whole: bool) -> Conclusion:
    wanted = Wanted(True, is_whole and objective.has_jacobian(start.x), is_whole)
    oracle, is_wide = oracle_of(objective, start.x, start.box, key, wanted)
    settings = objective.layout, is_whole, is_wide, objective.has_exact_values
    work = functools.partial(finished, *settings)
    return widening.in_float64(work, oracle, start) if is_wide else work(oracle, start)


def finish(objective: Any, start: Start, key: Key) -> Conclusion:
    """A fit of middling size forms its matrices, if their products prove dearer."""
    is_whole = has_whole_hessian(objective.layout)
    if is_whole or not objective.has_jacobian(start.x):
        return _finish(objective, start, key, is_whole)

    def anew(first: Conclusion) -> Conclusion:
        found = _finish(objective, start._replace(x=first.x), key, is_whole=True)
        return found._replace(cost=first.cost + found.cost)

    budget = xp.minimum(start.budget, objective.layout.size)
    first = _finish(objective, start._replace(budget=budget), key, is_whole=False)
    return control.when(first.kind != Kind.MINIMUM, anew, first)
