"""The objective's derivatives as the finish asks for them, in float64 if the function allows."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._box.bounds import Box
from jaxbox._core import tracing, widening
from jaxbox._core.packing import Packed, ravel
from jaxbox._core.types import Key
from jaxbox._finish.finish import Answer, Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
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
    return Oracle(*(widening.widened(f) if f and is_wide else f for f in functions)), is_wide


def oracle_of(objective: Any, x: Packed, box: Box, key: Key) -> tuple[Oracle, bool]:
    """Also whether it takes and gives float64."""
    plain = untraced(objective, box, key)
    if None in objective.functions.programs:
        return plain, False
    is_whole, curvature, jacobian = has_whole_hessian(objective.layout), None, None
    gradient, jaxpr = tracing.closure_converted(plain.gradient, x)
    if not (tracing.calls_out(jaxpr) or tracing.hides_curvature(jaxpr)):
        form, examples = (hessian, (x,)) if is_whole else (_product, (x, x))
        curvature = _traced(functools.partial(form, objective, key), *examples)
    if is_whole and objective.has_jacobian:
        jacobian = _traced(lambda x: objective.factor(x, box), x)
    return _widest(gradient, curvature, jacobian)


def whole_oracle(objective: Any, x: Packed, box: Box, by_hessian: bool) -> tuple[Oracle, bool]:
    """For standard errors: with the Hessian or else the Jacobian, at any size."""
    curvature = functools.partial(hessian, objective, None) if by_hessian else None
    jacobian = None if by_hessian else lambda x: objective.factor(x, box)
    plain = untraced(objective, box, None)._replace(curvature=curvature, jacobian=jacobian)
    if None in objective.functions.programs:
        return plain, False
    return _widest(*(f and tracing.closure_converted(f, x)[0] for f in plain))


def finish(objective: Any, start: Start, key: Key) -> Answer:
    oracle, is_wide = oracle_of(objective, start.x, start.box, key)
    work = functools.partial(finished, objective.layout, is_wide, objective.has_exact_values)
    return widening.in_float64(work, oracle, start) if is_wide else work(oracle, start)
