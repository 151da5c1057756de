"""A local minimum within bounds, and under any constraints."""

import functools
from collections.abc import Callable

import jax

from jaxbox._base import modes
from jaxbox._base.types import Args, Bound, Key, Option, Params, Scalar, Tree, UserFunction
from jaxbox._functions import constraint
from jaxbox._functions.functions import UserFunctions
from jaxbox._loop.result import Result
from jaxbox._loop.solve import Solver
from jaxbox._methods.astr1b.method import astr1b
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._solve import inputs
from jaxbox._solve.eager import solve
from jaxbox._solve.l1 import with_l1
from jaxbox._solve.problem import Problem, prepare
from jaxbox._solve.solvers import Method, Minimiser, Sqp, Trainer

_AUTOMATIC = functools.partial(astr1b, learning_rate="auto")


def _for_constraints(method: Method, key: Key) -> Solver:
    if key is None:
        return Sqp() if method is quasi_newton else Trainer(Minimiser(method), None)
    method = _AUTOMATIC if method is quasi_newton else method
    return Trainer(Minimiser(method), jax.ShapeDtypeStruct(key.shape, key.dtype))


def minimize_problem(
    fun: UserFunction | None,
    x0: Tree,
    lower: Bound,
    upper: Bound,
    name: str = "fun",
    **options: Option,
) -> Problem:
    """Takes the arguments of `minimize`, with every option given. Messages call `fun` by `name`."""
    if options["l1"] is not None:
        raise TypeError("Only `minimize` takes `l1`. For many starts, use `jax.vmap` on that.")
    args, grad_fn = inputs.as_args(options["args"]), options["grad_fn"]
    has_aux, is_joint = bool(options["has_aux"]), bool(options["value_and_grad"])
    inputs.check_functions(fun, grad_fn, has_aux, is_joint)
    given = UserFunctions(name, fun, args, has_aux, grad_fn=grad_fn, is_joint=is_joint)
    solver: Solver = Minimiser(options["method"])
    limited = options["constraints"]
    key = inputs.as_key(options["key"], args, fun, grad_fn, *constraint.functions_in(limited))
    if constraint.has_any(limited):
        if fun is None:
            raise ValueError(
                "`constraints` need `fun`: its values are weighed against the violation."
            )
        tracer = functools.partial(constraint.traced, limited, args, key=key)
        solver, given = _for_constraints(options["method"], key), given._replace(constraints=tracer)
    return prepare(solver, given, x0, lower, upper, options, key)


@modes.moving_options()
def minimize(
    fun: UserFunction | None,
    x0: Params,
    lower: Bound = None,
    upper: Bound = None,
    *,
    method: Method = quasi_newton,
    args: Args = (),
    grad_fn: Callable[..., Tree] | None = None,
    key: jax.Array | None = None,
    tol: Scalar | None = None,
    max_steps: int | jax.Array = 100_000,
    has_aux: bool = False,
    state: Tree = None,
    history: bool | int = False,
    progress: bool = False,
    x_scale: Bound = None,
    value_and_grad: bool = False,
    callback: UserFunction | None = None,
    jit: bool | None = None,
    constraints: Option = None,
    l1: Bound = None,
) -> Result:
    """Finds a local minimum of `fun` with lower <= x <= upper, and under any `constraints`.

    It needs no options, in whatever units, and never calls `fun` outside the bounds. It works
    under `jit`, `vmap` and `scan`, and the solution can be differentiated with respect to `args`,
    closed-over values, the bounds and the constraints' limits.

    Args:
        fun: `fun(x, *args)` returns a scalar. It may be None if `grad_fn` is given.
        x0: the start, an array or a pytree. It is clipped to the box.
        lower: the lower bounds: None, a scalar, an array or list, or a pytree of those. Keys that
            it leaves out are unbounded.
        upper: the upper bounds, in the same forms.
        method: a callable `(lower, upper) -> transformation`, or a ready Optax transformation.
            The bounds of a ready one hold too.
        args: further arguments of `fun` and `grad_fn`. New values cause no recompilation.
        grad_fn: `grad_fn(x, *args)` returns the gradient. By default `fun` is differentiated.
        key: if given, each call gets a fresh `key=` keyword, for noise or minibatches.
        tol: succeed once the `criticality`, a norm of the projected gradient, is this small. By
            default, succeed where a Newton step shows `x` to be a minimum to working precision.
        max_steps: the most steps in this call. A step costs one gradient. Those of Newton's
            finish, and its Hessian products, count too.
        has_aux: whether `fun` returns `(value, aux)`.
        state: the `state` of an earlier result, to go on from there instead of from `x0`.
        history: the number of entries in which to record the run; True means 256.
        progress: whether to show a progress bar, which needs tqdm.
        x_scale: each variable's typical size, in any form that a bound takes. By default it is
            found from the start, the box and the gradients.
        value_and_grad: whether `fun` returns `(value, gradient)`, or with `has_aux`,
            `((value, aux), gradient)`.
        callback: `callback(x, value, criticality)` gets the best point so far after each step,
            as NumPy arrays, also under `jit`. It stops the run by returning True.
        jit: whether to compile the solver, outside `jit`, `vmap` and `grad`. By default it runs on
            NumPy until compiling would have paid. With False, a `grad_fn` or a `fun` with
            `value_and_grad` is called as it is, so it may be NumPy code.
        constraints: a `Constraint`, one of SciPy's, or a list or dict of those. They need not hold
            at `x0`. The solver is then trust-region SQP; or with a `key` or a `method`,
            `constrained` around that method, by default `astr1b` with its automatic rate.
        l1: weights, in any form that a bound takes. It adds Σ l1 · |x| to `fun`, and the variables
            that end at zero are exactly zero.

    Returns:
        A `Result`. Its `x` is a minimum if `success`, barring a loose `tol`. A failure raises no
        exception: `message` says what to try.

    Raises:
        ValueError: if the bounds leave no feasible point or do not fit the parameters, or an option
            is out of range. Traced values give a `status` instead.
        TypeError: if a function cannot be traced by JAX, or returns the wrong form.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> result = jaxbox.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2), 0, [1, 1.5])
        >>> result.x.tolist(), bool(result.success)
        ([1.0, 1.5], True)
    """
    x0 = inputs.as_start(x0)
    given = dict(locals())
    if l1 is not None:
        return with_l1(minimize, **given)
    return solve(minimize_problem(**given), x0)
