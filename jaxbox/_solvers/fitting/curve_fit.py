"""SciPy's `curve_fit`, for a model in `jax.numpy`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.bounds import Box, SharedBox, resolve
from jaxbox._compile import cache
from jaxbox._compile.forms import Form
from jaxbox._core import checks, internals, modes
from jaxbox._core.types import Bound, Scalar, Tree
from jaxbox._driver.functions import Functions, UserFunctions
from jaxbox._solvers import inputs
from jaxbox._solvers.covariance import estimate
from jaxbox._solvers.fitting import data as datasets
from jaxbox._solvers.fitting.fit import Fit, Model
from jaxbox._solvers.fitting.parameters import bounds_of, parameters_of
from jaxbox._solvers.fitting.search import searched
from jaxbox._solvers.least_squares import fitted

# SciPy's choices of solver, Jacobian and tolerances, which jaxbox makes by itself.
_NEEDLESS = {"method", "jac", "check_finite", "ftol", "xtol", "gtol", "x_scale"}


def _solve(
    absolute_sigma: bool, functions: Functions, start: Tree, box: Box, count: Any, max_steps: Any
) -> dict[str, Any]:
    result = fitted(functions, start, box, max_steps)
    matrix, stderr = estimate(True, functions, SharedBox.of(box), result.x)
    errors = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(stderr)])
    dof = count - jnp.sum(errors != 0, dtype=jnp.int32)
    variance = jnp.where(dof > 0, 2 * result.value / dof.astype(errors.dtype), jnp.inf)
    variance = jnp.ones_like(variance) if absolute_sigma else variance
    scaled = lambda array, by: jnp.where(jnp.isfinite(array) & (array != 0), array * by, array)
    is_open = lambda flat, error: flat | (jnp.isinf(error) & jnp.isfinite(result.value))
    correlation = matrix / errors[:, None] / errors[None]
    correlation = jnp.where((errors[:, None] == 0) | (errors[None] == 0), 0, correlation)
    vector = functions.fun(result.x, None)[0]
    return {
        "result": result._replace(state=None),
        "covariance": scaled(matrix, variance),
        "stderr": jax.tree.map(lambda error: scaled(error, jnp.sqrt(variance)), stderr),
        "correlation": jnp.where(jnp.eye(len(errors), dtype=bool), 1, correlation),
        "undetermined": jax.tree.map(is_open, result.undetermined, stderr),
        "chi2": jnp.sum(vector * vector),
        "dof": dof,
        "_variance": variance,
        "_residuals": vector,
    }


def _free_count(box: Box, start: Tree) -> Any:
    count = lambda low, high, x: ((low < high) | np.zeros(np.shape(x), bool)).sum()
    return sum(jax.tree.leaves(jax.tree.map(count, *box, start)))


def _check_options(nan_policy: Any, scipy_options: dict[str, Any]) -> None:
    if nan_policy not in ("raise", "omit", None):
        raise ValueError(f'`nan_policy` must be "raise" or "omit", but got {nan_policy!r}.')
    for name in scipy_options.keys() - _NEEDLESS - {"max_nfev"}:
        raise TypeError(f"`curve_fit` has no option `{name}`.")


@modes.moving_options()
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    lower: Bound = None,
    upper: Bound = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: Scalar = 1.0,
    nan_policy: Literal["raise", "omit"] | None = "raise",
    search: bool | None = None,
    key: jax.Array | None = None,
    maxfev: int | None = None,
    full_output: bool = False,
    **scipy_options: Any,
) -> Fit:
    """Fits `model` to data by least squares, and finds its own start if there is no `p0`.

    The `Fit` unpacks as `popt, pcov`, and prints as a report. NumPy's float64 data are fitted in
    float64, and give NumPy arrays. It works under `jit` and `vmap`. Outside them, a fit that fails
    or leaves a parameter undetermined also warns.

    Args:
        model: `model(x, a, b, ...)` in `jax.numpy`; or `model(x, params)` if `p0` is a tree.
        xdata: an array or column, or several as a tuple, dict or table.
        ydata: an array or column, real or complex.
        p0: the start.
        sigma: the errors of `ydata`: one number, one for each point, or a covariance matrix.
        absolute_sigma: whether those are the true errors, and not only relative weights.
        bounds: SciPy's pair `(lower, upper)`.
        lower: a number, a list, or a dict by name.
        upper: likewise. Equal bounds fix a parameter.
        loss: as for `least_squares`.
        f_scale: likewise, in units of `sigma`.
        nan_policy: "omit" leaves out the points with NaN in `xdata`, `ydata` or `sigma`.
        search: whether to search for a start, with any `p0` as a candidate. By default, if none.
        key: varies the search, which is otherwise the same every time.
        maxfev: the most evaluations after the search. SciPy's `max_nfev` means the same.
        full_output: whether to return SciPy's `(popt, pcov, infodict, mesg, ier)` instead.
        **scipy_options: `method`, `jac`, `check_finite`, `x_scale` and tolerances are ignored.

    >>> import jax.numpy as jnp, jaxbox
    >>> decay = lambda t, size, rate: size * jnp.exp(-rate * t)
    >>> popt, pcov = jaxbox.curve_fit(decay, [0, 1e-3, 2e-3, 3e-3], [800, 400, 200, 100])
    >>> popt.round(1).tolist()
    [800.0, 693.1]
    """
    _check_options(nan_policy, scipy_options)
    most = maxfev or scipy_options.get("max_nfev") or 100_000
    max_steps = inputs.as_step_count(most, "maxfev") - 1
    x, y = datasets.as_arrays(xdata), datasets.as_arrays(ydata)
    y, is_wide = np.asarray(y) if np.isscalar(y) else y, datasets.wants_float64(x, y)
    with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
        dtype = datasets.working_dtype(y, is_wide)
        start, convention, names = parameters = parameters_of(model, p0, dtype)
        box = resolve(*bounds_of(parameters, bounds, lower, upper), start)
        free, sigma = _free_count(box, start), datasets.as_arrays(sigma)
        data = datasets.prepared(x, y, sigma, nan_policy == "omit", free, dtype)
        robust = inputs.as_loss(loss, f_scale, dtype)
        given = UserFunctions("model", datasets.residuals, (model, convention, data), loss=robust)
        functions = given.traced(start)
        searches = p0 is None if search is None else bool(search)
        if searches:
            key = inputs.checked_key(key)
            start = searched(given, functions, start, p0 is not None, box, key)
        solver = functools.partial(_solve, bool(absolute_sigma))
        arrays = (start, box, data.count.astype(np.int32), max_steps)
        found = cache.call(solver, Form(bool(absolute_sigma)), functions, *arrays)
        if internals.is_at_top_level() and (is_wide or not isinstance(y, jax.Array)):
            found = jax.tree.map(np.array, found)
    about = Model(model, convention, names, bool(absolute_sigma), searches)
    fit = Fit(**found, _data=data, _box=box, _loss=robust, _model=about)
    if internals.is_at_top_level() and fit._is_doubtful:
        from scipy.optimize import OptimizeWarning  # Here, since it is slow to import.

        checks.warn(fit.message, OptimizeWarning)
    if not full_output:
        return fit
    details = {"nfev": int(fit.result.num_grads), "fvec": -fit.residuals}
    return *fit, details, fit.message, int(fit.success)  # type: ignore[return-value]
