"""The transformation: the constraints' pull joins the gradient before the optimiser sees it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox._base import jacobians, trees
from jaxbox._base.bounds import is_scalar, resolve
from jaxbox._base.packing import ravel
from jaxbox._base.tracing import without_nans
from jaxbox._base.types import Bound, ExtraArg, Scalar, Tree
from jaxbox._methods.constrained.control import ConstrainedState, Control, Sizes
from jaxbox._methods.constrained.running import RATE, Running, rate_after, root_mean_square
from jaxbox._methods.protocol import checked_params, find_verdict, library_code

_SLOWEST = 1e-3
"""A variable counts as free if its step is this share of the usual."""
_FAINT = 3
"""A violation under so many √ε of its terms is never infeasible."""


def _direction(params: Tree, steps: Tree, least: jax.Array, iteration: jax.Array) -> Tree:
    """Random signs r, for which the mean of (Jr)² is ‖J‖², row by row (Hutchinson).

    Every other time they leave out the variables whose steps are below the `least`.
    """
    leaves, structure = jax.tree.flatten(params)
    seeds = (iteration * len(leaves) + place for place in range(len(leaves)))

    def on_leaf(leaf: jax.Array, step: jax.Array, seed: jax.Array) -> jax.Array:
        is_held = (iteration % 2 == 1) & (jnp.abs(step).astype(least.dtype) < least)
        size = (~is_held).astype(leaf.dtype)
        return jnp.where(trees.uniform(leaf, seed) < 0.5, size, -size)

    return jax.tree.unflatten(structure, map(on_leaf, leaves, jax.tree.leaves(steps), seeds))


def _form_of(lower: Bound, upper: Bound, dtype: np.dtype) -> Tree:
    """Zeros like the constraint's output. A list of numbers is an array."""
    if lower is None and upper is None:
        raise ValueError("`constrained` has no limit. Give it a `lower`, an `upper` or both.")
    sides = [side for side in (lower, upper) if side is not None]
    if any(isinstance(side, dict) for side in sides):
        names = {name for side in sides if isinstance(side, dict) for name in side}
        part = lambda side, name: side.get(name) if isinstance(side, dict) else side
        return {name: _form_of(part(lower, name), part(upper, name), dtype) for name in names}
    is_array = lambda node: node is None or (type(node) is list and all(map(is_scalar, node)))
    zeros = lambda leaf: jnp.zeros(len(leaf) if type(leaf) is list else np.shape(leaf), dtype)
    forms = [jax.tree.map(zeros, side, is_leaf=is_array) for side in sides]
    if len(forms) == 2 and trees.same_structure(*forms):
        return jax.tree.map(jnp.add, *forms)
    return max(forms, key=trees.size)


def _as_vector(outputs: Tree, like: Tree) -> jax.Array:
    """A list of numbers may stand for an array, and a shape may have further axes of length 1."""
    leaves, wanted = jax.tree.leaves(outputs), jax.tree.leaves(like)
    if isinstance(outputs, list | tuple) and isinstance(like, jax.Array):
        outputs, leaves = like, [jnp.asarray(outputs)]
    shapes = lambda leaves: [[n for n in jnp.shape(leaf) if n != 1] for leaf in leaves]
    names = lambda tree: [path for path, _ in jax.tree.leaves_with_path(tree)]
    if shapes(leaves) != shapes(wanted) or names(outputs) != names(like):
        raise ValueError(
            f"`constraint_fn` returns shapes {jax.tree.map(jnp.shape, outputs)}, but the limits "
            f"have {jax.tree.map(jnp.shape, like)}. Give `constrained` a limit for every entry, "
            "such as `upper=np.full(shape, limit)`."
        )
    if any(jnp.result_type(leaf).kind in "biuc" for leaf in leaves):
        raise TypeError("`constraint_fn` must return floats that vary smoothly with `params`.")
    return ravel(trees.cast(list(map(jnp.asarray, leaves)), wanted[0].dtype))


def _for_the_lagrangian(
    extra_args: dict[str, ExtraArg], term: Callable[[Tree], jax.Array], total: Tree
) -> dict[str, ExtraArg]:
    """What a line search or a curvature asks of the loss, with the `term` added."""
    value_fn, grad_fn = extra_args.get("value_fn"), extra_args.get("grad_fn")
    changed = {"grad": total}
    if value_fn:
        changed["value_fn"] = lambda x, **others: value_fn(x, **others) + term(x)
    if grad_fn:
        changed["grad_fn"] = lambda x: optax.tree.add(grad_fn(x), jax.grad(term)(x))
    return {name: changed.get(name, given) for name, given in extra_args.items()}


def constrained(
    optimiser: optax.GradientTransformation, lower: Bound = None, upper: Bound = None
) -> optax.GradientTransformationExtraArgs:
    """Makes any Optax optimiser train with lower <= constraint_fn(params) <= upper.

    The constraint holds in the mean over batches. There is nothing to tune, and the units of the
    loss and of each constraint do not matter. An output that is NaN is skipped for that batch. A
    step costs one forward and one backward product more, however many constraints there are.

    Args:
        optimiser: any Optax optimiser. It keeps any bounds on the parameters, by `keep_in_box`.
        lower: the lower limits: None, a number, an array or list, or a pytree of those.
        upper: the upper limits. Equal limits make an equality. One of the two must have the whole
            form of `constraint_fn`'s output.

    Returns:
        An Optax transformation, called as `update(grads, state, params, constraint_fn=...)`. Its
        state has `multipliers`, `violation` and `is_infeasible`, each like the limits.

    Raises:
        ValueError: if the limits contradict each other, or do not fit the output.
        TypeError: if `optimiser` is none, or is one that tries steps and takes them back.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxbox, optax
        >>> optimiser = jaxbox.constrained(optax.sgd(0.1), upper=1)
        >>> def step(carry, _):
        ...     x, state = carry
        ...     updates, state = optimiser.update(x - 2, state, x, constraint_fn=jnp.sum)
        ...     return (x + updates, state), None
        >>> x = jnp.zeros(2)
        >>> (x, state), _ = jax.lax.scan(step, (x, optimiser.init(x)), length=1000)
        >>> round(float(x[0]), 3), round(float(state.multipliers), 3)
        (0.5, -1.5)
    """
    if isinstance(optimiser, optax.MultiSteps):
        optimiser = optax.GradientTransformationExtraArgs(optimiser.init, optimiser.update)
    if not isinstance(optimiser, optax.GradientTransformation):
        raise TypeError(
            f"`optimiser` must be a ready one, such as `optax.adam(0.01)`, but got {optimiser!r}."
        )
    inner = optax.with_extra_args_support(optimiser)

    @library_code()
    def init(params: Tree) -> ConstrainedState:
        like = _form_of(lower, upper, trees.working_dtype(params))
        resolve(lower, upper, like)
        zeros, inner_state = jnp.zeros_like(ravel(like)), inner.init(params)
        if find_verdict(inner_state) is not None:
            raise TypeError(
                "`quasi_newton` and `trinf` judge each step by the last, which the multipliers "
                "would spoil. Under constraints use `astr1b` or an Optax optimiser."
            )
        return ConstrainedState(
            multipliers=like,
            violation=trees.zeros_like(like),
            is_infeasible=trees.zeros_like(like, np.dtype(bool)),
            iteration=jnp.zeros((), jnp.int32),
            running=Running(
                zeros.astype(jnp.int32), *(jnp.copy(zeros) for _ in Running._fields[1:])
            ),
            sizes=Sizes(*(jnp.zeros((), zeros.dtype) for _ in Sizes._fields)),
            inner_state=inner_state,
        )

    @library_code()
    def update(
        updates: Tree,
        state: ConstrainedState,
        params: Tree = None,
        *,
        constraint_fn: Callable[[Tree], Tree] | None = None,
        **extra_args: ExtraArg,
    ) -> tuple[Tree, ConstrainedState]:
        if params is None or not callable(constraint_fn):
            raise TypeError(
                "Call `update(grads, state, params, constraint_fn=function_of_params)`."
            )
        x, like = trees.strongly_typed(checked_params(params, updates)), state.multipliers
        limits = resolve(lower, upper, like, check_order=False).flat(like)
        cast = functools.partial(trees.cast, dtype=limits.lower.dtype)

        def norm(old: jax.Array, tree: Tree, weight: Scalar = RATE) -> jax.Array:
            return root_mean_square(old, trees.norm(cast(tree)), state.iteration, weight)

        def outputs_at(x: Tree) -> jax.Array:
            # Equinox's models hold more than parameters.
            filled = lambda new, old: old if new is None else new
            whole = jax.tree.map(filled, x, params, is_leaf=lambda node: node is None)
            return _as_vector(constraint_fn(whole), like)

        outputs, push, pull = jacobians.products(outputs_at, x, jacobians.modes_of(outputs_at, x))
        gradient = norm(state.sizes.gradient, updates, rate_after(state.iteration, outputs))
        control = Control(state, limits, outputs, gradient)
        # XLA would otherwise work the weights out again for each use in the pullback.
        weights = jax.lax.optimization_barrier(control.weights)
        force = trees.finite_part(without_nans(pull, -weights))
        total = trees.cast_like(optax.tree.add(updates, force), updates)
        term = lambda x: jnp.nansum(weights * (outputs - outputs_at(x)))
        extra_args = _for_the_lagrangian(extra_args, term, total)
        steps, inner_state = inner.update(total, state.inner_state, params, **extra_args)
        share = control.share_of(-trees.dot(cast(force), cast(steps)))
        faint = _FAINT * float(jnp.finfo(share.dtype).eps) ** 0.5 * trees.max_abs(cast(x))
        shortened = jax.tree.map(lambda step: step * share.astype(step.dtype), steps)
        length = trees.norm(cast(steps))
        probe = push(
            _direction(x, steps, _SLOWEST * length / trees.size(x) ** 0.5, state.iteration)
        )
        return shortened, control.after(probe, share < 1, faint)._replace(
            iteration=trees.incremented(state.iteration),
            sizes=Sizes(gradient, norm(state.sizes.total, total), norm(state.sizes.step, length)),
            inner_state=inner_state,
        )

    return optax.GradientTransformationExtraArgs(init, update)
