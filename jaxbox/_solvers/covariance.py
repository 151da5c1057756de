"""Standard errors of a fit or of a maximum-likelihood estimate."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._box import bounds, geometry
from jaxbox._box.bounds import Box, SharedBox, resolve
from jaxbox._compile import cache
from jaxbox._compile.forms import Form
from jaxbox._core import modes, trees
from jaxbox._core.packing import Layout, Packed, ravel, unravel
from jaxbox._core.tracing import can_trace, hessian_product
from jaxbox._core.types import Bound, Params, Scalar, Tree
from jaxbox._driver.derivatives import NO_SECOND_DERIVATIVE
from jaxbox._driver.functions import Functions, UserFunctions
from jaxbox._driver.objective import Objective
from jaxbox._driver.reporting.result import Result
from jaxbox._driver.sum_of_squares import packed_residuals
from jaxbox._linalg import factors, jacobians
from jaxbox._solvers import inputs

_MOST_ENTRIES = 2**27
_ROUNDINGS = 16
# In standard errors: a solver may stop this short of a bound that the gradient presses on.
_NEAR = 0.01
# An eigenvalue of the scaled Hessian that may owe its size to an inexact minimum.
_SMALL = 1e-3


class Covariance(NamedTuple):
    matrix: jax.Array
    stderr: Tree


class _Spectrum(NamedTuple):
    """The eigenvalues and vectors of the information matrix, scaled to a unit diagonal."""

    free: jax.Array
    units: jax.Array
    values: jax.Array
    vectors: jax.Array
    """The eigenvectors, as rows."""
    floor: jax.Array
    """For each eigenvalue, the size below which it is zero within its error."""


def _check_size(rows: int, size: int) -> None:
    if max(rows, size) * size > _MOST_ENTRIES:
        raise ValueError(
            f"`x` has {size:,} variables, so `covariance` needs a {max(rows, size):,} × {size:,} "
            f"matrix, but holds at most {_MOST_ENTRIES:,} entries. Pass only the variables of "
            "interest as `x`, and the rest in `args`."
        )


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _is_free(x: Packed, box: Box, gradient: jax.Array, unit: jax.Array, noise: Any) -> jax.Array:
    """`unit` is the inverse root of each variable's curvature, and `noise` its error in units."""
    distance = ravel(geometry.distance_to_bound(unravel(gradient, x), x, box))
    on_bound = ravel(jax.tree.map(lambda x, low, high: (x <= low) | (x >= high), x, *box))
    pressed = (distance / unit < jnp.abs(gradient) * unit) & (distance / unit < _NEAR * noise)
    return ~((distance == 0) | pressed | (on_bound & ~jnp.isfinite(gradient)))


def _of_residuals(
    functions: Functions, x: Packed, box: Box, layout: Layout, is_absolute: bool
) -> _Spectrum:
    """From J's own factor, since JᵀJ would lose half of the digits."""
    function = lambda x: packed_residuals(functions.fun(layout.given(x), None)[0], layout.dtype)
    count = trees.size(jax.eval_shape(function, x))
    _check_size(count, trees.size(x))
    modes = jacobians.modes_of(function, x)
    values, columns = jacobians.dense(function, x, modes, box)
    loss = functions.loss
    assert loss is not None
    gradient, size = trees.project(columns, loss.slopes(values)), trees.norm(values)
    if loss.is_robust:  # As in SciPy, by the loss's own curvature.
        weights = loss.weights(values, float(jnp.finfo(layout.dtype).eps))
        columns = jax.tree.map(lambda c, w: c * w[None], columns, weights)
        size = jnp.sqrt(2 * loss.value(values))
    columns, peaks = jacobians.normalised(columns)
    padded = jax.tree.map(lambda c: jnp.concatenate([c, jnp.zeros_like(c[:1])]), columns)
    factor = factors.orthogonalised(padded)[1][:-1, :-1]
    norms = jnp.linalg.norm(factor, axis=0)
    free = _is_free(x, box, gradient, 1 / (norms * peaks), size / count**0.5)

    scaled = jnp.where(free[None] & (norms[None] > 0), factor / norms[None], 0)
    _, roots, vectors = jnp.linalg.svd(
        jnp.concatenate([scaled, jnp.diag(~free).astype(layout.dtype)]), full_matrices=False
    )
    spare = count - jnp.sum(free, dtype=layout.dtype)
    noise = 1 if is_absolute else jnp.where(spare > 0, size / jnp.sqrt(spare), jnp.nan)
    floor = jnp.square(_ROUNDINGS * jnp.finfo(layout.dtype).eps * jnp.maximum(roots[0], 1))
    return _Spectrum(free, noise / (norms * peaks), roots**2, vectors, jnp.full_like(roots, floor))


def _of_likelihood(functions: Functions, x: Packed, box: Box, layout: Layout) -> _Spectrum:
    gradient_at = lambda x: Objective(functions, layout, False).gradient(x, None)[1]
    if not can_trace(lambda x: hessian_product(gradient_at, x)(x), x):
        raise TypeError(NO_SECOND_DERIVATIVE)

    def hessian_at(x: Packed) -> jax.Array:
        product = hessian_product(gradient_at, x)
        return jacobians.on_unit_vectors(lambda v: ravel(product(v)), x)

    gradient, hessian = ravel(gradient_at(x)), hessian_at(x)
    units = lax.rsqrt(jnp.abs(factors.diagonal(hessian)))
    free = _is_free(x, box, gradient, units, 1)
    scales, both = jnp.where(free & (units < jnp.inf), units, 0), free[:, None] & free[None]
    scaled = lambda matrix: jnp.where(both, scales[:, None] * matrix * scales[None], 0)
    values, vectors = jnp.linalg.eigh(scaled(hessian) + jnp.diag(~free).astype(layout.dtype))

    # Along a curved valley of minima the curvature is as large as the gradient that is left, and
    # a Newton step across the valley removes it.
    slopes = _product(jnp.where(free, scales * gradient, 0), vectors)
    step = -scales * _product(vectors, jnp.where(values > _SMALL, slopes / values, 0))
    moved = geometry.land(x, unravel(trees.finite_part(step), x), box, layout)
    changes = jnp.sum(vectors * _product(scaled(hessian_at(moved) - hessian), vectors), axis=0)
    rounding = _ROUNDINGS * jnp.finfo(layout.dtype).eps * jnp.maximum(values[-1], 1)
    floor = jnp.fmax(rounding, jnp.minimum(2 * jnp.abs(changes), _SMALL))
    return _Spectrum(free, units, values, vectors.T, floor)


def _inverse(spectrum: _Spectrum) -> jax.Array:
    """The inverse, with inf on the diagonal and NaN beside it for undetermined variables."""
    free, _, values, vectors, floor = spectrum
    is_null = values <= floor
    matrix = _product(vectors.T * jnp.where(is_null, 0, 1 / values)[None], vectors)
    unseen = _product(jnp.where(is_null, 1 / floor, 0), vectors**2)
    determined = unseen < factors.diagonal(matrix) / 10
    unknown = jnp.where(jnp.eye(len(free), dtype=bool), jnp.inf, jnp.nan).astype(matrix.dtype)
    return jnp.where(determined[:, None] & determined[None], matrix, unknown)


def estimate(is_absolute: bool, functions: Functions, box: SharedBox, x: Tree) -> Covariance:
    """`covariance` inside compiled code, for arguments that are checked and traced."""
    layout, opened = Layout.of(x), box.open()
    packed_box = opened.packed(layout)
    point = geometry.clip(layout.pack(x), packed_box)
    if functions.loss:
        spectrum = _of_residuals(functions, point, packed_box, layout, is_absolute)
    else:
        spectrum = _of_likelihood(functions, point, packed_box, layout)
    scaled, units, free = _inverse(spectrum), spectrum.units, spectrum.free
    # The errors come apart from the matrix, in which their squares may overflow.
    errors = jnp.where(free, units * jnp.sqrt(factors.diagonal(scaled)), 0)
    matrix = jnp.where(free[:, None] & free[None], units[:, None] * scaled * units[None], 0)
    errors, matrix = (jnp.where(bounds.is_valid(opened), a, jnp.nan) for a in (errors, matrix))

    if len(point.packed_blocks) > 1:  # Blocks are not in the order of the leaves.
        order = ravel(layout.unpack(unravel(jnp.arange(len(free), dtype=jnp.int32), point)))
        matrix = matrix[order][:, order]
    return Covariance(matrix, layout.narrow(layout.export(unravel(errors, point))))


def _box_of(result: Result) -> tuple[Tree, Tree]:
    """Bounds that fix the variables which are on a bound in `result`."""
    if (mask := result.active_mask) is None:
        return None, None
    side = lambda limit: jax.tree.map(lambda m, x: jnp.where(m != 0, x, limit), mask, result.x)
    return side(-jnp.inf), side(jnp.inf)


@modes.moving_options()
def covariance(
    fun: Callable[..., Any],
    x: Params | Result,
    lower: Bound = None,
    upper: Bound = None,
    *,
    args: tuple[Any, ...] = (),
    residuals: bool = False,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: Scalar = 1.0,
    absolute_sigma: bool = False,
) -> Covariance:
    """The covariance `matrix` of an estimate `x`, and its standard errors `stderr`.

    `matrix` is over the flattened leaves of `x`, and `stderr` is a tree like `x`. A variable that
    is fixed or on an active bound has zero error, and the rest are conditional on it. One that
    the data do not determine, at this precision, gets inf or NaN.

    Args:
        fun: a summed negative log-likelihood, whose inverse Hessian is the covariance.
        x: its minimiser, or the `Result` that holds it and knows which bounds it is on.
        lower: the bounds under which it was found.
        upper: likewise.
        args: further arguments of `fun`.
        residuals: whether `fun` returns residuals r instead. The covariance is then s² (JᵀJ)⁻¹,
            with s² = Σr² / (residuals − free variables).
        loss: that of the fit, whose curvature then weights J, and whose value replaces Σr².
        f_scale: likewise.
        absolute_sigma: whether the residuals are in units of their true errors, so that s = 1.

    >>> import jax.numpy as jnp, jaxbox
    >>> data = jnp.array([1.0, 3.0, 5.0, 7.0])
    >>> matrix, stderr = jaxbox.covariance(lambda mean: data - mean, 4.0, residuals=True)
    >>> round(float(stderr), 3)
    1.291
    """
    inputs.check_function("fun", fun)
    if isinstance(x, Result) and lower is None and upper is None:
        lower, upper = _box_of(x)
    x, args = inputs.as_start(x, "x"), inputs.as_args(args)
    _check_size(0, trees.size(x))
    box, residuals = SharedBox.of(resolve(lower, upper, x)), bool(residuals)
    if residuals:
        robust = inputs.as_loss(loss, f_scale, trees.working_dtype(x))
        functions = UserFunctions("fun", fun, args, loss=robust).traced(x)
    elif loss != "linear":
        raise ValueError("`loss` applies to residuals. Pass `residuals=True`, or leave it out.")
    else:
        try:
            functions = UserFunctions("fun", fun, args).traced(x)
        except TypeError as error:
            error.add_note("If `fun` returns residuals, pass `residuals=True`.")
            raise
    program = functools.partial(estimate, bool(absolute_sigma))
    return cache.call(program, Form(bool(absolute_sigma)), functions, box, x, order=2 - residuals)
