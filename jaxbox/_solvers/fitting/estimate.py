"""What the results of `curve_fit` and `likelihood_fit` share."""

import abc
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._compile import cache, closures
from jaxbox._compile.forms import Form
from jaxbox._core import arrays, checks, internals, modes, trees
from jaxbox._core.arrays import lax, with_numpy_twin, xp
from jaxbox._core.packing import flattened
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.reports.result import Result
from jaxbox._linalg import jacobians
from jaxbox._solvers import eager, information
from jaxbox._solvers.fitting import columns, quantiles, report
from jaxbox._solvers.fitting.profiles.direct import direct_ends
from jaxbox._solvers.fitting.profiles.ends import EndKind
from jaxbox._solvers.fitting.profiles.scan import rises_at
from jaxbox._solvers.fitting.profiles.surface import Optimum
from jaxbox._solvers.fitting.profiles.walk import walked_ends
from jaxbox._solvers.pieces import as_jaxs


class Interval(NamedTuple):
    lower: Any
    upper: Any


class Derived(NamedTuple):
    value: Any
    stderr: Any


def warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning  # Here, since it is slow to import.

    checks.warn(message, OptimizeWarning)


def error_fields(root: information.Root, result: Result, noise: Any) -> dict[str, Any]:
    """The fields of an estimate that come from its information matrix."""
    errors, covariance, correlation = information.errors_of(root, noise)
    unravel = flattened(result.x)[1]
    is_unknown = ~root.is_known & ~xp.isnan(errors) & xp.isfinite(result.value)
    marked = lambda flat, unknown: flat | (unknown > 0)
    return {
        "covariance": covariance,
        "stderr": unravel(errors),
        "correlation": correlation,
        "undetermined": jax.tree.map(
            marked, result.undetermined, unravel(is_unknown.astype(errors.dtype))
        ),
    }


def fitted_count(box: Box, x: Tree) -> Any:
    """The number of parameters that bounds do not fix."""
    count = lambda low, high, x: ((low < high) & np.ones(np.shape(x), bool)).sum(dtype=np.int32)
    with jax.numpy_rank_promotion("allow"):
        return sum(jax.tree.leaves(jax.tree.map(count, *box, x)))


def _applied_to(functions: Functions, x: Tree) -> Tree:
    return functions.fun(x)


def _with_slopes(functions: Functions, x: Tree) -> tuple[jax.Array, jax.Array]:
    point, unravel = flattened(x)

    def flat(point: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(functions.fun(unravel(point)))
        parts = [
            part for a in leaves for part in ((a.real, a.imag) if xp.iscomplexobj(a) else (a,))
        ]
        return xp.concatenate([part.ravel().astype(point.dtype) for part in parts])

    values, slopes = jacobians.by_autodiff(flat, point, jacobians.modes_of(flat, point))
    return values, trees.finite_part(slopes).T


def _compiled_call(program: Callable[..., Any], function: Any, x: Tree) -> Any:
    with arrays.off_numpy():
        functions = Functions(function, None, False, False, None)
        return arrays.to_numpy(cache.compiled(program, Form(()), functions, x, is_small=True)(x))


@with_numpy_twin(_compiled_call)
def _call_of(program: Callable[..., Any], function: Any, x: Tree) -> Any:
    return program(Functions(function, None, False, False, None), x)


def evaluated(function: Any, x: Tree) -> Tree:
    """For a traced function of the parameters."""
    return _call_of(_applied_to, function, x)


def linearised(function: Any, x: Tree) -> tuple[Any, jax.Array, Callable[[Any], Tree]]:
    """Its outputs as one real vector, its Jacobian, and the way back from such a vector."""
    with arrays.off_numpy():
        shapes, structure = jax.tree.flatten(jax.eval_shape(lambda x: function(x), x))

    def restored(vector: jax.Array) -> Tree:
        leaves = []
        for like in shapes:
            is_complex = like.dtype.kind == "c"
            parts, vector = xp.split(vector, [like.size * (1 + is_complex)])
            leaf = lax.complex(*xp.split(parts, 2)) if is_complex else parts
            leaves.append(leaf.reshape(like.shape))
        return jax.tree.unflatten(structure, leaves)

    values, slopes = _call_of(_with_slopes, function, x)
    return values, slopes, restored


def _propagated(by_hessian: bool, functions: Functions, optimum: Optimum, slopes: Any) -> jax.Array:
    root = information.root_of(functions, optimum.box, optimum.x, by_hessian)
    return information.propagated(root, slopes, xp.sqrt(optimum.variance))


class Estimate(abc.ABC):
    """Fitted parameters with their errors. With a leading axis on every array, it is a batch."""

    result: Result
    covariance: Any
    stderr: Tree
    correlation: Any
    undetermined: Tree
    _box: Box

    @property
    @abc.abstractmethod
    def _names(self) -> tuple[str, ...]: ...

    @property
    @abc.abstractmethod
    def _by_hessian(self) -> bool:
        """Whether the information matrix is the Hessian, and not JᵀJ."""

    @abc.abstractmethod
    def _functions(self) -> Functions: ...

    @abc.abstractmethod
    def _message(self) -> str: ...

    @abc.abstractmethod
    def _summary(self) -> tuple[str, list[str]]:
        """The report's first line, and its lines on the fit as a whole."""

    # A likelihood has no noise to estimate. `Fit` overrides these.

    def _optimum(self, for_stderr: bool = False) -> Optimum:
        return Optimum(self.x, self._box, np.ones((), self._dtype))

    def _quantile(self, level: Any) -> Any:
        return quantiles.two_sided(level, None, self._dtype)

    def _is_exact(self) -> Any:
        return np.False_

    def _in_own_units(self, loss: Any) -> Any:
        return loss

    def _has_news(self) -> bool:
        """Whether the report should show the message of a fit that is not doubtful."""
        return False

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.covariance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        if not all(map(checks.is_readable, jax.tree.leaves((self.x, self.success)))):
            return f"Fit(x={self.x}, success={self.success})"
        return report.described(jax.device_get(self))

    @property
    def x(self) -> Tree:
        return self.result.x

    @property
    def success(self) -> Any:
        return self.result.success

    @property
    def message(self) -> Any:
        """What happened and what to try; for a batch of fits, a list of those."""
        if checks.is_traced(self.success):
            raise TypeError("`message` exists only outside jit. Inside, use `success`.")
        fit = jax.device_get(self)
        if not np.ndim(fit.success):
            return fit._message()
        return [jax.tree.map(lambda a, i=i: a[i], fit).message for i in range(len(fit.success))]

    @property
    def status(self) -> Any:
        """How the solve ended: a `Status`, as an integer array."""
        return self.result.status

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.result.value.dtype)

    @property
    def _is_doubtful(self) -> bool:
        return not np.all(self.success) or any(map(np.any, jax.tree.leaves(self.undetermined)))

    @property
    def _is_a_minimum(self) -> Any:
        """Whether a profile can start here. At a kink, its refits will show."""
        return self.success | self.result._stationary | self.result._at_kink

    def _on_lanes(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """`function` of each fit of a batch, in the fit's own precision and kind of array."""
        at_top, value = internals.is_at_top_level(), self.result.value
        with modes.own_float64(at_top and value.dtype == np.float64), modes.moving_options():
            if not np.ndim(value) and eager.is_possible(self, inputs):
                with arrays.on_numpy():
                    found = function(*arrays.to_numpy((self, *inputs)))
            else:
                for _ in range(np.ndim(value)):
                    function = jax.vmap(function)
                found = function(self, *inputs)
            gives_numpy = at_top and not isinstance(value, jax.Array)
            return jax.tree.map(np.array, found) if gives_numpy else as_jaxs(found)

    def _call(self, program: Callable[..., Any], *inputs: Any, compiles: float = 1) -> Any:
        program, form = functools.partial(program, self._by_hessian), Form(self._by_hessian)
        functions = self._functions()
        return eager.call(program, form, functions, self.x, *inputs, compiles=compiles, order=2)

    def intervals(self, level: float = 0.95) -> Interval:
        """Profile-likelihood confidence intervals, which stay right when errors are skewed.

        An end is the parameter's bound, or infinite, where the data do not exclude that. It is NaN
        if it cannot be found, and all are if the fit failed or a lower minimum turns up. Outside
        `jit` and `vmap`, a NaN comes with a warning that says why.

        Args:
            level: the probability that an interval holds the true value.

        Returns:
            A named pair `(lower, upper)`, each like `x`.

        Raises:
            ValueError: if `level` is not between 0 and 1.

        Examples:
            >>> import jaxbox
            >>> line = lambda x, slope, offset: slope * x + offset
            >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
            >>> [round(float(end[0]), 2) for end in fit.intervals(0.95)]
            [1.55, 3.05]
        """

        def problem(fit: Estimate) -> tuple[Optimum, Any]:
            optimum = fit._optimum()
            goal = fit._quantile(level) ** 2 * optimum.variance / 2
            return optimum, xp.where(fit._is_a_minimum, goal, xp.nan)

        found, ends = self._on_lanes(
            lambda fit: fit._call(direct_ends, *problem(fit), fit._is_exact())
        )
        if checks.is_opaque(ends.kind) or (np.asarray(ends.kind) == EndKind.PENDING).any():
            walked = lambda fit, ends: fit._call(walked_ends, *problem(fit), ends, compiles=3)
            found, ends = self._on_lanes(walked, ends)
        if not checks.is_opaque(ends.kind) and (text := self._about_lost(jax.device_get(ends))):
            warn(text)
        return Interval(*found)

    def _about_lost(self, ends: Any) -> str:
        is_lower = ends.kind == EndKind.LOWER_MINIMUM
        if not (is_void := is_lower | (ends.kind == EndKind.LOST)).any():
            return ""
        if is_void.ndim > 1:
            return (
                f"Some ends are NaN in {is_void.any(axis=-1).sum()} of {np.size(self.success)} "
                "fits: the fit or a refit failed, or a lower minimum turned up. The intervals of "
                "a single fit say which."
            )
        if not self._is_a_minimum:
            return f"The intervals are NaN, since the fit failed. {self.message}"
        if is_lower.any():
            return report.lower_minimum(self._names, ends.x[is_lower.argmax()])
        return report.lost_ends(self._names, is_void)

    def _index_of(self, name: str | int) -> int:
        if isinstance(name, int | np.integer) and 0 <= name < len(self._names):
            return int(name)
        if name not in self._names:
            raise ValueError(f"`name` must be one of {list(self._names)}, but got {name!r}.")
        return self._names.index(name)

    def profile(self, name: str | int, values: Any) -> Any:
        """The rise in χ², or in −2 log L, with one parameter held at each of `values`.

        The others are fitted again. The rise is inf outside the bounds, and NaN, with a warning,
        where a refit fails.

        Args:
            name: the parameter, as the report prints it, or its number there from 0.
            values: a number or an array, whose shape the result has.

        Returns:
            The rise at each value.

        Raises:
            ValueError: if no parameter has that `name`.

        Examples:
            >>> import jaxbox
            >>> line = lambda x, slope, offset: slope * x + offset
            >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
            >>> round(float(fit.profile("slope", 3.3)), 3)
            5.0
        """
        index, held = np.int32(self._index_of(name)), columns.numbers("values", values)

        def on_lane(fit: Estimate) -> jax.Array:
            flat = held.astype(fit._dtype).ravel()
            rises = (
                fit._call(rises_at, fit._optimum(), index, flat, compiles=3) if held.size else flat
            )
            return fit._in_own_units(2 * rises).reshape(held.shape)

        found = self._on_lanes(on_lane)
        if not checks.is_opaque(found) and (count := np.isnan(found).sum()):
            warn(f"The profile of {self._names[index]} is NaN where {count} refits failed.")
        return found

    def _applied(self, fn: Callable[..., Tree], _: tuple[()], x: Tree) -> Tree:
        """`fn` of the parameters that it names, or of all in order, or else of `x` as a whole."""
        try:
            arguments = inspect.signature(fn).parameters.values()
        except ValueError:
            return fn(x)
        wanted = [a.name for a in arguments if a.default is a.empty and a.kind is not a.VAR_KEYWORD]
        numbers = list(flattened(x)[0])
        if any(a.kind is a.VAR_POSITIONAL for a in arguments):
            if not columns.is_array(x):
                raise TypeError("`fn` takes `*args`, but the parameters have no order. Name them.")
            return fn(*numbers)
        known = dict(zip(self._names, numbers, strict=True)) | (x if isinstance(x, dict) else {})
        if wanted and set(wanted) <= known.keys():
            try:
                return fn(**{name: known[name] for name in wanted})
            except (TypeError, IndexError):  # In `lambda p: p[0]`, p may share a parameter's name.
                if len(wanted) > 1:
                    raise
        if len(wanted) <= 1:
            return fn(x)
        if len(wanted) != len(numbers) or isinstance(x, dict) or set(wanted) & known.keys():
            raise TypeError(f"`fn` takes {wanted}, but the parameters are {list(self._names)}.")
        return fn(*numbers)

    def derived(self, fn: Callable[..., Tree]) -> Derived:
        """A function of the parameters and its standard error, `(value, stderr)`.

        By the delta method, with their correlations. The error is inf if the data do not determine
        the value.

        Args:
            fn: takes parameters by their names, as in `lambda size, rate: size / rate`, or in
                order, or all of `x` as one argument. It returns an array or a pytree.

        Returns:
            A named pair `(value, stderr)`, each like the output of `fn`.

        Raises:
            TypeError: if the arguments of `fn` do not match the parameters.

        Examples:
            >>> import jaxbox
            >>> line = lambda x, slope, offset: slope * x + offset
            >>> fit = jaxbox.curve_fit(line, [0, 1, 2, 3], [1, 3, 5, 8], p0=[1, 1])
            >>> value, stderr = fit.derived(lambda slope, offset: 4 * slope + offset)
            >>> round(float(value), 3), round(float(stderr), 3)
            (10.0, 0.474)
        """
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of the parameters, but got {fn!r}.")

        def on_lane(fit: Estimate) -> Derived:
            as_arrays = lambda *inputs: jax.tree.map(xp.asarray, fit._applied(*inputs))
            function = closures.converted("fn", as_arrays, fn, (), fit.x)
            values, slopes, restored = linearised(function, fit.x)
            errors = fit._call(_propagated, fit._optimum(for_stderr=True), slopes)
            return Derived(restored(values), restored(errors))

        return self._on_lanes(on_lane)
