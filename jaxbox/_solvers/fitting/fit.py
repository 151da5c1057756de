"""What `curve_fit` returns."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxbox._box.bounds import Box
from jaxbox._compile import cache
from jaxbox._compile.forms import Form
from jaxbox._core import internals, trees
from jaxbox._core.checks import check_number, is_readable, is_traced
from jaxbox._core.types import Tree
from jaxbox._driver.functions import UserFunctions
from jaxbox._driver.reporting.result import Result
from jaxbox._linalg import jacobians
from jaxbox._methods.gauss_newton.losses import Loss
from jaxbox._solvers.fitting import report
from jaxbox._solvers.fitting.data import Data, as_arrays, as_floats, residuals
from jaxbox._solvers.fitting.intervals import profiled
from jaxbox._solvers.fitting.parameters import called


class Model(NamedTuple):
    function: Callable[..., Any]
    convention: str
    names: tuple[str, ...]
    absolute_sigma: bool
    was_searched: bool


class Interval(NamedTuple):
    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted curve, as a pytree. It unpacks as `popt, pcov`, and prints as a report.

    Attributes:
        x: the parameters, in the form of `p0`, or as an array.
        stderr: their standard errors: 0 for one that is fixed or on a bound, inf if undetermined.
        covariance: the matrix over the flattened parameters.
        correlation: the same, scaled to a unit diagonal.
        residuals: (ydata − model) / sigma, and 0 for a point that is left out.
        chi2: the sum of their squares, whatever the loss.
        dof: the points used, less the parameters that are free.
        aic: n ln(χ² / n) + 2k, or with `absolute_sigma` χ² + 2k.
        bic: the same with k ln n.
        success: whether the solve converged.
        undetermined: like `x`: True for a parameter that the data do not determine.
        result: that of `least_squares`.
    """

    result: Result
    covariance: Any
    stderr: Tree
    correlation: Any
    undetermined: Tree
    chi2: Any
    dof: Any
    _variance: Any
    _residuals: Any
    _data: Data
    _box: Box
    _loss: Loss
    _model: Model = dataclasses.field(metadata={"static": True})

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    @property
    def x(self) -> Tree:
        return self.result.x

    @property
    def success(self) -> Any:
        return self.result.success

    @property
    def residuals(self) -> Any:
        vector, y = self._residuals, self._data.y
        half = vector.shape[-1] // 2
        return (
            vector[..., :half] + 1j * vector[..., half:] if np.iscomplexobj(y) else vector
        ).reshape(y.shape)

    def _criterion(self, cost_each: Callable[[Any, Any], Any]) -> Any:
        xp: Any = jnp if isinstance(self.chi2, jax.Array) else np
        used = (self._data.weights > 0).reshape(*np.shape(self.dof), -1).sum(axis=-1)
        count = (used * (2 if np.iscomplexobj(self._data.y) else 1)).astype(self.chi2.dtype)
        with np.errstate(divide="ignore"):
            misfit = self.chi2 if self._model.absolute_sigma else count * xp.log(self.chi2 / count)
        return misfit + (count - self.dof.astype(count.dtype)) * cost_each(xp, count)

    @property
    def aic(self) -> Any:
        return self._criterion(lambda xp, count: 2)

    @property
    def bic(self) -> Any:
        return self._criterion(lambda xp, count: xp.log(count))

    @property
    def _is_doubtful(self) -> bool:
        return not np.all(self.success) or any(map(np.any, jax.tree.leaves(self.undetermined)))

    @property
    def message(self) -> Any:
        """What happened and what to try; for a batch of fits, a list of those."""
        if is_traced(self.dof):
            raise TypeError("`message` exists only outside jit. Inside, use `success`.")
        if np.ndim(self.dof):
            lanes = jax.device_get(self)
            return [jax.tree.map(lambda a, i=i: a[i], lanes).message for i in range(len(self.dof))]
        return report.message(self)

    def _on_lanes(self, function: Callable[["Fit"], Any]) -> Any:
        """`function` of each fit of a batch, in the fit's own precision and kind of array."""
        for _ in range(np.ndim(self.dof)):
            function = jax.vmap(function)
        at_top = internals.is_at_top_level()
        is_wide = at_top and self.chi2.dtype == np.float64
        with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
            found = function(self)
            return (
                found
                if isinstance(self.chi2, jax.Array) or not at_top
                else jax.tree.map(np.array, found)
            )

    def _curve(self, x: Any, params: Tree) -> jax.Array:
        x = (
            self._data.x
            if x is None
            else as_floats(as_arrays(np.asarray(x) if np.isscalar(x) else x), self.chi2.dtype)
        )
        as_jax = lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf
        return called(
            self._model.function, self._model.convention, *jax.tree.map(as_jax, (x, params))
        )

    def _quantile(self, level: Any) -> jax.Array:
        """The two-sided quantile of Student's t, or of the normal law if the errors are known."""
        from scipy.special import stdtrit  # Here, since it is slow to import.

        check_number("level", level, lambda p: 0 < p < 1, "between 0 and 1, such as 0.95")
        dtype = self.chi2.dtype
        dof = np.inf if self._model.absolute_sigma else self.dof
        quantile = lambda dof, level: np.asarray(stdtrit(dof, (1 + level) / 2), dtype)
        if not is_traced(dof, level):
            return jnp.asarray(quantile(np.asarray(dof, float), np.asarray(level, float)))
        result = jax.ShapeDtypeStruct((), dtype)
        on_host = lambda *arrays: quantile(*(np.asarray(a, float) for a in arrays))
        return jax.pure_callback(on_host, result, dof, level, vmap_method="broadcast_all")

    def predict(self, x: Any = None) -> Any:
        """The fitted curve at `x`, or at the data."""
        return self._on_lanes(lambda fit: fit._curve(x, fit.x))

    def band(self, x: Any = None, level: float = 0.95) -> Interval:
        """The pointwise confidence band of the curve, `(lower, upper)`, by the delta method.

        For a complex curve, the real and imaginary parts each have their own.
        """

        def on_lane(fit: Fit) -> Interval:
            vector, unravel = ravel_pytree(fit.x)

            def parts(vector: jax.Array) -> jax.Array:
                curve = fit._curve(x, unravel(vector))
                return (
                    jnp.stack([curve.real, curve.imag]) if jnp.iscomplexobj(curve) else curve[None]
                )

            values, columns = jacobians.by_autodiff(
                lambda v: parts(v).ravel(), vector, jacobians.modes_of(parts, vector)
            )
            effects = trees.finite_part(columns) * ravel_pytree(fit.stderr)[0][:, None]
            coupled = jnp.matmul(fit.correlation, effects, precision="highest")
            widths = fit._quantile(level) * jnp.sqrt(
                jnp.maximum(jnp.sum(effects * coupled, axis=0), 0)
            )
            sides = ((values + sign * widths).reshape(parts(vector).shape) for sign in (-1, 1))
            return Interval(
                *(side[0] if len(side) == 1 else side[0] + 1j * side[1] for side in sides)
            )

        return self._on_lanes(on_lane)

    def intervals(self, level: float = 0.95) -> Interval:
        """Profile-likelihood intervals, `(lower, upper)`, each like `x`.

        An end is the parameter's bound, or infinite, where the data do not exclude that.
        """

        def on_lane(fit: Fit) -> Interval:
            rise = fit._quantile(level) ** 2 * fit._variance / 2
            args = (fit._model.function, fit._model.convention, fit._data)
            functions = UserFunctions("model", residuals, args, loss=fit._loss).traced(fit.x)
            arrays = (fit._box, fit.x, fit.result.value, fit.stderr, rise)
            return Interval(*cache.call(profiled, Form("profile"), functions, *arrays))

        return self._on_lanes(on_lane)

    def plot(self, figure: Any = None) -> Any:
        """Draws the data, the curve, its band and the residuals, and returns the figure.

        It needs matplotlib, from the `plot` extra.
        """
        from jaxbox._solvers.fitting.plot import plotted

        return plotted(self, figure)

    def __repr__(self) -> str:
        if not all(map(is_readable, jax.tree.leaves((self.result, self.dof)))):
            return f"Fit(x={self.x}, success={self.success})"
        return report.described(self)
