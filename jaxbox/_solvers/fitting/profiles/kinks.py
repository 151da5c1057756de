"""Whether a traced function may have a kink in its parameters."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxbox._core.tracing import equations

_CHOICES = {"abs", "max", "min", "clamp", "lt", "le", "gt", "ge", "sign", "floor", "ceil", "sort"}
_SMOOTHING = {"exp", "log", "log1p", "sqrt"}


def _is_special(body: Jaxpr) -> bool:
    """One of JAX's smooth functions, such as `softplus`, whose choices only keep its digits."""
    is_jaxs = jax.__path__[0] in str(body.debug_info.func_filename)
    return is_jaxs and any(inner.primitive.name in _SMOOTHING for inner in equations(body))


def _chooses(jaxpr: Jaxpr, moving: set[Any]) -> bool:
    for equation in jaxpr.eqns:
        moves = [isinstance(v, Var) and v in moving for v in equation.invars]
        if not any(moves) or equation.primitive.name == "stop_gradient":
            continue
        if equation.primitive.name in _CHOICES:
            return True
        for body in itertools.filterfalse(_is_special, jaxprs_in_params(equation.params)):
            is_call = len(body.invars) == len(moves) and equation.primitive.name != "scan"
            reals = (v for v in body.invars if jnp.issubdtype(v.aval.dtype, jnp.inexact))  # type: ignore[attr-defined]
            inner = (v for v, move in zip(body.invars, moves, strict=False) if move)
            if _chooses(body, set(inner if is_call else reals)):
                return True
        moving |= {v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact)}  # type: ignore[attr-defined]
    return False


def may_have_kinks(jaxpr: Jaxpr | None, count: int) -> bool:
    """It has none if it makes no choice by its last `count` inputs."""
    return jaxpr is None or _chooses(jaxpr, set(jaxpr.invars[-count:]))
