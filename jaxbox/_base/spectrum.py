"""The eigenvalues of a Hessian in units of its own diagonal, and the rule for a flat direction.

A few are found by Jacobi's rotations, since a call to LAPACK splits a compiled loop into kernels:
a batch of small fits then takes half as long again.
"""

from typing import Any, NamedTuple

import jax

from jaxbox._base import control, trees
from jaxbox._base.arrays import lax, with_numpy_twin, xp
from jaxbox._base.factors import diagonal, product
from jaxbox._base.types import Tree

_FEW, _MOST_SWEEPS = 8, 30


def _identity_like(matrix: jax.Array) -> jax.Array:
    """It has the matrix's lanes, since `vmap` cannot stack sharded lanes beside a constant."""
    return xp.where(xp.eye(len(matrix), matrix.shape[1], dtype=bool), 1, xp.where(False, matrix, 0))


def _rotated(left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues and the eigenvectors of the symmetric leftᵀ right, which is never formed."""
    size, eps = left.shape[1], float(xp.finfo(left.dtype).eps)

    def rotate(carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        rows, i, j, quiet, count = carry
        first, second = trees.row(rows, i), trees.row(rows, j)
        terms = first[1] * second[2]
        coupling, gap = xp.sum(terms), xp.sum(second[1] * second[2] - first[1] * first[2])
        cotangent = gap / (2 * coupling)
        tangent = 1 / (cotangent + xp.copysign(xp.sqrt(1 + cotangent * cotangent), cotangent))
        tangent = trees.masked(xp.abs(coupling) > eps * xp.sum(xp.abs(terms)), tangent)
        cosine = 1 / xp.sqrt(1 + tangent * tangent)
        rows = trees.set_row(rows, i, cosine * (first - tangent * second))
        rows = trees.set_row(rows, j, cosine * (second + tangent * first))
        i = xp.where(j < size - 1, i, (i + 1) % (size - 1))
        j = xp.where(j < size - 1, j + 1, i + 1)
        # The convergence is quadratic, so a sweep of such small angles is the last.
        return rows, i, j, trees.masked(xp.abs(tangent) <= eps**0.5, quiet + 1), count + 1

    pairs, zero = size * (size - 1) // 2, xp.int32(0)
    rows = xp.stack([_identity_like(right.T), left.T, right.T], axis=1)
    goes_on = lambda carry: (carry[3] < pairs) & (carry[4] < _MOST_SWEEPS * pairs)
    rows = control.while_loop(goes_on, rotate, (rows, zero, zero + 1, zero, zero))[0]
    return xp.sum(rows[:, 1] * rows[:, 2], axis=1), rows[:, 0, :size].T


def _by_lapack(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    return tuple(xp.linalg.eigh(matrix))


def _of_square_by_lapack(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    _, roots, rows = xp.linalg.svd(factor, full_matrices=False)
    return roots**2, rows.T


@with_numpy_twin(_by_lapack)
def of_symmetric(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues in any order, and the eigenvectors as columns."""
    if len(matrix) > _FEW:
        return _by_lapack(matrix)
    return _rotated(_identity_like(matrix), matrix)


@with_numpy_twin(_of_square_by_lapack)
def of_square(factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same for factorᵀ factor, to twice the digits that forming it would leave (Hestenes)."""
    return _of_square_by_lapack(factor) if factor.shape[1] > _FEW else _rotated(factor, factor)


_SWEEPS, _CONE_TURNS = 10, 5000
LEAST_SHARE = 1e-3
"""A variable takes part in a direction if it moves by this share of the one that moves most."""


def flatness(error: Any, users_eps: float) -> Any:
    """The most curvature that counts as none: the matrix's `error`, or the rounding of the data."""
    return xp.maximum(error, users_eps**2)


def takes_part(shares: jax.Array) -> Any:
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

    def taking_part(self, is_chosen: jax.Array) -> jax.Array:
        """The variables that the chosen directions move."""
        return takes_part(xp.max(xp.where(is_chosen[None], xp.abs(self.directions), 0), axis=1))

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
    curvatures, directions = of_symmetric(_scaled(matrix, units))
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
    curvatures, directions = of_square(stacked)
    error = eps**1.6  # A few thousand roundings of J in float64, and a few dozen in float32.
    limits = flatness(error * xp.max(curvatures), users_eps), error * xp.max(curvatures)
    return Spectrum(units, curvatures, directions, *limits)


def with_hessian(squares: Spectrum, matrix: jax.Array, error: jax.Array) -> Spectrum:
    """The spectrum of JᵀJ, plus what of the residuals' own curvature is clear of its `error`."""
    curvatures, directions = squares.curvatures, squares.directions
    rest = product(directions.T, product(_scaled(matrix, squares.units), directions))
    rest = rest - xp.diag(curvatures)
    rest = trees.masked(xp.abs(rest) > error * xp.max(curvatures), rest)
    weights = lax.rsqrt(
        xp.maximum(xp.maximum(curvatures, xp.abs(diagonal(rest))), 4 * squares.flatness)
    )
    values, mixes = of_symmetric(weights[:, None] * (xp.diag(curvatures) + rest) * weights[None])
    directions = product(directions * weights[None], mixes)
    norms = xp.sqrt(xp.sum(directions * directions, axis=0))
    return squares._replace(curvatures=values / norms**2, directions=directions / norms[None])
