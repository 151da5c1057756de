"""The user's functions on packed vectors, and their derivatives as the finish asks for them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox._base import arrays, control, geometry, jacobians, tracing, trees, widening
from jaxbox._base.arrays import with_numpy_twin, xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import Layout, Packed, ravel
from jaxbox._base.tracing import calls_out, hessian_product, reads_last_input
from jaxbox._base.types import ExtraArg, Key, Scalar, Tree
from jaxbox._finish.finish import Conclusion, Start, finished, has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._finish.verdict import Kind
from jaxbox._functions.cache import Staged, by_jax, by_jax_twice
from jaxbox._functions.functions import Functions
from jaxbox._loop.run import Sample
from jaxbox._loop.trial import Evaluation


def _gradient(objective: "Objective", box: Box, key: Key, x: Packed) -> tuple[jax.Array, Packed]:
    value, gradient = objective.sure_gradient(x, box, key)
    if objective.has_exact_values and not objective.gradient_brings_value:
        value = objective.value(x, key)[0]
    return value, gradient


def _traced(function: Callable[..., Tree] | None, *examples: Tree) -> Any:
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
def oracle_of(
    objective: "Objective", x: Packed, box: Box, key: Key, wanted: Wanted
) -> tuple[Oracle, bool]:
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
    parts: Tree = gradient, curvature, _traced(plain.jacobian, x)
    is_wide = all(widening.is_possible(traced.func.jaxpr) for traced in parts if traced)
    gradient, curvature, jacobian = (widening.widened(f) if f and is_wide else f for f in parts)
    return Oracle(gradient, curvature, jacobian), is_wide


def _finish_by(objective: "Objective", start: Start, key: Key, is_whole: bool) -> Conclusion:
    wanted = Wanted(True, is_whole and objective.has_jacobian(start.x), is_whole)
    oracle, is_wide = oracle_of(objective, start.x, start.box, key, wanted)
    settings = objective.layout, is_whole, is_wide, objective.has_exact_values
    is_given = objective.functions.is_joint or not objective.gradient_brings_value
    work = functools.partial(finished, *settings, is_given=is_given)
    return widening.in_float64(work, oracle, start) if is_wide else work(oracle, start)


def _finish_of(objective: "Objective", start: Start, key: Key) -> Conclusion:
    """A fit of middling size forms its matrices, if their products prove dearer."""
    is_whole = has_whole_hessian(objective.layout)
    if is_whole or not objective.has_jacobian(start.x):
        return _finish_by(objective, start, key, is_whole)

    def anew(first: Conclusion) -> Conclusion:
        found = _finish_by(objective, start._replace(x=first.x), key, is_whole=True)
        return found._replace(cost=first.cost + found.cost)

    budget = xp.minimum(start.budget, objective.layout.size)
    first = _finish_by(objective, start._replace(budget=budget), key, is_whole=False)
    return control.when(first.kind != Kind.MINIMUM, anew, first)


GRADIENT, _VALUE, _METHOD, REPORT = range(4)
"""The purposes for which one step may need a random key."""


def fresh_key(key: Key, number: Scalar) -> Key:
    return None if key is None else jax.random.fold_in(key, number)


def key_for(key: Key, step: jax.Array, purpose: int) -> Key:
    """Keys depend on the step alone, so a resumed run draws what an unbroken one would."""
    return None if key is None else fresh_key(key, 4 * step + purpose)


def _fingerprint(x: Packed) -> jax.Array:
    def on_block(block: jax.Array) -> jax.Array:
        words = jax.lax.bitcast_convert_type(block, jnp.uint32)
        for _ in range(2):  # An integer hash, so that round numbers do not cancel in the sum.
            words = (words ^ (words >> 16)) * 0x45D9F3B
        return jnp.sum(words, dtype=jnp.uint32)

    return sum(map(on_block, jax.tree.leaves(jax.lax.stop_gradient(x))), jnp.uint32(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective(Staged):
    functions: Functions
    keyed: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of_functions(functions: Functions, x: Tree, key: Key = None) -> "Objective":
        return Objective(functions, Layout.of(x), key is not None)

    @property
    def has_value(self) -> bool:
        return self.functions.fun is not None

    @property
    def has_aux(self) -> bool:
        return self.functions.has_aux

    @property
    def gradient_brings_value(self) -> bool:
        return self.functions.grad_fn is None

    @property
    def has_exact_values(self) -> bool:
        return self.has_value and not self.noisy_value

    @property
    def is_bounded_below(self) -> bool:
        return False

    def has_jacobian(self, x: Packed) -> bool:
        """Whether it is a sum of squares whose Jacobian may be formed."""
        return False

    def _is_noisy(self, function: Any, outputs: slice) -> bool:
        if not self.keyed or function is None or (jaxpr := function.func.jaxpr) is None:
            return self.keyed and function is not None and function.func.takes_key
        used = np.zeros(len(jaxpr.outvars), bool)
        used[outputs] = True
        return reads_last_input(jaxpr, used.tolist())

    @property
    def noisy_value(self) -> bool:
        return self._is_noisy(self.functions.fun, slice(1))

    @property
    def noisy_gradient(self) -> bool:
        if self.gradient_brings_value and not self.functions.is_joint:
            return self.noisy_value
        last_outputs = slice(-len(self.layout.types), None)
        return self._is_noisy(self.functions.grad_fn or self.functions.fun, last_outputs)

    @property
    def may_hide_noise(self) -> bool:
        """Whether it runs code that JAX cannot see, and so may be noisy without a key."""
        return any(jaxpr is None or calls_out(jaxpr) for jaxpr in self.functions.programs)

    @by_jax
    def outputs(self, x: Packed, key: Key) -> tuple[Tree, Tree]:
        """What `fun` returns, and its `aux`."""
        return self.functions.fun(self.layout.given(x), key)[:2]

    def _value(self, x: Packed, key: Key) -> tuple[jax.Array, Tree]:
        if not self.has_value:
            return xp.full((), xp.nan, self.layout.dtype), None
        return self.outputs(x, key)

    def _value_without_a_compile(self, x: Packed, key: Key) -> tuple[jax.Array, Tree]:
        is_free = self.gradient_brings_value and not self.has_aux
        return (self.gradient(x, key)[0], None) if is_free else self._value(x, key)

    @with_numpy_twin(_value_without_a_compile)
    def value(self, x: Packed, key: Key) -> tuple[jax.Array, Tree]:
        return self._value(x, key)

    @by_jax
    def gradient(self, x: Packed, key: Key) -> tuple[jax.Array, Packed]:
        """The value, or NaN if that would cost extra; and the gradient."""
        params = self.layout.given(x)
        if self.functions.is_joint:
            value, _, grads = self.functions.fun(params, key)
        elif self.gradient_brings_value:
            value, pull = jax.vjp(lambda p: self.functions.fun(p, key)[0], params)
            (grads,) = pull(widening.one_like(value))
        else:
            value = xp.full((), xp.nan, self.layout.dtype)
            grads = self.functions.grad_fn(params, key)
        return value, self.layout.pack(grads)

    def sure_gradient(self, x: Packed, box: Box, key: Key) -> tuple[jax.Array, Packed]:
        """As `evaluate` finds it, which may succeed where `gradient` gives NaN."""
        return self.gradient(x, key)

    @by_jax_twice
    def product(self, x: Packed, direction: Packed, key: Key) -> Packed:
        """The Hessian times the direction."""
        return hessian_product(lambda x: self.gradient(x, key)[1], x)(direction)

    @by_jax_twice
    def hessian(self, x: Packed, key: Key) -> jax.Array:
        times = hessian_product(lambda x: self.gradient(widening.tied(x), key)[1], x)
        return jacobians.on_unit_vectors(lambda direction: ravel(times(direction)), x)

    def finish(self, start: Start, key: Key) -> Conclusion:
        return self.unless_saturated(_finish_of(self, start, key), start, key)

    @by_jax
    def _is_saturated(self, x: Packed, key: Key) -> Packed:
        gradient = lambda x: self.gradient(x, key)[1]
        is_hidden = lambda plain, lifted: (
            (jnp.abs(lifted - plain) > jnp.abs(plain)) & ((plain == 0) | (not self.has_value))
        )
        return jax.tree.map(is_hidden, gradient(x), tracing.unsaturated(gradient, x))

    def unless_saturated(self, found: Conclusion, start: Start, key: Key) -> Conclusion:
        """A variable that only an underflow has cut off from the value is on a plateau.

        Without values, so may be any marked variable whose slope an underflow has changed, or
        may have changed unseen.
        """
        programs: Tree = self.functions.programs
        if None in programs and not self.has_value:
            is_doubted = (found.kind == Kind.MINIMUM) & trees.some(found.marks)
            return found._replace(
                kind=control.first_that_holds(found.kind, (is_doubted, Kind.FLAT))
            )
        if None in programs or not any(map(tracing.can_saturate, programs)):
            return found
        is_still = lambda marked, x, origin: marked & ((x == origin) | (not self.has_value))
        unused = jax.tree.map(is_still, found.marks, found.x, start.origin)

        def judged(kind: jax.Array) -> jax.Array:
            hidden = jax.tree.map(xp.logical_and, unused, self._is_saturated(found.x, key))
            return control.first_that_holds(kind, (trees.some(hidden), Kind.FLAT))

        is_due = (found.kind == Kind.MINIMUM) & trees.some(unused)
        return found._replace(kind=control.when(is_due, judged, found.kind))

    def evaluate(self, x: Packed, box: Box, key: Key, step: jax.Array) -> Evaluation:
        """The evaluation at `x`. The method gets `grad_fn`, or values if it refuses that."""
        value, gradient = self.gradient(x, key_for(key, step, GRADIENT))
        value_fn, grad_fn = self._for_methods(box, key_for(key, step, _METHOD))

        def with_values() -> dict[str, ExtraArg]:
            if self.gradient_brings_value:
                return {"value": value, "value_fn": value_fn}
            return {"value": self.value(x, key_for(key, step, _VALUE))[0], "value_fn": value_fn}

        offers = [lambda: {"grad_fn": grad_fn}, with_values][: 1 + self.has_value]
        return Evaluation(x, gradient, value, self.gradient_brings_value, offers)

    def is_unchanged(self, before: Sample, now: Sample) -> jax.Array:
        """Whether two noise-free evaluations of one point agree, with ample room for rounding."""
        old, new = trees.finite_part((before.gradient, now.gradient))
        agree = trees.norm(optax.tree.sub(new, old)) <= trees.norm(new) / 2
        return agree & (abs(now.criticality - before.criticality) <= now.criticality / 2)

    def _for_methods(self, box: Box, key: Key) -> tuple[Callable[[Tree], Tree], ...]:
        """`value_fn` and `grad_fn` of trees, which a method may call anywhere, since they clip."""
        layout = self.layout

        def at(params: Tree) -> tuple[Packed, Key]:
            x = geometry.clip(trees.finite_part(layout.pack(params)), box)
            # A method may call from inside its own loop, where only `x` tells the calls apart.
            return x, None if key is None else fresh_key(key, _fingerprint(x))

        gradient = arrays.on_this_backend(lambda params: self.gradient(*at(params))[1])
        value_fn = arrays.on_this_backend(lambda params: self.value(*at(params))[0])
        grad_fn = lambda params: layout.given(gradient(params))
        if self._is_differentiable():
            return value_fn, grad_fn

        def with_slope(inputs: tuple[Tree], tangents: tuple[Tree]) -> tuple[jax.Array, jax.Array]:
            return value_fn(*inputs), directional(gradient(*inputs), layout.pack(*tangents))

        def with_gradient(params: Tree) -> jax.Array:
            differentiable = jax.custom_jvp(value_fn)
            differentiable.defjvp(with_slope)
            return differentiable(params)

        return with_gradient, grad_fn

    @with_numpy_twin(lambda self: False)
    def _is_differentiable(self) -> bool:
        """Whether a method may take the gradient of `value` by autodiff."""
        return self.gradient_brings_value and not self.functions.is_joint


def directional(gradient: Packed, tangent: Packed) -> jax.Array:
    """gᵀt, in a form that JAX can transpose."""
    products = trees.multiply(trees.finite_part(gradient), tangent)
    return sum(map(jnp.sum, jax.tree.leaves(products)), jnp.zeros((), trees.working_dtype(tangent)))
