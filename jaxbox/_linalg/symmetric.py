"""Solves with a symmetric matrix, definite or not, on the variables that are not active.

Each variable is first put in units of its own curvature. A solution that cannot be trusted is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbox._core import control, trees, widening
from jaxbox._core.packing import ravel, unravel
from jaxbox._core.types import Tree
from jaxbox._linalg import jacobians, spectrum
from jaxbox._linalg.factors import product
from jaxbox._linalg.minres import Matvec, minres

_FEW = 128
# One solve is accurate only beside its largest entry. Each further one gains as many digits.
_ROUNDS, _MOST_ERROR = 3, 1e-2
_QUICK_SWEEPS, _SWEEPS = 10, 24


class Solved(NamedTuple):
    solution: Tree
    curvatures: Tree
    """About the magnitude of each diagonal entry."""


def _direct(
    matvec: Matvec, users_eps: float, transposed: bool, active: Tree, doubted: Tree, side: Tree
) -> Solved:
    whole = jacobians.on_unit_vectors(lambda v: ravel(matvec(v)), side)
    free, eps = ~ravel(active), float(jnp.finfo(whole.dtype).eps)
    matrix = jnp.where(free[:, None] & free[None], whole, jnp.eye(len(free), dtype=whole.dtype))
    roots = spectrum.roots_of(matrix)
    units, is_idle = jnp.where(roots > 0, 1 / roots, 1), jnp.all(matrix == 0, axis=1)
    found = spectrum.of_hessian(matrix, units, eps / _MOST_ERROR, users_eps)
    matrix, vectors = units[:, None] * matrix * units[None], found.directions
    # Along a curved valley, the rounding of x alone gives as much curvature as this.
    is_slight = jnp.abs(found.curvatures) <= users_eps / _MOST_ERROR * jnp.max(found.curvatures)
    is_doubted = jnp.sum(jnp.where(ravel(doubted)[:, None], vectors**2, 0), axis=0) > 1 / 2
    is_flat = found.is_flat | (is_slight & is_doubted)
    inverse = product(vectors * jnp.where(is_flat, 0, 1 / found.curvatures)[None], vectors.T)
    null = jnp.where(is_flat[None], vectors, 0)

    b = jnp.where(free, ravel(side), 0) * units
    refined = lambda _, y: y + product(inverse, b - product(matrix, y))
    y = control.repeat(_ROUNDS, refined, jnp.zeros_like(b))
    if transposed:
        unknown = trees.max_abs(product(null.T, b)) > spectrum.LEAST_SHARE * trees.max_abs(b)
    else:
        unknown = spectrum.takes_part(jnp.linalg.norm(null, axis=1))
        unknown &= jnp.where(is_idle, b != 0, jnp.any(b != 0))
    solution = jnp.where(free, jnp.where(unknown, jnp.nan, y * units), 0)
    return Solved(unravel(solution, side), unravel(roots**2, side))


def _estimated_balancing(matvec: Matvec, like: Tree) -> tuple[Tree, Tree]:
    """Units in which each row has a norm near 1, and those norms, from random products."""

    def sweep(index: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        units = carry[0]

        def with_sample(number: jax.Array, norms: Tree) -> Tree:
            sample = jax.tree.map(lambda u: u * trees.pseudorandom(u, 2 * index + number), units)
            return jax.tree.map(lambda n, u, p: jnp.hypot(n, u * p), norms, units, matvec(sample))

        norms = control.repeat(2, with_sample, optax.tree.zeros_like(like))
        # Later sweeps average out the chance in the earlier ones.
        power = -0.5 / jnp.maximum(index - _QUICK_SWEEPS, 1).astype(trees.working_dtype(like))
        balanced = lambda unit, norm: jnp.where(norm > 0, unit * norm**power, unit)
        return jax.tree.map(balanced, units, norms), norms

    ones = optax.tree.ones_like(like)
    return control.repeat(_SWEEPS, sweep, (ones, ones))


def _iterative(matvec: Matvec, users_eps: float, active: Tree, side: Tree) -> Solved:
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), active, tree)
    units, norms = _estimated_balancing(lambda v: free(matvec(free(v))), side)
    scaled = lambda tree: free(trees.multiply(units, tree))
    balanced = lambda v: scaled(matvec(scaled(v)))
    most, b = jnp.int32(min(100 + 20 * optax.tree.size(side), 2**28)), scaled(side)

    def refined(index: jax.Array, carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        y, _, limit = carry
        correction, turns = minres(balanced, optax.tree.sub(b, balanced(y)), users_eps**0.5, limit)
        # Rounding has every eigenvector in it, and may take longer than the right side did.
        limit = jnp.where(index == 0, jnp.minimum(1000 + 10 * turns, most), limit)
        return optax.tree.add(y, correction), trees.max_abs(correction), limit

    first = optax.tree.zeros_like(b), trees.max_abs(b), most
    y, error, _ = control.repeat(_ROUNDS, refined, first)
    trusted = jnp.where(error <= _MOST_ERROR * trees.max_abs(y), jnp.ones_like(error), jnp.nan)
    curvature = lambda unit, norm: jnp.where(norm > 0, unit**-2, 0)
    return Solved(scaled(optax.tree.scale(trusted, y)), jax.tree.map(curvature, units, norms))


def solved(
    times: Any, x: Tree, active: Tree, doubted: Tree, side: Tree, transposed: bool
) -> Solved:
    """With the matrix of `times(x, v)`, which is from `closure_converted`; in float64 if possible.

    The `doubted` variables may be in a flat direction. If the matrix is singular, `transposed`
    decides where NaN goes.
    """
    dtype, is_wide = trees.working_dtype(x), widening.is_possible(times.func.jaxpr)
    users_eps = float(jnp.finfo(dtype).eps)

    @jax.numpy_dtype_promotion("standard")
    def work(times: Any, x: Tree, active: Tree, doubted: Tree, side: Tree) -> Solved:
        x, side = trees.cast((x, side), np.dtype(float) if is_wide else dtype)
        matvec = functools.partial(times, x)
        if optax.tree.size(x) > _FEW:
            return trees.cast(_iterative(matvec, users_eps, active, side), dtype)
        return trees.cast(_direct(matvec, users_eps, transposed, active, doubted, side), dtype)

    if is_wide:
        return widening.in_float64(work, widening.widened(times), x, active, doubted, side)
    return work(times, x, active, doubted, side)
