"""The eigenvalues of a Hessian in units of its own diagonal, and the rule for a flat direction."""

from typing import Any, NamedTuple

import jax

from jaxbox._core import control, trees
from jaxbox._core.arrays import lax, xp
from jaxbox._linalg import eigen
from jaxbox._linalg.factors import diagonal, product

_SWEEPS, _CONE_TURNS = 10, 5000
LEAST_SHARE = 1e-3
"""A variable takes part in a direction if it moves by this share of the one that moves most."""


def flatness(error: Any, users_eps: float) -> Any:
    """The most curvature that counts as none: the matrix's `error`, or the rounding of the data."""
    return xp.maximum(error, users_eps**2)


def takes_part(shares: Any) -> Any:
    return shares > LEAST_SHARE * shares.max()


def roots_of(matrix: jax.Array) -> jax.Array:
    """Units in which no entry exceeds 1 (Ruiz): √Hᵢᵢ if H is definite, and 0 for a row of zeros."""
    sizes = xp.abs(matrix)
    inverse_root = lambda entries: xp.where(entries > 0, lax.rsqrt(entries), 1)

    def sweep(_: jax.Array, units: jax.Array) -> jax.Array:
        return units * inverse_root(units * xp.max(sizes * units[None], axis=1))

    units = control.repeat(_SWEEPS, sweep, inverse_root(diagonal(sizes)))
    return trees.masked(xp.max(sizes, axis=1) > 0, 1 / units)


def column_norms(matrix: jax.Array) -> jax.Array:
    """Their squares may be out of range."""
    peaks = xp.max(xp.abs(matrix), axis=0)
    return peaks * xp.sqrt(xp.sum(xp.square(matrix / xp.where(peaks > 0, peaks, 1)[None]), axis=0))


class Spectrum(NamedTuple):
    """H⁻¹ = diag(units) directions diag(1 / curvatures) directionsᵀ diag(units)."""

    units: jax.Array
    """0 for a variable that is held, or has no curvature."""
    curvatures: jax.Array
    directions: jax.Array
    """Columns of length 1."""
    flatness: jax.Array
    resolution: jax.Array
    """The same as `flatness`, if the data were exact."""

    @property
    def is_flat(self) -> jax.Array:
        return xp.abs(self.curvatures) <= self.flatness

    def slopes(self, gradient: jax.Array) -> jax.Array:
        return product(trees.masked(self.units > 0, gradient * self.units), self.directions)

    def move(self, distances: jax.Array) -> jax.Array:
        """The step that goes so far along each direction."""
        return self.units * product(self.directions, distances)


def _scaled(matrix: jax.Array, units: jax.Array) -> jax.Array:
    """A variable without a unit gets a curvature of 1, and no coupling."""
    is_used = units > 0
    scaled = units[:, None] * matrix * units[None]
    return xp.where(
        is_used[:, None] & is_used[None], scaled, xp.diag(~is_used).astype(matrix.dtype)
    )


def of_hessian(matrix: jax.Array, units: jax.Array, error: Any, users_eps: float) -> Spectrum:
    """`error` is that of the matrix, as a share of its norm."""
    curvatures, directions = eigen.of_symmetric(_scaled(matrix, units))
    largest = xp.max(xp.abs(curvatures))
    limits = flatness(error * largest, users_eps), error * largest
    return Spectrum(units, curvatures, directions, *limits)


def lowest_in_cone(
    found: Spectrum, matrix: jax.Array, signs: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The direction of least curvature that has the `signs` which are not 0, and that curvature.

    It is found if `wanted`, by projected power iteration from both ends of the lowest eigenvector.
    """
    curvatures, directions = found.curvatures, found.directions
    matrix = _scaled(matrix, found.units)
    lowest = trees.row(directions.T, lax.argmin(curvatures, 0, xp.int32))[:, None]

    def lowered(_: jax.Array, ends: jax.Array) -> jax.Array:
        ends = ends - product(matrix, ends) / xp.max(xp.sum(xp.abs(matrix), axis=0))
        ends = xp.where(signs[:, None] * ends < 0, 0, ends)
        return ends * lax.rsqrt(xp.sum(ends * ends, axis=0))[None]

    turns = xp.where(wanted, _CONE_TURNS, 0).astype(xp.int32)
    ends = control.repeat(turns, lowered, xp.concatenate([lowest, -lowest], axis=1))
    first, second = xp.sum(ends * product(matrix, ends), axis=0)
    is_first = (first < second) | xp.isnan(second)
    return xp.where(is_first, ends[:, 0], ends[:, 1]), xp.fmin(first, second)


def of_factor(factor: jax.Array, units: jax.Array, eps: float, users_eps: float) -> Spectrum:
    """That of JᵀJ from the R of J = QR, since JᵀJ itself has lost half of the digits."""
    is_used = units > 0
    scaled = xp.where(is_used[None], factor * units[None], 0)
    stacked = xp.concatenate([scaled, xp.diag(~is_used).astype(factor.dtype)])
    curvatures, directions = eigen.of_square(stacked)
    error = eps**1.6  # A few thousand roundings of J in float64, and a few dozen in float32.
    limits = flatness(error * xp.max(curvatures), users_eps), error * xp.max(curvatures)
    return Spectrum(units, curvatures, directions, *limits)


def with_hessian(squares: Spectrum, matrix: jax.Array, error: Any) -> Spectrum:
    """The spectrum of JᵀJ, plus what of the residuals' own curvature is clear of its `error`."""
    curvatures, directions = squares.curvatures, squares.directions
    rest = product(directions.T, product(_scaled(matrix, squares.units), directions))
    rest = rest - xp.diag(curvatures)
    rest = trees.masked(xp.abs(rest) > error * xp.max(curvatures), rest)
    weights = lax.rsqrt(
        xp.maximum(xp.maximum(curvatures, xp.abs(diagonal(rest))), 4 * squares.flatness)
    )
    values, mixes = eigen.of_symmetric(
        weights[:, None] * (xp.diag(curvatures) + rest) * weights[None]
    )
    directions = product(directions * weights[None], mixes)
    norms = xp.sqrt(xp.sum(directions * directions, axis=0))
    return squares._replace(curvatures=values / norms**2, directions=directions / norms[None])
