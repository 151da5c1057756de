"""Functions of the parameters as further parameters, which equalities tie to them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._compile import closures
from jaxbox._core.packing import ravel
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions, UserFunctions
from jaxbox._solvers.constrained import constraint

Pair = tuple[Tree, jax.Array]


def _outputs(pair: Pair, functions: Functions) -> Any:
    output, aux, *gradient = functions.fun(pair[0], None)
    output = (output, aux) if functions.has_aux else output
    return (output, (*gradient, 0 * pair[1])) if gradient else output


def _gradient(pair: Pair, functions: Functions) -> Pair:
    return functions.grad_fn(pair[0], None), 0 * pair[1]


def _limited(_: Any, args: tuple[Functions, Any], pair: Pair) -> tuple[jax.Array, ...]:
    (functions, quantities), (x, values) = args, pair
    tie = ravel(quantities(x)).astype(values.dtype) - values, *[jnp.zeros_like(values)] * 2
    if functions.constraints is None:
        return tie
    own = constraint.evaluated(functions.constraints, x)
    return tuple(jnp.append(ravel(old), new) for old, new in zip(own, tie, strict=True))


def extended(functions: Functions, quantities: Any, pair: Pair) -> Functions:
    """Of a pair of the parameters and the values of the traced `quantities`."""
    limited = functools.partial(
        closures.converted, "of", _limited, _limited, (functions, quantities)
    )
    settings = (
        functions.has_aux,
        functions.loss,
        functions.grad_fn and _gradient,
        functions.is_joint,
    )
    return UserFunctions("of", _outputs, (functions,), *settings, limited).traced(pair)
