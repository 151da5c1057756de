"""The loss about an estimate, as a function of one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._box.bounds import Box, SharedBox
from jaxbox._core import control, trees
from jaxbox._core.arrays import lax, with_numpy_twin, xp
from jaxbox._core.packing import flattened, ravel
from jaxbox._core.tracing import change_of
from jaxbox._core.types import Tree
from jaxbox._driver.batching import lanes
from jaxbox._driver.functions import Functions
from jaxbox._driver.solve import Options
from jaxbox._linalg.factors import product
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._solvers import information
from jaxbox._solvers.least_squares import LeastSquares
from jaxbox._solvers.minimiser import Minimiser
from jaxbox._solvers.problem import run

_MOST_STEPS, _STEPS_PER_VARIABLE = 300, 30
_RUNAWAY = 10
"""The growth from which a parameter that has not settled is taken to be on its way to infinity."""
_PROBES = (0.01, 0.02, 0.04, 0.08)
"""In standard errors: steps so short that what the gradients do not explain is rounding."""
_COARSE = 1e-3
"""The share of the rise of one standard error from which rounding matters."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Optimum(NamedTuple):
    """An estimate, as profiles need it."""

    x: Tree
    box: Box
    variance: Any
    """A rise in the loss of half of this is one standard error."""


class Refit(NamedTuple):
    x: jax.Array
    rise: jax.Array
    converged: jax.Array


class Surface:
    def __init__(self, functions: Functions, optimum: Optimum) -> None:
        self._functions, self._optimum = functions, optimum
        self._objective = information.objective_of(functions, optimum.x)
        self.best, self.unravel = flattened(optimum.x)
        self.lower, self.upper = optimum.box.flat(optimum.x)
        self.least, self._noise = self.value(self.best), xp.zeros((), self.best.dtype)

    def clipped(self, x: jax.Array) -> jax.Array:
        return xp.clip(xp.where(xp.isfinite(x), x, self.best), self.lower, self.upper)

    def value(self, x: jax.Array) -> jax.Array:
        return self._objective.value(self._objective.layout.pack(self.unravel(x)), None)[0]

    def value_and_gradient(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        layout = self._objective.layout
        value, gradient = self._objective.gradient(layout.pack(self.unravel(x)), None)
        value = value if self._objective.gradient_brings_value else self.value(x)
        return value, flattened(layout.unpack(gradient))[0]

    def _along(self, step: jax.Array, shares: Any) -> tuple[jax.Array, jax.Array]:
        """The rises and the slopes at these shares of a step from the estimate."""

        def at(share: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, gradient = self.value_and_gradient(self.clipped(self.best + share * step))
            return value - self.least, xp.sum(xp.where(step == 0, 0, gradient * step))

        return control.each(at, xp.asarray(shares, step.dtype))

    def root(self, by_hessian: bool, holds_bounds: bool) -> information.Root:
        """W. On the way it measures the rounding of the values, for `rise` to allow for."""
        x, box, variance = self._optimum
        root = information.root_of(self._functions, box, x, by_hessian, holds_bounds)
        if self.best.dtype == np.float32:
            step = xp.sum(root.matrix, axis=1) * xp.sqrt(variance / len(self.best))
            rises, slopes = self._along(self.clipped(self.best + step) - self.best, (0, *_PROBES))
            errors = rises - (slopes[0] + slopes) / 2 * np.array((0, *_PROBES), np.float32)
            noise = xp.max(xp.abs(errors)) + xp.finfo(np.float32).eps * xp.abs(self.least)
            self._noise = xp.where(noise > _COARSE * variance / 2, noise, 0)
        return root

    def rise(self, x: jax.Array, value: jax.Array) -> jax.Array:
        """The `value` at `x` less the least. If rounding hides that, the gradient is integrated."""

        def integrated(rise: jax.Array) -> jax.Array:
            _, slopes = self._along(x - self.best, (1 + _NODES) / 2)
            integral = product(slopes, xp.asarray(_WEIGHTS / 2, slopes.dtype))
            return xp.where(xp.abs(integral - rise) < 10 * self._noise, integral, rise)

        if self.best.dtype != np.float32:
            return value - self.least
        return control.when(self._noise > 0, integrated, value - self.least)

    def refit(self, starts: jax.Array, index: jax.Array, held: jax.Array, runs: Any) -> Refit:
        """The fit with one parameter `held`, from the lowest of `starts`, if the lane `runs`."""
        holding = lambda x: xp.where(xp.arange(len(x), dtype=xp.int32) == index, held, x)
        starts = control.each(lambda x: holding(self.clipped(x)), starts)
        values = control.each(self.value, starts)
        start = starts[xp.argmin(xp.where(xp.isnan(values), xp.inf, values))]
        box = Box(*(self.unravel(holding(side)) for side in (self.lower, self.upper)))
        most = trees.masked(runs, xp.int32(_MOST_STEPS + _STEPS_PER_VARIABLE * len(start)))
        solver: Any = LeastSquares() if self._functions.loss else Minimiser(quasi_newton)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            start, kept, is_first, _ = carry
            result = run(
                solver, self._functions, Options(SharedBox.of(box), most), self.unravel(start)
            )
            x, is_marked = flattened(result.x)[0], ravel(result.undetermined)
            new = Refit(x, self.rise(x, result.value), result.success)
            # Parameters that run off to infinity often come back from the other side, and lower.
            runs_off = (is_marked | ~result.success) & (xp.abs(x) > _RUNAWAY * xp.abs(self.best))
            mirrored = holding(xp.where(runs_off & (self.clipped(-x) == -x), -x, x))
            is_taken = is_first | (new.rise < kept.rise - _COARSE * self._optimum.variance)
            return (
                mirrored,
                trees.select(is_taken, new, kept),
                xp.bool(False),
                is_first & xp.any(mirrored != x),
            )

        first = start, Refit(start, values[0], xp.bool(False)), xp.bool(True), xp.bool(True)
        return control.while_loop(lambda carry: carry[3], attempt, first)[1]

    def predictions(self, x: jax.Array, before: jax.Array, index: Any, held: Any) -> jax.Array:
        """Starts for a refit: the last one, and the last two continued by a line and by powers."""
        line = x + (x - before) * (held - x[index]) / (x[index] - before[index])
        power = xp.log(held / x[index]) / xp.log(x[index] / before[index])
        curve = x * (x / before) ** power
        return xp.stack([x, *(xp.where(xp.isfinite(new), new, x) for new in (line, curve))])

    def behind(self, root: information.Root, index: jax.Array, step: jax.Array) -> jax.Array:
        """The point of the quadratic model's profile that is a `step` before the estimate."""
        row = root.axes[index]
        slopes = product(root.matrix, row) / (root.units[index] * xp.sum(row * row))
        return self.best - step * trees.with_entries(trees.finite_part(slopes), index, 1)

    def change_of_rise(self, x: jax.Array) -> jax.Array:
        """Zero, with the derivative of the rise at a refit `x`, by the envelope theorem."""
        x = xp.where(x <= self.lower, self.lower, xp.where(x >= self.upper, self.upper, x))
        return change_of(self.value(x) - self.least)


@with_numpy_twin(lambda work, *inputs: work(*inputs))
def lane_by_lane(work: Callable[..., Any], functions: Functions, *arrays: Any) -> Any:
    """`work(functions, *arrays)` without derivatives, and on a CPU for one lane after another."""
    functions, arrays = lax.stop_gradient((functions, arrays))
    if None in functions.programs:
        return work(functions, *arrays)
    inputs = jax.tree.leaves((functions, arrays))
    return lanes.batchable(lambda _: work(functions, *arrays), functions.programs, inputs)
