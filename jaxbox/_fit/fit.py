"""What `curve_fit` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._base import arrays, internals, trees
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import ravel
from jaxbox._base.types import Array, Numeric, Tree, UserFunction
from jaxbox._fit import bands, columns, information, noise, quality, report, times
from jaxbox._fit.columns import predictors
from jaxbox._fit.data import (
    Data,
    array_module,
    as_gaussian,
    deviances_and_means,
    residuals,
    restored,
)
from jaxbox._fit.estimate import Estimate, Interval, warn
from jaxbox._fit.noise import two_sided
from jaxbox._fit.parameters import called
from jaxbox._fit.profiles.profiler import evaluated, linearised
from jaxbox._fit.profiles.surface import Optimum, may_have_kinks
from jaxbox._fit.recipe import Recipe, lost_function, portable
from jaxbox._functions import closures
from jaxbox._functions.forms import Form
from jaxbox._functions.functions import Functions, UserFunctions
from jaxbox._functions.losses import Loss
from jaxbox._loop.result import Result
from jaxbox._solve import eager

_judged = jax.jit(quality.judged, static_argnames="has_errors")

_LEAST_CHANGE = 1e-3
"""The change in the residuals, over their norm, that makes a fit another one."""
_CHANGED = (
    "`model` no longer gives the values that were fitted, so a variable that it reads has changed. "
    "Bind that when you fit, as in `functools.partial(model, width=width)`."
)


def _differs(functions: Functions, x: Tree, kept: Array, weighted_data: Array) -> jax.Array:
    objective = information.squares_of(functions, x)
    point = objective.layout.pack(x)
    now = (
        objective.value(point, None)[1] if functions.has_aux else ravel(objective.residuals(point))
    )
    kept = kept.astype(now.dtype)
    rounding = (100 * xp.finfo(now.dtype).eps * trees.norm(abs(weighted_data))).astype(now.dtype)
    return trees.norm(now - kept) > _LEAST_CHANGE * trees.norm(kept) + rounding


def has_changed(fit: "Fit", functions: Functions) -> jax.Array:
    """Whether these residuals, or for counts their means, differ much from the fit's."""
    kept = fit.result.aux if fit._model.is_poisson else fit._residuals
    size = abs(fit._data.y) * fit._data.weights
    return eager.call(_differs, Form(()), functions, fit.x, fit.x, kept, size, compiles=math.inf)


def with_constraints(functions: Functions, limited: Functions | None) -> Functions:
    return dataclasses.replace(functions, constraints=limited.constraints) if limited else functions


class Model(NamedTuple):
    """The user's model, and all else about a fit that is no array."""

    function: UserFunction
    convention: str
    names: tuple[str, ...]
    absolute_sigma: bool
    is_poisson: bool = False
    unread: tuple[int, ...] = ()
    """The leaves of `xdata` that the model does not read."""
    time_units: times.Units = ()
    constraints: Recipe | None = None

    def __reduce__(self) -> Any:
        return Model, (portable(self.function, lost_function), *self[1:])

    def __deepcopy__(self, _: object) -> "Model":
        return self

    def traced(self, data: Data, loss: Loss, params: Tree) -> Functions:
        """Its residuals, and for counts its means as `aux`."""
        function = deviances_and_means if self.is_poisson else residuals
        args = (
            self.function,
            self.convention,
            data._replace(x=columns.untraced(data.x), places=None),
        )
        return UserFunctions("model", function, args, self.is_poisson, loss).traced(params)

    def traced_curve(self, x: Tree, params: Tree) -> jax.tree_util.Partial:
        """Its values at `x`, as a function of the parameters."""
        call = lambda model, args, params: called(model, self.convention, args[0], params)
        return closures.converted("model", call, self.function, (columns.untraced(x),), params)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimate):
    """A fitted curve, as a pytree. It unpacks as `popt, pcov`, and prints as a report.

    Attributes:
        x: the parameters, in the form of `p0`, or as an array.
        stderr: their standard errors: 0 for one that is fixed or on a bound, inf if undetermined.
        covariance: the matrix over the flattened parameters.
        correlation: the same, scaled to a unit diagonal.
        residuals: (ydata − model) / sigma, or for counts the deviance residuals; 0 for a point
            that is left out.
        chi2: the sum of their squares, whatever the loss.
        dof: the points used, less the parameters that the data determine: not those that are fixed,
            redundant, or held by a bound or a constraint.
        aic: n ln(χ² / n) + 2k for k parameters that are not fixed, or with known errors χ² + 2k.
            Here n is the number of points used.
        bic: the same with k ln n.
        success: whether the solve converged.
        undetermined: like `x`: True for a parameter that the data do not determine.
        poor: whether the residuals are more than noise.
        result: the `Result` of the underlying `least_squares`.

    Examples:
        >>> import jaxbox
        >>> line = lambda x, slope, offset: slope * x + offset
        >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
        >>> fit.x.round(3).tolist(), fit.stderr.round(3).tolist(), int(fit.dof)
        ([2.3, 0.8], [0.173, 0.324], 2)
    """

    result: Result
    covariance: Array
    stderr: Tree
    correlation: Array
    undetermined: Tree
    chi2: Any
    dof: Any
    _variance: Any
    """That of one of `_residuals`, which carry the data's gain."""
    _residuals: Any
    _data: Data
    _box: Box
    _loss: Loss
    _model: Model = dataclasses.field(metadata={"static": True})
    _fitted_count: Any = None
    _search: Any = 0
    """A `report.Search`."""
    _limits: Any = None
    """The data of the constraints."""

    @property
    def _names(self) -> tuple[str, ...]:
        return self._model.names

    @property
    def _by_hessian(self) -> bool:
        return self._model.is_poisson

    def _functions(self) -> Functions:
        traced = self._model.constraints
        limited = traced.functions(self._limits, self.x, self._dtype) if traced else None
        return with_constraints(self._model.traced(self._data, self._loss, self.x), limited)

    def _may_have_kinks(self) -> bool:
        curve = self._model.traced_curve(self._data.x, self.x)
        return may_have_kinks(curve.func.jaxpr, len(jax.tree.leaves(self.x)))  # type: ignore[attr-defined]

    def _on_lanes(self, function: Callable[..., Tree], *arrays: Tree) -> Tree:
        """Also warns if the model has changed, as when it reads the variable of a loop."""

        is_alone = internals.is_at_top_level() and not np.ndim(self.success)
        if is_alone and super()._on_lanes(lambda fit: has_changed(fit, fit._functions())):
            warn(_CHANGED)
        return super()._on_lanes(function, *arrays)

    def _optimum(self, for_stderr: bool = False) -> Optimum:
        variance = self._variance
        if self._loss.is_robust and not for_stderr:
            variance = noise.robust_variance(self._residuals, self._data, self._loss, self.dof)
        return Optimum(self.x, self._box, variance, self.result.multipliers)

    def _quantile(self, level: Numeric) -> Array:
        is_known = self._model.absolute_sigma and not self._loss.is_robust
        return two_sided(level, None if is_known else self.dof, self._dtype)

    def _is_exact(self) -> Numeric:
        return (
            np.False_
            if self._model.absolute_sigma
            else quality.is_exact(self._residuals, self._data)
        )

    def _in_own_units(self, loss: Numeric) -> Any:
        return loss / self._data.gain / self._data.gain

    def _message(self) -> str:
        return report.curve_message(self)

    def _has_news(self) -> bool:
        return bool(self.poor or self._search == report.Search.TAKEN or self._variance == np.inf)

    def _summary(self) -> tuple[str, list[str]]:
        return report.curve_summary(self)

    def _like_y(self, vector: Any) -> Array:
        y, half = self._data.y, vector.shape[-1] // 2
        if np.iscomplexobj(y):
            with jax.numpy_dtype_promotion("standard"):
                vector = vector[..., :half] + 1j * vector[..., half:]
        return vector.reshape(y.shape)

    @property
    def residuals(self) -> Any:
        gain = array_module(self._data.gain).asarray(self._data.gain)[..., None]
        return restored(self._like_y(self._residuals / gain), self._data.places, 0)

    def _criterion(self, cost_each: Callable[[Any, Any], Any]) -> Array:
        module = array_module(self.chi2)
        used = (self._data.weights > 0).reshape(*np.shape(self.dof), -1).sum(axis=-1)
        count = (used * (2 if np.iscomplexobj(self._data.y) else 1)).astype(self.chi2.dtype)
        fitted = count - self.dof if self._fitted_count is None else self._fitted_count
        with np.errstate(divide="ignore"):  # From the residuals, since χ² may have underflowed.
            spread = module.log(module.sum(self._residuals**2, axis=-1) / count) - 2 * module.log(
                self._data.gain
            )
        misfit = self.chi2 if self._model.absolute_sigma else count * spread
        return misfit + fitted.astype(count.dtype) * cost_each(module, count)

    @property
    def aic(self) -> Array:
        return self._criterion(lambda module, count: 2)

    @property
    def bic(self) -> Array:
        return self._criterion(lambda module, count: module.log(count))

    @property
    def _misfit(self) -> quality.Misfit:
        def on_lane(fit: Fit, judge: Any = _judged) -> quality.Misfit:
            data, model = fit._data._replace(x=None, places=None), fit._model
            return judge(
                fit._like_y(fit._residuals),
                as_gaussian(data) if model.is_poisson else data,
                predictors(fit._data.x, data.y.shape, model.unread),
                fit.dof,
                has_errors=model.absolute_sigma,
                cap=fit._loss.scale if fit._loss.is_robust else None,
                means=fit.result.aux,
            )

        if np.ndim(self.dof) or not internals.is_at_top_level():
            return self._on_lanes(on_lane)
        return on_lane(jax.device_get(self), quality.judged)

    @property
    def poor(self) -> Any:
        """Whether the residuals are more than noise. The report says why.

        That is so if they follow a pattern in the order of x, if a constant fits far better, or if
        the errors are known and χ² is far too large.
        """
        pattern, excess, constant = self._misfit
        return pattern | excess | constant

    def _curve(self, x: Tree) -> tuple[jax.tree_util.Partial, Tree]:
        """The model at `x` or at the data, as a function of the parameters; and that `x`."""

        def attempt(x: Tree) -> Any:
            with columns.tracing_the_model():
                return self._model.traced_curve(x, self.x), x

        with columns.raising_the_cause(), arrays.off_numpy():
            if x is not None:
                plain = columns.as_predictors(times.in_units(x, self._model.time_units))
                return columns.in_first_form(attempt, x, plain, self._dtype)
            return attempt(self._data.x)

    def _at_all_points(self, values: Any, x: Tree) -> Numeric:
        places = self._data.places if x is None else None
        if places is None:
            return values
        return restored(xp.broadcast_to(values.ravel(), self._data.y.shape), places, np.nan)

    def predict(self, x: Tree = None) -> Array:
        """The fitted curve.

        Args:
            x: where, in the form of `xdata`; by default at the data.

        Returns:
            The model's values there.

        Examples:
            >>> import jaxbox
            >>> line = lambda x, slope, offset: slope * x + offset
            >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
            >>> fit.predict([4, 5]).round(3).tolist()
            [10.0, 12.3]
        """
        on_lane = lambda fit: fit._at_all_points(evaluated(fit._curve(x)[0], fit.x), x)
        return self._on_lanes(lambda fit: xp.asarray(on_lane(fit)))

    def band(self, x: Tree = None, level: float = 0.95, prediction: bool = False) -> Interval:
        """The pointwise confidence band of the curve, `(lower, upper)`, by the delta method.

        It keeps the parameters within their bounds, and is infinite where the data do not
        determine the curve. The real and imaginary parts of a complex curve each have their own.

        Args:
            x: where, in the form of `xdata`; by default at the data.
            level: the probability that the band holds the true curve at one point.
            prediction: whether it should hold a new observation, noise included, instead.

        Returns:
            A named pair `(lower, upper)`, each like the curve.

        Raises:
            ValueError: if `level` is not between 0 and 1.

        Examples:
            >>> import jaxbox
            >>> line = lambda x, slope, offset: slope * x + offset
            >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
            >>> [round(float(side[0]), 2) for side in fit.band([1.5])]
            [3.42, 5.08]
        """

        def on_lane(fit: Fit) -> Interval:
            (curve, at), quantile = fit._curve(x), fit._quantile(level)
            values, slopes, as_curve = linearised(curve, fit.x)
            down, up = fit._call(bands.reaches, fit._optimum(), quantile, slopes)
            if prediction and fit._model.is_poisson:
                sides = noise.around_means(values, down, up, quantile)
            else:
                if prediction:
                    shape = as_curve(values).shape
                    scatter = quantile * noise.deviations(fit, None if x is None else at, shape)
                    scatter = xp.resize(scatter, values.shape)
                    down, up = xp.hypot(down, scatter), xp.hypot(up, scatter)
                sides = values - down, values + up
            return Interval(*(xp.asarray(fit._at_all_points(as_curve(side), x)) for side in sides))

        return self._on_lanes(on_lane)

    def plot(self, figure: Any = None) -> Any:
        """Draws the data, the curve, its band and the residuals.

        Args:
            figure: a matplotlib figure to draw in; by default a new one of pyplot's.

        Returns:
            The figure.

        Raises:
            ValueError: if this is a batch of fits.
            ImportError: if matplotlib, from the `plot` extra, is not installed.

        Examples:
            >>> import jaxbox, matplotlib.figure
            >>> line = lambda x, slope, offset: slope * x + offset
            >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
            >>> len(fit.plot(matplotlib.figure.Figure()).axes)
            2
        """
        return report.plotted(self, figure)
