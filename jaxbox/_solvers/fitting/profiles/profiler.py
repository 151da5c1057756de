"""The way into the profiles of one fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._compile.forms import Form
from jaxbox._core import arrays, checks, control
from jaxbox._core.arrays import lax, xp
from jaxbox._core.packing import flattened, ravel
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._solvers import eager
from jaxbox._solvers.fitting.calls import evaluated
from jaxbox._solvers.fitting.profiles import quantities
from jaxbox._solvers.fitting.profiles.direct import direct_ends
from jaxbox._solvers.fitting.profiles.ends import End, EndKind
from jaxbox._solvers.fitting.profiles.scan import rises_at
from jaxbox._solvers.fitting.profiles.surface import Optimum, Terms, Trails
from jaxbox._solvers.fitting.profiles.walk import walked_ends

Ends = tuple[tuple[Tree, Tree], End]


class Profiler(NamedTuple):
    terms: Terms
    functions: Functions
    optimum: Optimum
    is_exact: Any
    quantities: Any = None
    """If it was `extended`."""

    def _call(self, program: Callable[..., Any], *inputs: Any, compiles: float = 3) -> Any:
        terms, functions, optimum, *_ = self
        program, inputs = functools.partial(program, terms), (optimum, *inputs)
        return eager.call(
            program, Form(terms), functions, optimum.x, *inputs, compiles=compiles, order=2
        )

    def extended(self, function: Any) -> "Profiler":
        """With the outputs of this traced function as further parameters."""
        x, box, variance, multipliers = self.optimum
        values = ravel(evaluated(function, x)).astype(variance.dtype)
        if not checks.is_opaque(values) and not np.isfinite(np.asarray(values)).all():
            raise ValueError(f"`of` must be finite at the fitted parameters, but is {values}.")
        box = Box(
            (box.lower, xp.full_like(values, -xp.inf)), (box.upper, xp.full_like(values, xp.inf))
        )
        multipliers = ravel((multipliers, xp.zeros_like(values)))
        with arrays.off_numpy():
            functions = quantities.extended(self.functions, function, (x, values))
        optimum = Optimum((x, values), box, variance, multipliers)
        return Profiler(self.terms, functions, optimum, self.is_exact, function)

    def _joined(self, ends: End, known: End) -> End:
        """The ends of the fit's own parameters are `known`, and so are their trails."""
        unravel, size = flattened(self.optimum.x[0])[1], len(known.kind) // 2
        values = lambda x: ravel(evaluated(self.quantities, unravel(x))).astype(x.dtype)
        widened = lambda rows: xp.concatenate([rows, control.each(values, rows)], axis=1)

        def joined(new: jax.Array, old: jax.Array) -> jax.Array:
            lower, upper = xp.split(new, 2)
            return xp.concatenate([old[:size], lower[size:], old[size:], upper[size:]])

        is_lower = known.kind == EndKind.LOWER_MINIMUM.value
        kind = xp.where(is_lower, known.kind, EndKind.LINEAR.value)
        x, trail = jax.tree.map(widened, (known.x, known.trail))
        x, trail, kind = jax.tree.map(joined, (ends.x, ends.trail, ends.kind), (x, trail, kind))
        return ends._replace(kind=kind, x=x, trail=trail)

    def direct(self, goal: Any, known: End | None) -> Ends:
        found, ends = self._call(direct_ends, goal, self.is_exact, compiles=1)
        return found, ends if known is None else self._joined(ends, lax.stop_gradient(known))

    def walked(self, goal: Any, ends: End) -> Ends:
        return self._call(walked_ends, goal, ends)

    def rises(self, index: Any, values: jax.Array, trails: Trails) -> jax.Array:
        return self._call(rises_at, index, values, trails)
