"""The information matrix at an estimate, as a root W of its inverse: the covariance is W Wᵀ.

Every error bar comes from W, since the covariance itself has lost half of the digits.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees, widening
from jaxbox._core.packing import Layout, Packed, ravel, unravel
from jaxbox._core.tracing import can_trace, change_of, hessian_product
from jaxbox._core.types import Tree
from jaxbox._core.vectors import each
from jaxbox._driver import oracles
from jaxbox._driver.derivatives import NO_SECOND_DERIVATIVE
from jaxbox._driver.functions import Functions
from jaxbox._driver.objective import Objective
from jaxbox._driver.sum_of_squares import SumOfSquares
from jaxbox._finish.model import is_held
from jaxbox._finish.terrain import ROUNDINGS, Oracle, Spot, Terrain
from jaxbox._linalg import factors, jacobians, spectrum
from jaxbox._linalg.factors import product
from jaxbox._linalg.spectrum import Spectrum

_MOST_ENTRIES = 2**27
# An eigenvalue of the scaled Hessian that may owe its size to an inexact minimum.
_SMALL = 1e-3


class Root(NamedTuple):
    """W = diag(units) axes, with a row for each variable, in the order of the leaves."""

    free: jax.Array
    """False for a variable that is held, whose row of W is zero."""
    units: jax.Array
    """Each variable's error if all others were known: inf if it has no effect."""
    axes: jax.Array
    """The directions that the data determine, as columns one standard error long."""
    null_axes: jax.Array
    """The other directions, at the least length that they may have."""
    gradient: jax.Array

    @property
    def matrix(self) -> jax.Array:
        return trees.finite_part(self.units)[:, None] * self.axes

    @property
    def is_known(self) -> jax.Array:
        """For each variable: whether it is held, or the data determine it."""
        return self.determines(jnp.eye(len(self.free), dtype=self.axes.dtype)) & (
            self.units < jnp.inf
        )

    def determines(self, slopes: jax.Array) -> jax.Array:
        """For each row of `slopes`, a gradient times `units`: whether no null axis moves it."""
        squares = lambda axes: jnp.sum(jnp.square(product(slopes, axes)), axis=1)
        return squares(self.null_axes) <= squares(self.axes) / 10


def check_size(rows: int, size: int) -> None:
    if max(rows, size) * size > _MOST_ENTRIES:
        raise ValueError(
            f"`x` has {size:,} variables, so `covariance` needs a {max(rows, size):,} × {size:,} "
            f"matrix, but holds at most {_MOST_ENTRIES:,} entries. Pass only the variables of "
            "interest as `x`, and the rest in `args`."
        )


def objective_of(functions: Functions, x: Tree) -> Objective:
    objective = Objective.of_functions(functions, x)
    return SumOfSquares.of(objective, objective.layout.pack(x)) if functions.loss else objective


def _curvature_errors(
    found: Spectrum, matrix: jax.Array, spot: Spot, terrain: Terrain
) -> jax.Array:
    """Along a curved valley of minima the curvature is as large as the gradient that is left, and
    a Newton step across the valley removes it."""
    assert terrain.oracle.curvature is not None
    distances = -found.slopes(spot.gradient.flat) / found.curvatures
    step = spot.x.from_flat(found.move(jnp.where(found.curvatures > _SMALL, distances, 0)))
    change = trees.finite_part(terrain.oracle.curvature(terrain.moved(spot.x, step).tree) - matrix)
    axes = found.units[:, None] * found.directions
    return jnp.minimum(2 * jnp.abs(jnp.sum(axes * product(change, axes), axis=0)), _SMALL)


@jax.numpy_dtype_promotion("standard")
def _root(
    layout: Layout, is_wide: bool, holds_bounds: bool, oracle: Oracle, x: Packed, box: Box
) -> Root:
    """From the local model, as the finish builds it."""
    terrain = Terrain.of(oracle, layout, box, is_wide, True)
    spot, eps = terrain.at(terrain.vector(x)), terrain.eps
    if oracle.curvature is None:
        assert oracle.jacobian is not None
        matrix = oracle.jacobian(spot.x.tree)
        roots = spectrum.column_norms(matrix)
    else:
        matrix = oracle.curvature(spot.x.tree)
        roots = jnp.sqrt(jnp.abs(factors.diagonal(matrix)))
    gradient = spot.gradient.flat
    is_usable = each.isfinite(spot.gradient) | ((terrain.lower < spot.x) & (spot.x < terrain.upper))
    free = (is_usable & (terrain.lower < terrain.upper)).flat
    if holds_bounds:
        gaps = terrain.gaps(spot.x, -spot.gradient).flat
        free &= ~(is_held(gradient, gaps, trees.finite_part(roots), 0) & (gaps < jnp.inf))
    else:
        free &= jnp.isfinite(gradient)
    units = jnp.where(free, 1 / roots, 0)
    if oracle.curvature is None:
        found = spectrum.of_factor(matrix, trees.finite_part(units), eps, terrain.users_eps)
        floor = found.flatness
    else:
        found = spectrum.of_hessian(
            matrix, trees.finite_part(units), ROUNDINGS * eps, terrain.users_eps
        )
        floor = jnp.fmax(found.flatness, _curvature_errors(found, matrix, spot, terrain))
    is_null = (found.curvatures <= floor)[None]
    axes = found.directions * lax.rsqrt(jnp.maximum(found.curvatures, floor))[None]
    axes = jnp.where(free[:, None], axes, 0)
    numbers = units, jnp.where(is_null, 0, axes), jnp.where(is_null, axes, 0), gradient
    return Root(free, *trees.cast(numbers, layout.dtype))


def _along_jacobian(objective: SumOfSquares, x: Packed, root: jax.Array) -> jax.Array:
    values, columns = jacobians.by_autodiff(objective.residuals, x, objective.modes)
    columns = objective.weighted(values, trees.finite_part(columns))
    rows = product(root.T, jax.vmap(ravel)(columns))
    return product(rows, rows.T)


def _along_hessian(objective: Objective, x: Packed, root: jax.Array) -> jax.Array:
    return product(root.T, product(trees.finite_part(oracles.hessian(objective, None, x)), root))


def root_of(
    functions: Functions, box: Box, x: Tree, by_hessian: bool, holds_bounds: bool = True
) -> Root:
    """W for residuals whose errors are 1, or for a negative log-likelihood.

    The information is the Hessian if `by_hessian`, and else JᵀJ. Fixed variables are held, and if
    it `holds_bounds`, so are those on an active bound.
    """
    objective = objective_of(functions, x)
    layout, packed_box = objective.layout, box.packed(objective.layout)
    point = geometry.clip(layout.pack(x), packed_box)
    gradient_at = lambda x: objective.gradient(x, None)[1]
    by_hessian = by_hessian and can_trace(lambda x: hessian_product(gradient_at, x)(x), point)
    if not (by_hessian or functions.loss):
        raise TypeError(NO_SECOND_DERIVATIVE)
    along: Callable[..., jax.Array] = _along_hessian if by_hessian else _along_jacobian
    if not by_hessian:
        check_size(trees.size(jax.eval_shape(objective.residuals, point)), layout.size)  # type: ignore[attr-defined]

    constant, place, walls = lax.stop_gradient((objective, point, packed_box))
    oracle, is_wide = oracles.whole_oracle(constant, place, walls, by_hessian)
    work = functools.partial(_root, layout, is_wide, holds_bounds)
    root = (
        widening.in_float64(work, oracle, place, walls) if is_wide else work(oracle, place, walls)
    )
    free = root.free

    # Derivatives: if WᵀIW moves from 1 to L Lᵀ, then W moves to W L⁻ᵀ.
    moved = jnp.eye(len(free), dtype=layout.dtype) + change_of(along(objective, point, root.matrix))
    solved = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(moved), root.axes.T, lower=True)
    root = root._replace(axes=root.axes + change_of(solved.T))
    if len(point.packed_blocks) == 1:
        return root
    # Blocks are not in the order of the leaves.
    order = ravel(layout.unpack(unravel(jnp.arange(len(free), dtype=jnp.int32), point)))
    return jax.tree.map(lambda rows: rows[order], root)


def _times(array: jax.Array, factor: Any) -> jax.Array:
    """The product, but +inf for an infinite factor, and with finite derivatives."""
    return jnp.where(jnp.isfinite(factor), array * trees.finite_part(factor), jnp.abs(factor))


def row_norms(rows: jax.Array) -> jax.Array:
    squares = jnp.sum(rows * rows, axis=1)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def errors_of(root: Root, noise: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The standard errors, covariance and correlation, for residuals whose error is `noise`.

    An undetermined variable has inf on the diagonal, and NaN beside it.
    """
    diagonal = jnp.eye(len(root.free), dtype=bool)
    is_known = root.is_known
    is_defined = ~jnp.isnan(root.units + jnp.sum(root.axes, axis=1))
    lengths = row_norms(root.axes)
    directions = root.axes / jnp.where(lengths > 0, lengths, 1)[:, None]
    correlation = product(directions, directions.T)
    # The errors come apart from the matrix, in which their squares may overflow.
    errors = trees.finite_part(root.units) * lengths
    scaled = errors * trees.finite_part(noise)
    matrix = _times(
        scaled[:, None] * correlation * scaled[None], jnp.where(noise < jnp.inf, 1, noise)
    )

    unknown = jnp.where(is_defined, jnp.inf, jnp.nan).astype(errors.dtype)
    both = lambda flags: flags[:, None] & flags[None]
    matrix = jnp.where(both(is_known), matrix, jnp.where(diagonal, unknown[None], jnp.nan))
    correlation = jnp.where(both(root.free), jnp.where(both(is_known), correlation, jnp.nan), 0)
    return (
        jnp.where(root.free, jnp.where(is_known, _times(errors, noise), unknown), 0),
        jnp.where(both(root.free), matrix, 0),
        jnp.where(diagonal, 1, correlation),
    )


def propagated(root: Root, slopes: jax.Array, noise: Any) -> jax.Array:
    """The standard error of each function whose gradient is a row of `slopes` (the delta method).

    It is inf for one that depends on an undetermined direction.
    """
    scaled = jnp.where(root.free[None], slopes, 0) * trees.finite_part(root.units)[None]
    peaks = lax.stop_gradient(jnp.max(jnp.abs(scaled), axis=1))
    scaled /= jnp.where(peaks > 0, peaks, 1)[:, None]
    is_lost = jnp.any((root.units == jnp.inf)[None] & (slopes != 0), axis=1)
    errors = _times(peaks * row_norms(product(scaled, root.axes)), noise)
    is_lost |= ~root.determines(scaled) & ~jnp.isnan(errors)
    return jnp.where(is_lost, jnp.inf, errors)
