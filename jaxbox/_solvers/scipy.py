"""`quasi_newton` as a method of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.bounds import Box, resolve
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver import stopping
from jaxbox._driver.advance import Reading, advance, next_point
from jaxbox._driver.result import Status, message_of
from jaxbox._driver.state import RUNNING, Run, Setting, begin
from jaxbox._driver.stepper import stepper_for
from jaxbox._driver.values import ceiling_above
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._solvers import inputs
from jaxbox._solvers.numpy_functions import NumpyObjective, split_bounds

_STOPPED_BY_CALLBACK = 99  # SciPy's own code for it.


def _setting(x: jax.Array, box: Box, tol: Any) -> Setting:
    layout = Layout.of(x)
    threshold = stopping.threshold(tol, True, layout)
    return Setting(box.packed(layout), layout, threshold, tol is None, may_hide_noise=True)


@functools.partial(jax.jit, static_argnames="memory")
def _begin(x0: jax.Array, box: Box, ceiling_at: jax.Array, memory: int) -> Run:
    """`ceiling_at` is NaN if values are noisy."""
    layout = Layout.of(x0)
    stepper = stepper_for(quasi_newton(*box, memory=memory), x0, layout)
    run = begin(layout.pack(x0), stepper, None, noisy=jnp.isnan(ceiling_at))
    return run._replace(ceiling=ceiling_above(ceiling_at))


@functools.partial(jax.jit, static_argnames="memory", donate_argnames="run")
def _advance(
    run: Run, x: Any, value: Any, gradient: Any, error: Any, box: Box, tol: Any, memory: int
) -> tuple[Run, Packed]:
    """The new state, and the next point to evaluate."""
    setting = _setting(x, box, tol)
    pack = setting.layout.pack
    setting = setting._replace(gradient_error=pack(error))
    stepper = stepper_for(quasi_newton(*box, memory=memory), x, setting.layout)
    reading = Reading(pack(x), pack(gradient), value, has_value=True)
    run = advance(run, reading, stepper.update, stepper.pauses, setting)
    return run, next_point(run, setting)


@jax.jit
def _final_status(run: Run, x0: jax.Array, box: Box, tol: Any) -> jax.Array:
    setting = _setting(x0, box, tol)
    return stopping.final_status(run, setting.layout.pack(x0), True, setting)


def _as_numpy(packed: Any) -> np.ndarray:
    return np.array(*jax.tree.leaves(packed))


def _in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """Whatever the user's JAX setting, which their own functions must keep seeing."""
    with jax.enable_x64(True):
        return function(*args)


def _notify(callback: Callable[..., Any], run: Run) -> None:
    from scipy.optimize import OptimizeResult

    x = _as_numpy(run.best.x)
    if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
        callback(intermediate_result=OptimizeResult(x=x, fun=float(run.best.objective)))
    else:
        callback(x)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxcor: int = 10,
    **unused: Any,
) -> Any:
    """Pass as `method` to `scipy.optimize.minimize`, to run `quasi_newton` on NumPy functions.

    It always works in float64. `tol` bounds ‖χ‖₂; without it, success means that `x` is stationary
    to the function's precision. Without `jac`, gradients are finite differences. The `options` are
    `maxiter` (100,000 steps by default) and `maxcor`, the memory. `callback` follows each step.

    >>> import jaxbox, scipy.optimize
    >>> scipy.optimize.minimize(
    ...     lambda x: (x[0] - 2) ** 2, [0.5], jac=lambda x: 2 * (x - 2), bounds=[(0, 1)],
    ...     method=jaxbox.scipy_method,
    ... ).x.tolist()
    [1.0]
    """
    # Imported here because it would add half a second to importing jaxbox.
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints:
        raise ValueError(
            "jaxbox handles only `bounds`, not general `constraints`. "
            "For those use method='SLSQP' or 'trust-constr'."
        )
    if ignored := sorted(name for name, value in unused.items() if value not in (None, False)):
        warnings.warn(f"jaxbox ignores {', '.join(ignored)}.", OptimizeWarning, stacklevel=3)

    x0 = np.array(x0, float).ravel()
    box = _in_float64(resolve, *split_bounds(bounds, x0.size), x0)
    x = x0 = np.clip(x0, *box)
    if not np.isfinite(x0).all():
        raise ValueError(f"`x0` must be finite, but is {x0}.")
    tol = _in_float64(inputs.as_tolerance, tol, x0)
    max_steps = inputs.as_step_count(100_000 if maxiter is None else maxiter, "maxiter")
    objective = NumpyObjective(fun, jac, args, x0, box)

    value = objective.value(x)
    # A value that does not repeat is noisy, and no ground for refusing a point.
    run = _in_float64(_begin, x, box, value if objective.value(x) == value else np.nan, maxcor)
    stopped = False
    for step in range(int(max_steps) + 1):
        reading = (x, value, *objective.gradient(x, value))
        run, following = _in_float64(_advance, run, *reading, box, tol, maxcor)
        if callback is not None and step > 0:
            try:
                _notify(callback, run)
            except StopIteration:
                stopped = True
        if stopped or int(run.status) != RUNNING or step == max_steps:
            break
        x = _as_numpy(following)
        value = objective.value(x)

    best, status = run.best, Status(int(_in_float64(_final_status, run, x0, box, tol)))
    stopped &= status != Status.SUCCESS
    message = message_of(status, bool(run.check.passed))
    return OptimizeResult(
        x=_as_numpy(best.x),
        fun=float(best.objective),
        jac=_as_numpy(best.gradient),
        criticality=float(best.criticality),
        success=status == Status.SUCCESS,
        status=_STOPPED_BY_CALLBACK if stopped else status.value,
        message="`callback` raised `StopIteration`." if stopped else message,
        nit=int(run.num_steps),
        nfev=objective.num_values,
        njev=int(run.num_grads),
    )
