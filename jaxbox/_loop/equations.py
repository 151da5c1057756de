"""Equations as a sum of squares, in which each is divided by the size of its own terms."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxbox._base import control, geometry, internals, tracing, trees
from jaxbox._base.arrays import xp
from jaxbox._base.bounds import Box
from jaxbox._base.factors import product
from jaxbox._base.packing import Packed, ravel, unravel
from jaxbox._base.types import Tree
from jaxbox._functions.cache import by_jax
from jaxbox._functions.losses import Loss
from jaxbox._loop.sum_of_squares import SumOfSquares, packed_residuals

_SAMPLES, _SHAKE, _ROUNDINGS = 8, 1024, 8
"""The terms are shaken by so many ulps, and an equation holds to so many."""
_SUMS = "add", "sub", "reduce_sum", "dot_general", "cumsum", "scatter-add", "conv_general_dilated"
_IN_A_LOOP = 30
"""The roundings that a loop or a linear solve is taken to add to its results."""
_MOVE, _RESOLVED = 0.1, 0.01
"""The rounding should be under the second share of what a move of x by the first brings."""
_REGULAR = 4000
"""In ulps: a least singular value with which the rounding leaves x three digits."""
_SWOLLEN = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighted(Loss):
    """½ Σ (r / scale)², with a scale for each residual."""

    def value(self, residuals: Tree) -> jax.Array:
        return trees.dot(*[jax.tree.map(xp.divide, residuals, self.scale)] * 2) / 2

    def slopes(self, residuals: Tree) -> Tree:
        return jax.tree.map(lambda r, scale: r / scale / scale, residuals, self.scale)

    def weights(self, residuals: Tree, caution: jax.Array | float) -> Tree:
        return jax.tree.map(lambda scale: 1 / scale, self.scale)


class Balance(NamedTuple):
    """Trees like the equations."""

    sizes: Tree
    is_unmet: Tree
    first_sizes: Tree


class Rank(NamedTuple):
    is_idle: Packed
    """The variables whose slopes have underflowed."""
    is_regular: jax.Array
    is_null: Packed
    """If J has full rank, the variables in its null space."""
    is_redundant: jax.Array
    has_conflict: jax.Array
    """Whether dependent equations agree, or differ by a gap that large terms have hidden."""


def _widened(most: Tree, others: Tree, values: Tree) -> Tree:
    changes = trees.finite_part(jax.tree.map(jnp.subtract, others, values))
    return jax.tree.map(jnp.maximum, most, trees.absolute(changes))


def _sizes(values: Tree, terms: Tree) -> Tree:
    return jax.tree.map(lambda value, term: jnp.abs(value) + term, values, terms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Equations(SumOfSquares):
    def weighted_by(self, sizes: Tree) -> "Equations":
        loss = Weighted(packed_residuals(sizes, self.layout.dtype), "weighted")  # type: ignore[arg-type]
        return dataclasses.replace(self, functions=dataclasses.replace(self.functions, loss=loss))

    def _shaken(self, x: Packed, box: Box, seed: jax.Array, shake: jax.Array) -> Tree:
        """With a random error in each variable and in each term of a sum, as in Vignes's CESTAC."""
        seeds = (seed + _SAMPLES * count for count in itertools.count(1))

        def moved(term: Tree, by: Tree = shake) -> Tree:
            if not jnp.issubdtype(jax.typeof(term).dtype, jnp.floating):
                return term
            term = jnp.asarray(term, jax.typeof(term).dtype)
            return term + term * (
                by * trees.pseudorandom(term, next(seeds)).astype(shake.dtype)
            ).astype(term.dtype)

        def rewrite(equation: JaxprEqn, operands: list[Tree]) -> list[Tree]:
            operands = list(map(moved, operands)) if equation.primitive.name in _SUMS else operands
            results = internals.bound(equation, operands, equation.params)
            is_loop = equation.primitive.name in ("scan", "while", "custom_linear_solve")
            return [moved(result, _IN_A_LOOP * shake) for result in results] if is_loop else results

        outputs = lambda x: self.outputs(x, None)[0]
        return tracing.rewritten(rewrite, outputs, geometry.clip(jax.tree.map(moved, x), box))

    @property
    def _shake(self) -> jax.Array:
        return jnp.asarray(min(_SHAKE * self.layout.coarsest_eps, 0.01), self.layout.dtype)

    def _with_terms(self, x: Packed, box: Box) -> tuple[Tree, Tree]:
        """The equations, and the size of each one's terms. That is 0 where they all vanish."""
        values, shake = self.outputs(x, None)[0], self._shake
        add_sample = lambda seed, most: _widened(most, self._shaken(x, box, seed, shake), values)
        changes = control.repeat(_SAMPLES, add_sample, trees.zeros_like(values))
        return values, jax.tree.map(lambda change: change / shake, changes)

    @by_jax
    def sizes(self, x: Packed, box: Box) -> Tree:
        return _sizes(*self._with_terms(x, box))

    @by_jax
    def balance(self, x: Packed, box: Box, tol: jax.Array, first_sizes: Tree) -> Balance:
        values, terms = self._with_terms(x, box)

        def add_move(seed: jax.Array, swings: Tree) -> Tree:
            share = lambda x: trees.pseudorandom(x, seed // 2) * jnp.where(seed % 2, _MOVE, -_MOVE)
            moved = geometry.clip(jax.tree.map(lambda x: x + x * share(x).astype(x.dtype), x), box)
            return _widened(swings, self.outputs(moved, None)[0], values)

        def is_unmet(value: Tree, term: Tree, swing: Tree, first: Tree) -> jax.Array:
            rounding = _ROUNDINGS * self.layout.coarsest_eps * term
            # Near a 0 / 0 the terms may swell until their rounding is all that is left.
            is_lost = (term > _SWOLLEN * first) & (rounding > _RESOLVED * swing)
            return ~(((jnp.abs(value) <= rounding) & ~is_lost) | (jnp.abs(value) < tol))

        swings = control.repeat(4, add_move, trees.zeros_like(values))
        unmet = jax.tree.map(is_unmet, values, terms, swings, first_sizes)
        return Balance(_sizes(values, terms), unmet, first_sizes)

    def _flat(self, equations: Tree) -> jax.Array:
        return ravel(packed_residuals(equations, self.layout.dtype))

    @by_jax
    def rank(
        self, x: Packed, origin: Packed, box: Box, sizes: Tree, flat: Packed, is_due: jax.Array
    ) -> Rank:
        """What J tells of a root at which the finish has found these variables `flat`."""
        info, no = jnp.finfo(self.layout.dtype), jnp.bool(False)
        if not self.is_dense:
            values, _, pull = self.products(x)
            pulled = pull(jax.tree.map(lambda v: trees.pseudorandom(v, jnp.int32(0)), values))
            is_idle = jax.tree.map(lambda p, x: jnp.abs(p * x) < info.tiny / info.eps, pulled, x)
            return Rank(is_idle, no, trees.zeros_like(is_idle), no, no)
        reach = jnp.maximum(jnp.abs(ravel(x)), jnp.abs(ravel(x) - ravel(origin)))
        effects = trees.finite_part(jax.vmap(ravel)(self.linearised(x)[1]) * reach[:, None])
        is_idle = unravel(jnp.max(jnp.abs(effects), 1) < info.tiny / info.eps, x)
        is_free, eps = jnp.less(*box.flat(x)), self.layout.coarsest_eps
        # An equation whose terms have fallen far would swamp the others' singular values.
        scales = jnp.maximum(self._flat(sizes), jnp.max(jnp.abs(effects), 0))

        def decomposed() -> Rank:
            shares = jnp.where(is_free[:, None], effects / scales[None], 0)
            basis, values, rows = jnp.linalg.svd(shares, full_matrices=False)
            is_regular = values[-1] > _REGULAR * eps
            is_null = is_regular & is_free & (jnp.sum(basis**2, 1) < 1 - info.eps**0.5)
            # Dependent equations must also agree where their terms are small, with less rounding.
            home = geometry.clip(jax.tree.map(lambda m, x: trees.masked(~m, x), flat, x), box)
            there, terms = (self._flat(part) / scales for part in self._with_terms(home, box))
            spanned = jnp.where(values[:, None] > _REGULAR * eps, rows, 0)
            unspanned = lambda v: trees.max_abs(v - product(product(spanned, v), spanned))
            errors = (terms * trees.pseudorandom(terms, jnp.int32(seed)) for seed in range(4))
            gap, noise = unspanned(there), sum(map(unspanned, errors)) + trees.norm(there)
            agrees = gap <= _ROUNDINGS * eps * noise
            has_conflict = ~agrees & (gap < _ROUNDINGS * eps) & trees.some(flat)
            is_redundant = agrees & trees.some(flat) & ~trees.some(is_idle)
            return Rank(is_idle, is_regular, unravel(is_null, x), is_redundant, has_conflict)

        unasked = Rank(is_idle, no, trees.zeros_like(is_idle), no, no)
        return control.cond(is_due, decomposed, lambda: unasked)

    def first_sizes(self, x: Packed, box: Box) -> Tree:
        """An equation whose terms all vanish gets those that it has with x moved off zero."""
        size = trees.max_abs(x)
        off = lambda x, high: xp.where(
            x != 0, x, xp.where(high > 0, 1, -1).astype(x.dtype) * xp.where(size > 0, size, 1)
        )
        points = jax.tree.map(
            lambda *p: xp.stack(p), x, geometry.clip(jax.tree.map(off, x, box.upper), box)
        )
        both = control.each(lambda x: self.sizes(x, box), points)
        return jax.tree.map(lambda both: usable(both[0], usable(both[1], 1)), both)


def usable(size: jax.Array, otherwise: jax.Array | float) -> jax.Array:
    info = xp.finfo(size.dtype)
    return xp.where((size > info.tiny / info.eps) & (size < info.max), size, otherwise)
