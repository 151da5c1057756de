"""Tools that look at a function's trace, and that steer its derivatives."""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import (
    Jaxpr,
    JaxprEqn,
    Primitive,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
    primitives,
)
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from jaxbox._base import internals, trees
from jaxbox._base.arrays import with_numpy_twin
from jaxbox._base.types import Constant, Tree


class Replay:
    """A traced function. It takes its constants first, and then the original inputs."""

    def __init__(self, jaxpr: Jaxpr, structure: PyTreeDef) -> None:
        self.jaxpr, self.structure = jaxpr, structure

    def __call__(self, constants: list[Constant], *inputs: Tree) -> Tree:
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.structure, outputs)


def closure_converted(
    function: Callable[..., Tree], *examples: Tree
) -> tuple[jax.tree_util.Partial, Jaxpr]:
    """Traces `function` once, into a pytree whose leaves are the arrays it closes over."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    # Without its constants, which may be tracers that must not outlive their trace.
    jaxpr, constants = internals.converted(closed)
    return jax.tree_util.Partial(Replay(jaxpr, jax.tree.structure(output)), constants), jaxpr


def reads_last_input(jaxpr: Jaxpr, outputs: list[bool]) -> bool:
    """Whether it bears on the marked `outputs`, and is not merely handed to a nested call."""
    return dce_jaxpr(jaxpr, outputs)[1][-1]


Rewrite = Callable[[JaxprEqn, list[Tree]], list[Tree]]
"""(equation, operands) -> results"""


def rewritten(rewrite: Rewrite, function: Callable[..., Tree], *inputs: Tree) -> Tree:
    """`function(*inputs)`, with `rewrite` for each equation. It sees inside `jit`, but no loop."""

    def evaluated(jaxpr: Jaxpr, constants: list[Constant], operands: list[Tree]) -> list[Tree]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))
        read = lambda atom: known[atom] if isinstance(atom, Var) else atom.val
        for equation in jaxpr.eqns:
            given, body = list(map(read, equation.invars)), internals.jitted_body(equation)
            results = (
                evaluated(*internals.opened(body), given) if body else rewrite(equation, given)
            )
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    closed, output = jax.make_jaxpr(function, return_shape=True)(*inputs)
    leaves = evaluated(*internals.opened(closed), jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(output), leaves)


def without_nans(function: Callable[..., Tree], *inputs: Tree) -> Tree:
    """`function(*inputs)`, with each product or quotient that is NaN taken for zero.

    In a pullback, an output whose cotangent is zero then cannot spoil the others by 0 · NaN.
    """

    def rewrite(equation: JaxprEqn, operands: list[Tree]) -> list[Tree]:
        results = internals.bound(equation, operands, equation.params)
        if equation.primitive.name not in ("mul", "div", "dot_general"):
            return results
        return [jnp.where(jnp.isnan(r), jnp.zeros_like(r), r) for r in results]

    return rewritten(rewrite, function, *inputs)


_LIMITS = {"tanh": 1, "erf": 1, "exp": 0, "exp2": 0, "erfc": 0, "logistic": 0}
"""The size of the result at which each primitive has lost its argument."""
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}


def can_saturate(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _LIMITS for equation in equations(jaxpr))


def unsaturated(function: Callable[..., Tree], *inputs: Tree) -> Tree:
    """`function(*inputs)`, where each such primitive is kept off its limit."""

    def lifted(body: Tree) -> Tree:
        if not can_saturate(internals.opened(body)[0]):
            return body
        return jax.make_jaxpr(functools.partial(unsaturated, jaxpr_as_fun(body)))(*body.in_avals)

    def rewrite(equation: JaxprEqn, operands: list[Tree]) -> list[Tree]:
        name, params = equation.primitive.name, equation.params
        if name in _BODIES:
            params = params | {_BODIES[name]: jax.tree.map(lifted, params[_BODIES[name]])}
        results = internals.bound(equation, operands, params)
        if name not in _LIMITS or jnp.iscomplexobj(results[0]):
            return results
        size = jnp.abs(results[0])
        is_lost = jnp.abs(size - _LIMITS[name]) < jnp.finfo(size.dtype).tiny ** 0.25
        is_lost |= (size == 1) & (name == "logistic")
        return [jnp.where(is_lost, 0.25 + 0.4 * results[0], results[0])]

    return rewritten(rewrite, function, *inputs)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those of nested calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def operations(jaxpr: Jaxpr) -> float:
    """About how many it takes to run: infinitely many if it has a `while_loop` or calls out."""

    def of_equation(equation: JaxprEqn) -> float:
        if equation.primitive is primitives.while_p or internals.calls_out(equation):
            return math.inf
        if inner := list(jaxprs_in_params(equation.params)):
            return equation.params.get("length", 1) * sum(map(operations, inner))
        sizes = [
            math.prod(getattr(v.aval, "shape", ())) for v in (*equation.invars, *equation.outvars)
        ]
        is_product = equation.primitive in (
            primitives.dot_general_p,
            primitives.conv_general_dilated_p,
        )
        return math.prod(sizes) ** 0.5 if is_product else max(sizes, default=0)

    return sum(map(of_equation, jaxpr.eqns))


def calls_out(jaxpr: Jaxpr) -> bool:
    """Whether a result may come from code that JAX cannot see."""
    return any(map(internals.calls_out, equations(jaxpr)))


_KEEP_A_PEAK = ("max", "select_n", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type")


def hides_curvature(jaxpr: Jaxpr) -> bool:
    """Whether an output rests on a `stop_gradient`, past which no second derivative is right.

    That of a maximum is harmless: `logsumexp` and `softmax` subtract one, and it cancels.
    """
    peaks: set[Var] = set()
    variables = lambda atoms: {atom for atom in atoms if isinstance(atom, Var)}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "reduce_max" or (name in _KEEP_A_PEAK and variables(equation.invars) & peaks):
            peaks.update(equation.outvars)
    needed = variables(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(equation.outvars):
            continue
        needed |= (operands := variables(equation.invars))
        is_stopped = equation.primitive.name == "stop_gradient" and not operands <= peaks
        if is_stopped or any(map(hides_curvature, jaxprs_in_params(equation.params))):
            return True
    return False


def can_trace(derivative: Callable[..., Tree], *examples: Tree) -> bool:
    """Whether JAX can take a derivative that a user's function may forbid."""
    try:
        jaxpr, _ = internals.opened(jax.make_jaxpr(derivative)(*examples))
    except Exception:  # Each library refuses in its own way.
        return False
    return can_compile(jaxpr)


def can_compile(jaxpr: Jaxpr) -> bool:
    """Forward mode through a `custom_vjp` is traced, and fails only when it is compiled."""
    return not any(e.primitive is primitives.custom_lin_p for e in equations(jaxpr))


def pulled_back(function: Callable[..., Tree], *inputs: Tree) -> Tree:
    """Some reverse-mode derivative, to see whether there is one."""
    values, pull = jax.vjp(function, *inputs)
    return pull(values)


def hessian_product(grad_fn: Callable[[Tree], Tree], params: Tree) -> Callable[[Tree], Tree]:
    """v ↦ Hv by `jax.jvp`, or by `jax.vjp` where a `custom_vjp` rule forbids forward mode."""
    gradient, jaxpr = closure_converted(lambda x: trees.cast_like(grad_fn(x), x), params)
    reverse_only = any(e.primitive is primitives.custom_vjp_call_p for e in equations(jaxpr))

    def product(vector: Tree) -> Tree:
        tangent = trees.cast_like(vector, params)
        if reverse_only:
            (result,) = jax.vjp(gradient, params)[1](tangent)
        else:
            result = jax.jvp(gradient, (params,), (tangent,))[1]
        return trees.cast_like(result, vector)

    return product


@jax.custom_jvp
def change_of(value: jax.Array) -> jax.Array:
    """Zero, with all the derivatives of `value`. Unless one is taken, `value` is not computed."""
    return jnp.zeros_like(value)


change_of.defjvps(lambda tangent, _, value: tangent)


@with_numpy_twin(lambda value, stand_in: value)
def with_change_of(value: jax.Array, stand_in: Callable[[], jax.Array]) -> jax.Array:
    """`value`, with the derivatives of `stand_in()` added to its own."""
    return value + change_of(stand_in())


_refused = Primitive("jaxbox_refused")


def _unchanged(tangent: jax.Array, *, complaint: str) -> jax.Array:
    return tangent


def _transposed(cotangent: jax.Array, _: object, *, complaint: str) -> list[None]:
    if type(cotangent) is ad.Zero:
        return [None]
    raise TypeError(complaint)


_refused.def_impl(_unchanged)
_refused.def_abstract_eval(lambda tangent, **_: tangent)
ad.defjvp(_refused, lambda tangent, _, **params: _refused.bind(tangent, **params))
ad.primitive_transposes[_refused] = _transposed
batching.defvectorized(_refused)
mlir.register_lowering(_refused, mlir.lower_fun(_unchanged, multiple_results=False))


def refused(tangent: jax.Array, complaint: str) -> jax.Array:
    """`tangent` in forward mode, and an error if reverse mode reaches it.

    A rule gives tangents for all of its outputs, before it can know which of them are used.
    """
    return _refused.bind(tangent, complaint=complaint)
