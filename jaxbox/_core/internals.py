"""All that jaxbox assumes of JAX beyond its public API. `test_internals.py` fails when it moves."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
from jax.extend.core import Jaxpr, JaxprEqn, Var, get_opaque_trace_state, primitives

# Until JAX 0.12 a jaxpr with constants was a wrapper of another type.
_WRAPPER: Any = (
    getattr(jax.extend.core, "ClosedJaxpr", None) if not hasattr(Jaxpr, "consts") else ()
)
_CALLS_OUT = ("pure_callback", "io_callback", "ffi_call")
_RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, (Jaxpr, _WRAPPER))


def opened(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr, whose `constvars` stand for these constants."""
    jaxpr = closed.jaxpr if isinstance(closed, _WRAPPER) else closed
    return jaxpr, list(getattr(closed, "consts", ()))


def rebuilt(
    source: Jaxpr, inputs: Sequence[Var], equations: Sequence[JaxprEqn], outputs: Sequence[Any]
) -> Jaxpr:
    """A jaxpr without constants, with the effects of `source`."""
    info = source.debug_info.with_unknown_names()
    return Jaxpr([], inputs, outputs, equations, source.effects, info, source.is_high)


def converted(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr whose first inputs are the constants, and their values."""
    jaxpr, constants = opened(closed)
    return rebuilt(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars), constants


def jitted_body(equation: JaxprEqn) -> Any:
    """The closed jaxpr of a `jax.jit`, or None for any other equation."""
    return equation.params["jaxpr"] if equation.primitive is primitives.jit_p else None


def asks_for_shardings(jit: JaxprEqn) -> bool:
    shardings = (*jit.params["in_shardings"], *jit.params["out_shardings"])
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def body_under_rule(equation: JaxprEqn) -> Any:
    """The closed jaxpr of a `custom_jvp` or `custom_vjp`, or None for any other equation."""
    return equation.params["call_jaxpr"] if equation.primitive in _RULES else None


def settings_of(equation: JaxprEqn) -> dict[str, Any]:
    """Its parameters, less the Python function that `lax.reduce` keeps beside its jaxpr."""
    is_reduce = equation.primitive is jax.lax.reduce_p
    return {k: v for k, v in equation.params.items() if not (is_reduce and k == "computation")}


def calls_out(equation: JaxprEqn) -> bool:
    """Whether its result comes from code that JAX cannot see."""
    return equation.primitive.name in _CALLS_OUT


def callback_of(equation: JaxprEqn) -> tuple[Callable[..., Any], Sequence[Any]] | None:
    """The Python function that it calls, and what JAX's new wrapper of that holds besides."""
    if (wrapper := equation.params.get("callback")) is None:
        return None
    if hasattr(wrapper, "callback_func"):
        return wrapper.callback_func, [wrapper.in_tree]
    if equation.primitive.name == "debug_callback":
        # JAX wraps it in a new closure at each trace. Any other closure is compiled anew.
        held = inspect.getclosurevars(wrapper).nonlocals
        if held.keys() == {"callback", "in_tree", "static_args"}:
            return held["callback"], [held["in_tree"], *held["static_args"].items()]
    return wrapper, []


def names_an_axis(jaxpr: Jaxpr) -> bool:
    return any("Axis" in type(effect).__name__ for effect in jaxpr.effects)


def is_at_top_level() -> bool:
    """Whether no `jit`, `vmap` or `grad` is under way."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, and not yet run."""
    return not is_at_top_level() and isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)
