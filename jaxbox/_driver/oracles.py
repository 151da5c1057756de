"""The objective's derivatives as the finish asks for them, in float64 if the function allows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box.bounds import Box
from jaxbox._core import control, tracing, widening
from jaxbox._core.packing import Packed, ravel
from jaxbox._core.types import Key
from jaxbox._finish.finish import Conclusion, Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._finish.verdict import Kind
from jaxbox._linalg import jacobians


def _gradient(objective: Any, box: Box, key: Key, x: Packed) -> tuple[jax.Array, Packed]:
    value, gradient = objective.sure_gradient(x, box, key)
    if objective.has_exact_values and not objective.gradient_brings_value:
        value = objective.value(x, key)[0]
    return value, gradient


def _product(objective: Any, key: Key, x: Packed, direction: Packed) -> Packed:
    return tracing.hessian_product(lambda x: objective.gradient(x, key)[1], x)(direction)


def hessian(objective: Any, key: Key, x: Packed) -> jax.Array:
    times = tracing.hessian_product(lambda x: objective.gradient(widening.tied(x), key)[1], x)
    return jacobians.on_unit_vectors(lambda direction: ravel(times(direction)), x)


def _traced(function: Callable[..., Any], *examples: Any) -> Any:
    """The function as a pytree; or None, if JAX cannot take its derivatives."""
    try:
        traced, jaxpr = tracing.closure_converted(function, *examples)
    except Exception:  # Each library refuses in its own way.
        return None
    return traced if tracing.can_compile(jaxpr) else None


def untraced(objective: Any, box: Box, key: Key) -> Oracle:
    return Oracle(functools.partial(_gradient, objective, box, key), None, None)


def _widest(*functions: Any) -> tuple[Oracle, bool]:
    is_wide = all(widening.is_possible(traced.func.jaxpr) for traced in functions if traced)
    gradient, curvature, jacobian = (widening.widened(f) if f and is_wide else f for f in functions)
    return Oracle(gradient, curvature, jacobian), is_wide


def oracle_of(objective: Any, x: Packed, box: Box, key: Key, is_whole: bool) -> tuple[Oracle, bool]:
    """Also whether it takes and gives float64."""
    plain = untraced(objective, box, key)
    if None in objective.functions.programs:
        return plain, False
    curvature, jacobian = None, None
    gradient, jaxpr = tracing.closure_converted(plain.gradient, x)
    if not (tracing.calls_out(jaxpr) or tracing.hides_curvature(jaxpr)):
        form, examples = (hessian, (x,)) if is_whole else (_product, (x, x))
        curvature = _traced(functools.partial(form, objective, key), *examples)
    if is_whole and objective.has_jacobian(x):
        jacobian = _traced(lambda x: objective.factor(x, box), x)
    return _widest(gradient, curvature, jacobian)


def whole_oracle(objective: Any, x: Packed, box: Box, by_hessian: bool) -> tuple[Oracle, bool]:
    """For standard errors: with the Hessian or else the Jacobian, at any size."""
    curvature = functools.partial(hessian, objective, None) if by_hessian else None
    jacobian = None if by_hessian else lambda x: objective.factor(x, box)
    plain = untraced(objective, box, None)._replace(curvature=curvature, jacobian=jacobian)
    if None in objective.functions.programs:
        return plain, False
    return _widest(*(f and tracing.closure_converted(f, x)[0] for f in plain[:3]))


def _finish(objective: Any, start: Start, key: Key, is_whole: bool) -> Conclusion:
    oracle, is_wide = oracle_of(objective, start.x, start.box, key, is_whole)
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

    budget = jnp.minimum(start.budget, objective.layout.size)
    first = _finish(objective, start._replace(budget=budget), key, is_whole=False)
    return control.when(first.kind != Kind.MINIMUM, anew, first)
