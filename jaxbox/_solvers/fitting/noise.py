"""The scatter of the data about a fitted curve, for intervals and prediction bands."""

import math
from typing import Any

import jax

from jaxbox._core.arrays import xp
from jaxbox._core.types import Tree
from jaxbox._methods.gauss_newton.losses import Loss
from jaxbox._solvers.fitting.data import Data
from jaxbox._solvers.fitting.points import predictors

_DEVIATION_PER_MEDIAN = 1.4826


def _robust_deviation(residuals: jax.Array, data: Data, dof: Any) -> jax.Array:
    is_used = xp.resize(xp.asarray(data.weights > 0), residuals.shape)
    median = xp.nanmedian(xp.where(is_used, xp.abs(residuals), xp.nan))
    count, dof = (xp.asarray(number, median.dtype) for number in (data.count, dof))
    return _DEVIATION_PER_MEDIAN * median * xp.sqrt(count / dof)


def robust_variance(residuals: jax.Array, data: Data, loss: Loss, dof: Any) -> jax.Array:
    """Σψ² / Σψ′, for the loss's slope ψ: twice its rise is that times a χ² of one degree.

    See Schrader and Hettmansperger, Biometrika 67, 1980. An outlier adds a bounded amount.
    """
    is_used = xp.resize(data.weights > 0, residuals.shape)
    count, dof = (xp.asarray(number, residuals.dtype) for number in (data.count, dof))
    # ψ′ is a difference over a width, or a small `f_scale` would leave it to a few points.
    width = _robust_deviation(residuals, data, dof) * count ** (-1 / 3)
    width = xp.maximum(width, loss.scale / 1000)
    curvature = lambda r: (loss.slopes(r + width) - loss.slopes(r - width)) / (2 * width)
    at_zero = curvature(xp.zeros_like(width))
    spare = xp.sum(curvature(residuals), where=is_used) - (count - dof) * at_zero
    variance = xp.sum(xp.square(loss.slopes(residuals))) / xp.maximum(spare, at_zero)
    return xp.where(dof > 0, variance, xp.inf)


def deviations(fit: Any, x: Tree, shape: tuple[int, ...]) -> jax.Array:
    """The noise of a new observation at each of `x`, or of the data.

    Unequal errors are interpolated along a single predictor, and else averaged.
    """
    data, unread = fit._data, fit._model.unread
    weights = xp.asarray(data.weights).ravel()
    is_used, errors = weights > 0, 1 / weights
    if fit._loss.is_robust and not fit._model.absolute_sigma:
        errors *= _robust_deviation(xp.asarray(fit._residuals), data, fit.dof)
    else:
        errors *= xp.sqrt(fit._variance)
    peak = xp.max(errors, where=is_used, initial=xp.finfo(errors.dtype).tiny)
    typical = peak * xp.sqrt(xp.mean(xp.square(errors / peak), where=is_used))
    typical = xp.where(peak < xp.inf, typical, peak)
    if x is None:
        return xp.where(is_used, errors, typical)
    old, new = predictors(data.x, data.y.shape, unread), predictors(x, shape or (1,), unread)
    new = (
        new
        if shape
        else [xp.reshape(leaf, (1, 1)) for leaf in jax.tree.leaves(x) if xp.size(leaf) == 1]
    )
    if (
        [len(rows) for rows in (*old, *new)] != [1, 1]
        or not (old and new)
        or xp.iscomplexobj(old[0])
    ):
        return xp.full(math.prod(shape), typical)
    # Points that are left out take the place of the first that is not.
    first, (sites, wanted) = (
        xp.argmax(is_used),
        (xp.asarray(rows[0][0], errors.dtype) for rows in (old, new)),
    )
    sites, errors = (xp.where(is_used, array, array[first]) for array in (sites, errors))
    order = xp.argsort(sites)
    unit = xp.where(xp.ptp(sites) > 0, xp.ptp(sites), 1)
    found = xp.interp(wanted / unit, sites[order] / unit, errors[order])
    return xp.where(peak < xp.inf, found, peak)


def around_means(means: Any, down: Any, up: Any, quantile: Any) -> tuple[Any, Any]:
    """The band for new counts, with the skewness of Poisson's law by Cornish and Fisher's term."""
    scatter, shift = quantile * xp.sqrt(xp.maximum(means, 0)), (quantile**2 - 1) / 6
    lower = xp.where(means > quantile**2 / 4, means + shift - xp.hypot(down, scatter), 0)
    return xp.maximum(lower, 0), means + shift + xp.hypot(up, scatter)
