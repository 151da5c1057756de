"""Solves with a symmetric matrix, definite or not, on the variables that are not active.

Each variable is first put in units of its own curvature. A solution that cannot be trusted is NaN.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbox._core import control, trees
from jaxbox._core.packing import ravel, unravel
from jaxbox._core.types import Tree
from jaxbox._linalg import jacobians, spectrum
from jaxbox._linalg.factors import product
from jaxbox._linalg.minres import Matvec, minres

_FEW = 128
# One solve is accurate only beside its largest entry. Each further one gains as many digits.
_ROUNDS, _MOST_ERROR = 3, 1e-2
_QUICK_SWEEPS, _SWEEPS = 10, 24


class SymmetricSolver(NamedTuple):
    curvatures: Tree
    """About the magnitude of each diagonal entry."""
    solve: Matvec
    transposed_solve: Matvec
    """The same, but for where it puts NaN if the matrix is singular."""


def _direct(whole: jax.Array, active: Tree) -> SymmetricSolver:
    free, eps = ~ravel(active), float(jnp.finfo(whole.dtype).eps)
    matrix = jnp.where(free[:, None] & free[None], whole, jnp.eye(len(free), dtype=whole.dtype))
    roots = spectrum.roots_of(matrix)
    units, is_idle = jnp.where(roots > 0, 1 / roots, 1), jnp.all(matrix == 0, axis=1)
    found = spectrum.of_hessian(matrix, units, eps / _MOST_ERROR, eps)
    matrix, vectors = units[:, None] * matrix * units[None], found.directions
    inverse = product(vectors * jnp.where(found.is_flat, 0, 1 / found.curvatures)[None], vectors.T)
    null = jnp.where(found.is_flat[None], vectors, 0)
    leak = 10 * eps / _MOST_ERROR

    def solve(right_side: Tree, transposed: bool) -> Tree:
        b = jnp.where(free, ravel(right_side), 0) * units
        refined = lambda _, y: y + product(inverse, b - product(matrix, y))
        y = control.repeat(_ROUNDS, refined, jnp.zeros_like(b))
        if transposed:
            unknown = trees.max_abs(product(null.T, b)) > leak * trees.max_abs(y)
        else:
            unknown = jnp.linalg.norm(null, axis=1) > leak * jnp.max(jnp.abs(inverse), axis=1)
            unknown &= jnp.where(is_idle, b != 0, jnp.any(b != 0))
        return unravel(jnp.where(free, jnp.where(unknown, jnp.nan, y * units), 0), active)

    solves = (functools.partial(solve, transposed=flag) for flag in (False, True))
    return SymmetricSolver(unravel(roots**2, active), *solves)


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


def _iterative(matvec: Matvec, like: Tree, active: Tree) -> SymmetricSolver:
    free = lambda tree: jax.tree.map(lambda h, leaf: jnp.where(h, 0, leaf), active, tree)
    units, norms = _estimated_balancing(lambda v: free(matvec(free(v))), like)
    scaled = lambda tree: free(trees.multiply(units, tree))
    balanced = lambda v: scaled(matvec(scaled(v)))
    most = jnp.int32(min(100 + 20 * optax.tree.size(like), 2**28))

    def solve(right_side: Tree) -> Tree:
        b = scaled(right_side)

        def refined(index: jax.Array, carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
            y, _, limit = carry
            correction, turns = minres(balanced, optax.tree.sub(b, balanced(y)), limit)
            # Rounding has every eigenvector in it, and may take longer than the right side did.
            limit = jnp.where(index == 0, jnp.minimum(1000 + 10 * turns, most), limit)
            return optax.tree.add(y, correction), trees.max_abs(correction), limit

        y, error, _ = control.repeat(
            _ROUNDS, refined, (optax.tree.zeros_like(b), trees.max_abs(b), most)
        )
        trusted = jnp.where(error <= _MOST_ERROR * trees.max_abs(y), jnp.ones_like(error), jnp.nan)
        return scaled(optax.tree.scale(trusted, y))

    curvature = lambda unit, norm: jnp.where(norm > 0, unit**-2, 0)
    return SymmetricSolver(jax.tree.map(curvature, units, norms), solve, solve)


def solvers(matvec: Matvec, like: Tree) -> Callable[[Tree], SymmetricSolver]:
    """From the variables that are active, to a solver for the rest."""
    if optax.tree.size(like) > _FEW:
        return functools.partial(_iterative, matvec, like)
    return functools.partial(_direct, jacobians.on_unit_vectors(lambda v: ravel(matvec(v)), like))
