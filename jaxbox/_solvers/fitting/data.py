"""The data of a fit: checked, weighted, and with missing points masked."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._core import internals
from jaxbox._core.checks import is_foreign_array, is_traced
from jaxbox._core.types import Tree
from jaxbox._solvers.fitting.parameters import called


class Fault(enum.IntEnum):
    NONE, NOT_FINITE, SIGMA, TOO_FEW = range(4)


COMPLAINTS = {
    Fault.NOT_FINITE: '`{}` is not finite{}. To leave out NaN, pass `nan_policy="omit"`.',
    Fault.SIGMA: "`{}` must be positive and not NaN, or a positive definite matrix, but is not{}.",
    Fault.TOO_FEW: "`{}` has fewer points than there are free parameters{}. Fix some by bounds.",
}


class Data(NamedTuple):
    x: Tree
    y: Any
    """The observations. Where a point is left out, this and its weight are 0."""
    weights: Any
    """1 / σ."""
    factor: Any
    """The Cholesky factor of the errors' correlation matrix, or None."""
    fault: Any
    """A `Fault` that could not be raised, since the data were traced."""

    @property
    def count(self) -> Any:
        """The number of real observations."""
        return (self.weights > 0).sum() * (2 if np.iscomplexobj(self.y) else 1)


def as_arrays(data: Any) -> Tree:
    """As SciPy does, a list of predictors becomes one array. A table becomes a dict of columns."""
    if hasattr(data, "columns"):
        data = {name: data[name] for name in data.columns}
    elif type(data) in (list, tuple):
        parts: list[Any] = [part if np.isscalar(part) else as_arrays(part) for part in data]
        if all(map(_is_numeric, parts)) and len({np.shape(part) for part in parts}) < 2:
            has_jax = any(isinstance(part, jax.Array) for part in parts)
            return jnp.asarray(parts) if has_jax else np.asarray(parts)

    def on_leaf(leaf: Any) -> Any:
        if np.ma.isMaskedArray(leaf):
            return (leaf * 1.0).filled(np.nan)
        if type(leaf) is list:
            return leaf if leaf is data else as_arrays(leaf)
        return np.asarray(leaf) if is_foreign_array(leaf) or isinstance(leaf, float) else leaf

    is_column = lambda node: type(node) is list and node is not data
    return jax.tree.map(on_leaf, data, is_leaf=is_column)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"


def _is_numeric(leaf: Any) -> bool:
    return _is_array(leaf) or isinstance(leaf, int | float | complex)


def wants_float64(x: Tree, y: Any) -> bool:
    """NumPy's float64 data are fitted as they are, except under a JAX transformation."""
    is_wide = lambda a: isinstance(a, np.ndarray) and a.dtype in (np.float64, np.complex128)
    is_counts = isinstance(y, np.ndarray) and y.dtype.kind in "iub"
    return internals.is_at_top_level() and (is_counts or any(map(is_wide, jax.tree.leaves((x, y)))))


def working_dtype(y: Any, is_wide: bool) -> np.dtype:
    if not _is_array(y):
        raise TypeError(f"`ydata` must be an array of numbers, but got {type(y).__name__}.")
    is_narrow = (
        not is_wide and jnp.issubdtype(y.dtype, jnp.inexact) and jnp.finfo(y.dtype).bits < 64
    )
    return np.dtype(np.float32) if is_narrow else jax.dtypes.canonicalize_dtype(float)


def as_floats(x: Tree, dtype: np.dtype) -> Tree:
    """Integers in a tree stay, since they may be indices. Wide NumPy data are left to JAX."""

    def on_leaf(leaf: Any) -> Any:
        if not _is_array(leaf) or (leaf is not x and leaf.dtype.kind in "iub"):
            return leaf
        kept = jnp.result_type(dtype, np.complex64) if np.iscomplexobj(leaf) else dtype
        is_rounded_later = leaf.dtype == np.float64 != jax.dtypes.canonicalize_dtype(float)
        return leaf if is_rounded_later else leaf.astype(kept)

    return jax.tree.map(on_leaf, x)


def on_points(function: Callable[[Any], Any], x: Tree, shape: tuple[int, ...]) -> Tree:
    """Maps each predictor, as an array whose last axis runs over the points."""

    def on_leaf(leaf: Any) -> Any:
        if not _is_array(leaf) or leaf.ndim < len(shape):
            return leaf
        rest = leaf.ndim - len(shape)
        if leaf.shape[rest:] == shape:
            new = function(leaf.reshape(*leaf.shape[:rest], -1))
        elif leaf.shape[: len(shape)] == shape:
            new = function(leaf.reshape(-1, *leaf.shape[len(shape) :]).T).T
        else:
            return leaf
        return new.reshape(leaf.shape) if new.size == leaf.size else new

    return jax.tree.map(on_leaf, x)


def predictors(x: Tree, shape: tuple[int, ...]) -> list[Any]:
    """Each predictor as a matrix, with a column for each point."""
    found: list[Any] = []

    def collect(rows: Any) -> Any:
        found.append(rows.reshape(-1, rows.shape[-1]))
        return rows

    on_points(collect, x, shape)
    return found


def _flagged(fault: Fault, name: str, is_bad: Any, detail: str = "") -> Any:
    if is_traced(is_bad):
        return jnp.where(jnp.any(is_bad), fault.value, 0)
    if np.any(is_bad):
        index = np.argwhere(is_bad)[0].tolist()
        where = f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else detail
        raise ValueError(COMPLAINTS[fault].format(name, where))
    return 0


def _deviations(sigma: Any, y: Any, xp: Any) -> tuple[Any, Any]:
    """Each point's σ, and the covariance matrix if there is one."""
    sigma = xp.asarray(1.0 if sigma is None else sigma)
    if sigma.shape == y.shape or sigma.size == 1:
        return xp.broadcast_to(sigma if sigma.size > 1 else sigma.reshape(()), y.shape), None
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}, but `ydata` {y.shape}. Give one number, one for "
            f"each point, or a covariance matrix of shape {(y.size, y.size)}."
        )
    variances = xp.diagonal(sigma).reshape(y.shape)
    return xp.sign(variances) * xp.sqrt(abs(variances)), sigma


def _factor(matrix: Any, weights: Any, xp: Any) -> Any:
    both = weights[:, None] * weights[None]
    correlation = xp.where(both > 0, matrix * both, xp.eye(len(weights)))
    try:
        return xp.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return correlation * np.nan


def prepared(x: Tree, y: Any, sigma: Any, omits: bool, free: Any, dtype: np.dtype) -> Data:
    """`free` counts the parameters that bounds do not fix."""
    xp: Any = jnp if is_traced(*jax.tree.leaves((x, y, sigma, free))) else np
    x, y = as_floats(x, dtype), as_floats(xp.atleast_1d(y), dtype)
    if not y.size:
        raise ValueError("`ydata` is empty. Give at least as many points as there are parameters.")
    (deviations, matrix), rows = _deviations(sigma, y, xp), predictors(x, y.shape)
    in_x = lambda test: (
        sum((test(r).any(axis=0) for r in rows), xp.zeros(y.size)).reshape(y.shape) > 0
    )
    missing = omits & (xp.isnan(y) | xp.isnan(deviations) | in_x(xp.isnan))
    faults = [
        _flagged(Fault.NOT_FINITE, "xdata", ~missing & in_x(lambda r: ~xp.isfinite(r))),
        _flagged(Fault.NOT_FINITE, "ydata", ~missing & ~xp.isfinite(y)),
        _flagged(Fault.SIGMA, "sigma", ~missing & ~(deviations > 0)),
    ]
    weights = xp.where(missing, 0, 1 / xp.where(deviations > 0, deviations, 1)).astype(dtype)
    factor = None if matrix is None else _factor(matrix, weights.ravel(), xp).astype(dtype)
    if factor is not None:
        faults.append(_flagged(Fault.SIGMA, "sigma", xp.isnan(factor).any()))
    if omits:  # The model must not see NaN, which would spoil its derivatives.
        last = xp.argmax(xp.where(missing.ravel(), -1, xp.arange(y.size)))
        x = on_points(
            lambda r: xp.where(xp.isnan(r), xp.asarray(r)[..., last, None], r), x, y.shape
        )
    data = Data(x, xp.where(missing, 0, y), weights, factor, 0)
    detail = "" if xp is jnp else f" ({data.count} and {free})"
    faults.append(_flagged(Fault.TOO_FEW, "ydata", (data.count < free) | (data.count == 0), detail))
    return data._replace(fault=xp.max(xp.asarray(faults)).astype(np.int32))


def misfit(params: Tree, model: Callable[..., Any], convention: str, data: Data) -> jax.Array:
    """The data less the model, in units of the errors and shaped like `ydata`."""
    values = called(model, convention, data.x, params)
    if values.shape != data.y.shape and values.size != 1:
        raise ValueError(
            f"`model` returns shape {values.shape} for `xdata` of shape "
            f"{jax.tree.map(np.shape, data.x)}, but `ydata` has {data.y.shape}. Give `xdata` and "
            "`ydata` one entry for each point."
        )
    if jnp.iscomplexobj(values) and not jnp.iscomplexobj(data.y):
        raise TypeError("`model` is complex, but `ydata` is real. Return `.real` or `abs` of it.")
    scaled = jnp.where(data.weights > 0, data.y - values, 0) * data.weights.astype(data.y.dtype)
    if data.factor is not None:
        factor = data.factor.astype(scaled.dtype)
        scaled = jax.scipy.linalg.solve_triangular(factor, scaled.ravel(), lower=True)
    return jnp.where(data.fault == 0, scaled.reshape(data.y.shape), jnp.nan)


def residuals(params: Tree, model: Callable[..., Any], convention: str, data: Data) -> jax.Array:
    """The misfit as one real vector."""
    vector = misfit(params, model, convention, data).ravel()
    return jnp.concatenate([vector.real, vector.imag]) if jnp.iscomplexobj(vector) else vector
