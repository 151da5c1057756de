"""The whole solve as one compiled call."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxbox import _bounds, _inputs, _loop, _objective, _tree
from jaxbox._bounds import Box
from jaxbox._checks import check_size
from jaxbox._compile import mixed_jit, static
from jaxbox._implicit import differentiable
from jaxbox._inputs import Method
from jaxbox._objective import Key, Objective, takes_key
from jaxbox._quasi_newton import quasi_newton
from jaxbox._result import Result
from jaxbox._tracing import hoist
from jaxbox._tree import Tree

_DEFAULT_HISTORY = 256


@mixed_jit
def _minimize(
    functions: tuple[Any, Any, tuple[Any, ...], bool],
    method: Method,
    x0: Tree,
    box: Box,
    key: Key,
    *options: Any,
) -> Result:
    x0, box = _tree.cast_like((x0, box), (x0, box))
    objective = _objective.trace(*functions, x0, key)

    def solve(objective: Objective, x0: Tree, box: Box) -> Result:
        transformation = _inputs.as_transformation(method, box)
        return _loop.solve(objective, transformation, x0, box, key, *options)

    # Autodiff must not enter the loop, even through a value that `method` closes over.
    result = lax.stop_gradient(hoist(lambda: solve(objective, x0, box))[0])()
    x, value, grad, aux = differentiable(
        (result.x, result.value, result.grad, result.aux),
        objective,
        box,
        _loop.gradient_key(key, result.state.best.draw),
    )
    return result._replace(x=x, value=value, grad=grad, aux=aux)


def _check_functions(fun: Any, grad_fn: Any, key: Key, has_aux: bool) -> None:
    for name, function in (("fun", fun), ("grad_fn", grad_fn)):
        if function is not None and not callable(function):
            raise TypeError(f"`{name}` must be a function or None, but got {function!r}.")
    if fun is None and grad_fn is None:
        raise ValueError("`fun` and `grad_fn` are both None. Give at least one.")
    if fun is None and has_aux:
        raise ValueError("`has_aux` describes `fun`, which is None. Give `fun` or drop `has_aux`.")
    if key is None:
        return
    if not hasattr(key, "dtype"):
        raise TypeError(f"`key` must come from `jax.random.key(seed)`, but got {key!r}.")
    if not (takes_key(fun) or takes_key(grad_fn)):
        raise TypeError("`key` was given, so `fun` or `grad_fn` must take a `key` keyword.")


def minimize(
    fun: Callable[..., Any] | None,
    x0: Tree,
    lower: Any,
    upper: Any,
    *,
    method: Method = quasi_newton,
    args: tuple[Any, ...] = (),
    grad_fn: Callable[..., Tree] | None = None,
    key: jax.Array | None = None,
    tol: float | jax.Array | None = None,
    max_steps: int | jax.Array = 100_000,
    has_aux: bool = False,
    state: Any = None,
    history: bool | int = False,
    progress: bool = False,
) -> Result:
    """Finds a local minimum of `fun` with lower <= x <= upper.

    It works under `jit`, `vmap` and `scan`, and the solution can be differentiated with respect
    to `args`, closed-over values and the bounds.

    Args:
        fun: `fun(x, *args)` returns a scalar. It may be None if `grad_fn` is given.
        x0: the start, an array or a pytree. It is clipped to the box.
        lower: None, a scalar, an array or list, or a pytree (prefix) of those.
        upper: likewise.
        method: a callable `(lower, upper) -> transformation`, or a ready Optax transformation.
        args: further arguments of `fun` and `grad_fn`. New values cause no recompilation.
        grad_fn: `grad_fn(x, *args)` returns the gradient. By default `fun` is differentiated.
        key: if given, each call gets a fresh `key=` keyword, for noise or minibatches.
        tol: stop when ‖χ‖₂ is this small. By default 1e-7 in float64, 1e-4 in float32 and
            1e-2 in half precision.
        max_steps: the most updates to make in this call.
        has_aux: whether `fun` returns `(value, aux)`.
        state: the `state` of an earlier result, to go on from there instead of from `x0`.
        history: the number of entries in which to record the run; True means 256.
        progress: whether to show a progress bar, which needs tqdm.

    >>> import jax.numpy as jnp, jaxbox
    >>> result = jaxbox.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), 0, [1, 1.5])
    >>> result.x.tolist(), bool(result.success)
    ([1.0, 1.5], True)
    """
    _check_functions(fun, grad_fn, key, has_aux)
    if isinstance(history, bool) or history is None:
        history = _DEFAULT_HISTORY if history else 0
    elif history != 0:
        check_size("history", history, least=2)
    x0 = _inputs.as_start(x0)
    return _minimize(
        (fun, grad_fn, args if type(args) is tuple else (args,), bool(has_aux)),
        static(method),
        x0,
        _bounds.resolve(lower, upper, x0),
        key,
        _inputs.as_tolerance(tol, x0),
        _inputs.as_step_count(max_steps),
        state,
        static(history),
        bool(progress),
    )
