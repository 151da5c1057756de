"""SciPy's `curve_fit`, for a model in `jax.numpy`."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxbox._core import checks, internals, modes
from jaxbox._core.checks import signature_of
from jaxbox._core.types import Bound, Scalar
from jaxbox._solvers import inputs
from jaxbox._solvers.fitting.curve_problem import CurveProblem, Request, check_own_call, posed
from jaxbox._solvers.fitting.curve_solve import CurveSolver, cost_of
from jaxbox._solvers.fitting.estimate import warn
from jaxbox._solvers.fitting.fit import Fit
from jaxbox._solvers.fitting.report import Search

# SciPy's choices of solver, Jacobian, tolerances and printing, which jaxbox makes by itself.
_NEEDLESS = {
    *("ftol", "xtol", "gtol", "x_scale", "epsfcn", "factor", "diag", "col_deriv", "Dfun"),
    *("verbose", "diff_step", "tr_solver", "tr_options", "jac_sparsity", "workers"),
}
_ABSENT: Any = type("Absent", (), {"__repr__": lambda _: "<required>"})()


def _check_arguments(
    required: dict[str, Any], nan_policy: Any, scipy_options: dict[str, Any]
) -> None:
    for name, value in required.items():
        if value is _ABSENT:
            raise TypeError(f"`curve_fit` needs `{name}`.")
    if nan_policy not in ("raise", "omit", None):
        raise ValueError(f'`nan_policy` must be "raise" or "omit", but got {nan_policy!r}.')
    for name in scipy_options.keys() - _NEEDLESS - {"max_nfev", "callback"}:
        raise TypeError(f"`curve_fit` has no option `{name}`.")


def _as_scipy_calls(callback: Any, problem: CurveProblem) -> Callable[..., Any] | None:
    """SciPy hands over `x`, or a result if the callback's argument is `intermediate_result`."""
    if callback is None:
        return None
    from scipy.optimize import OptimizeResult  # Here, since it is slow to import.

    inputs.check_function("callback", callback, " or None")
    if set(signature_of(callback).parameters) == {"intermediate_result"}:
        data, is_poisson = problem.data, problem.model.is_poisson
        is_known = not checks.is_opaque(data.gain, data.y)  # The host cannot read traced data.
        cost = lambda value: cost_of(value, data, is_poisson) if is_known else np.nan
        result = lambda x, value: OptimizeResult(x=x, cost=cost(value))
        return lambda x, value, _: callback(intermediate_result=result(x, value))
    return lambda x, *_: callback(x)


def _deserves_a_warning(fit: Fit) -> bool:
    is_ours = fit._search in (Search.ONLY, Search.TAKEN)
    return bool(fit._is_doubtful or fit._variance == np.inf or (is_ours and fit.poor))


@modes.moving_options()
def curve_fit(
    model: Callable[..., Any] = _ABSENT,
    xdata: Any = _ABSENT,
    ydata: Any = _ABSENT,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Any = None,
    jac: Any = None,
    *,
    lower: Bound = None,
    upper: Bound = None,
    constraints: Any = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan", "poisson"] = "linear",
    f_scale: Scalar = 1.0,
    nan_policy: Literal["raise", "omit"] | None = "raise",
    search: bool | None = None,
    key: jax.Array | None = None,
    maxfev: int | None = None,
    full_output: bool = False,
    jit: bool | None = None,
    **scipy_options: Any,
) -> Fit:
    """Fits `model` to data by least squares, and finds its own start where it needs one.

    The `Fit` unpacks as `popt, pcov`, and prints as a report. NumPy's float64 data are fitted in
    float64, and give NumPy arrays. It works under `jit` and `vmap`. Outside them, a fit that fails
    or leaves a parameter undetermined also warns.

    Args:
        model: `model(x, a, b, ...)` in `jax.numpy`; or `model(x, params)` if `p0` is a tree.
            SciPy's name `f` means the same.
        xdata: an array or column, or several as a tuple, dict or table.
        ydata: an array or column, real or complex.
        p0: the start, as a list or a dict. Without one, it searches.
        sigma: the errors of `ydata`: one number, one for each point, or a covariance matrix.
        absolute_sigma: whether those are the true errors, and not only relative weights.
        check_finite: False lets NaN and inf in `xdata` through to the model.
        bounds: SciPy's pair `(lower, upper)`.
        method: SciPy's choice of solver, which is ignored.
        jac: ignored, since JAX differentiates the model.
        lower: the lower bounds: a number, a list, or a dict by name.
        upper: the upper bounds, in the same forms. Equal bounds fix a parameter.
        constraints: as for `minimize`. A `Constraint`'s function takes the parameters by their
            names, as in `lambda fast, slow: slow - fast`, or all as one argument.
        loss: as for `least_squares`; or "poisson", for counts whose mean is the model.
        f_scale: the size from which a residual is an outlier, in units of `sigma`.
        nan_policy: "omit" leaves out the points with NaN in `ydata`, `sigma`, or a column of
            `xdata` that the model reads.
        search: whether to search for a start. By default it does if there is no `p0`; or, outside
            `jit` and `vmap`, if the fit from `p0` fails, is undetermined or is poor. It keeps the
            fit from `p0` unless the search's is clearly better.
        key: varies the search, which is otherwise the same every time.
        maxfev: the most evaluations from one start, 100,000 by default. `max_nfev` means the same.
        full_output: whether to return SciPy's `(popt, pcov, infodict, mesg, ier)` instead.
        jit: whether to compile the solver and the search, as for `minimize`.
        **scipy_options: `callback` is called as in SciPy. Its other options are ignored.

    Returns:
        A `Fit`, or with `full_output` SciPy's five items.

    Raises:
        ValueError: if the data are empty, not finite or of shapes that do not fit, or the bounds
            leave no feasible point. Traced data give `success=False` instead.
        TypeError: if the model cannot be traced by JAX.

    Examples:
        >>> import jax.numpy as jnp, jaxbox
        >>> decay = lambda t, size, rate: size * jnp.exp(-rate * t)
        >>> popt, pcov = jaxbox.curve_fit(decay, [0, 1e-3, 2e-3, 3e-3], [800, 400, 200, 100])
        >>> popt.round(1).tolist()
        [800.0, 693.1]
    """
    model = scipy_options.pop("f", _ABSENT) if model is _ABSENT else model
    _check_arguments({"model": model, "xdata": xdata, "ydata": ydata}, nan_policy, scipy_options)
    most = maxfev or scipy_options.get("max_nfev") or 100_000
    max_steps, key = inputs.as_step_count(most, "maxfev") - 1, inputs.checked_key(key)
    errors, limits = (sigma, bool(absolute_sigma)), (bounds, lower, upper)
    gaps = nan_policy == "omit", check_finite is None or bool(check_finite)
    request = Request(model, xdata, ydata, p0, *errors, limits, loss, f_scale, *gaps, constraints)
    problem, at_top = posed(request), internals.is_at_top_level()
    callback = _as_scipy_calls(scipy_options.get("callback"), problem)
    gives_numpy = at_top and (problem.is_wide or not isinstance(ydata, jax.Array))
    with modes.own_float64(problem.is_wide):
        solver = CurveSolver(problem, max_steps, key, callback, gives_numpy, inputs.as_jit(jit))
        fit = solver.fit(p0 is not None, None if search is None else bool(search))
    if at_top:
        check_own_call(request, problem, fit.x)
    if at_top and _deserves_a_warning(fit):
        warn(fit.message)
    if not full_output:
        return fit
    details = {"nfev": int(fit.result.num_grads), "fvec": -fit.residuals}
    return *fit, details, fit.message, int(fit.success)  # type: ignore[return-value]
