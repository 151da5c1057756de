"""The core, driven from Python. It works in float64, which the user's functions never see."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import modes
from jaxbox._core.packing import Layout, ravel
from jaxbox._driver.core import Core
from jaxbox._driver.endings.newton.noise import MaybeNoisy
from jaxbox._driver.endings.pace import Descent
from jaxbox._driver.reporting.result import Result
from jaxbox._driver.run import RUNNING, Run, Setting
from jaxbox._driver.stepper import stepper_for
from jaxbox._driver.trial import Evaluation
from jaxbox._driver.values import ceiling_above
from jaxbox._methods.quasi_newton.bfgs import is_full_at
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._methods.quasi_newton.safeguard import FAST
from jaxbox._solvers.minimiser import newton_ending


class Outcome(NamedTuple):
    """What the core made of a point."""

    is_best: bool
    was_full: bool
    """Whether the step to it was a quasi-Newton step that the radius did not cut short."""
    rejected: bool
    noisy: bool
    has_ended: bool


def _core(x: jax.Array, box: Box, tol: Any, memory: int) -> tuple[Core, Layout]:
    layout = Layout.of(x)
    stepper = stepper_for(quasi_newton(*box, memory=memory), x, layout)
    setting = Setting(box.packed(layout), layout)
    return Core(
        stepper, newton_ending(setting, Descent(), MaybeNoisy(first_repeats=1), tol)
    ), layout


@functools.partial(jax.jit, static_argnames="memory")
def _begin(x0: jax.Array, value: jax.Array, box: Box, tol: Any, memory: int) -> Run:
    core, layout = _core(x0, box, tol, memory)
    return core.begin(layout.pack(x0))._replace(ceiling=ceiling_above(value))


@functools.partial(jax.jit, static_argnames="memory", donate_argnames="run")
def _advance(run: Run, point: Any, noisy: Any, box: Box, tol: Any, memory: int) -> tuple[Any, ...]:
    """The new state, the next point to evaluate, and the fields of an `Outcome`."""
    x, gradient, value = map(jnp.asarray, point)
    core, layout = _core(x, box, tol, memory)
    # A noisy value is no ground for refusing a point.
    ceiling = jnp.where(noisy, jnp.finfo(x.dtype).max, run.ceiling)
    old = run._replace(noisy=run.noisy | noisy, ceiling=ceiling)
    run = core.advance(old, Evaluation(layout.pack(x), layout.pack(gradient), value))
    rejected = ~core.ending.is_probing(old) & ~run.method.verdict.accepted
    was_full = (old.method.safeguard.mode == FAST) & (old.method.length < old.method.radius)
    flags = [run.best.draw == run.num_steps, was_full, rejected, run.noisy, run.status != RUNNING]
    return run, ravel(core.next_point(run)), jnp.stack(flags)


@functools.partial(jax.jit, static_argnames="memory")
def _result(run: Run, x0: jax.Array, box: Box, tol: Any, memory: int) -> Result:
    core, layout = _core(x0, box, tol, memory)
    result = core.result(run, layout.pack(x0), run.best.objective)
    return result._replace(x=ravel(result.x), state=None)


def in_float64(function: Any, *args: Any) -> Any:
    with jax.enable_x64(True), modes.checking_numbers(), modes.moving_options():
        return function(*args)


class Stepping:
    def __init__(self, start: Evaluation, box: Box, tol: Any, memory: int) -> None:
        # Every memory that keeps the full matrix shares one compile.
        size = start.x.size
        self._options = (box, tol, size if is_full_at(size, memory) else memory)
        self._x0 = self.next_x = start.x
        self._has_tol = tol is not None
        self._run = in_float64(_begin, start.x, start.value, *self._options)

    def advance(self, point: Evaluation, error: np.ndarray, noisy: bool) -> Outcome:
        """`point` lies at `next_x`, and `error` is the rounding error of its gradient."""
        if not self._has_tol:  # Only a `tol` asks for more than the gradient can tell.
            is_unknown = np.abs(point.gradient) <= error
            point = point._replace(gradient=np.where(is_unknown, 0, point.gradient))
        self._run, x, flags = in_float64(_advance, self._run, point[:3], noisy, *self._options)
        self.next_x = np.array(x)
        return Outcome(*np.asarray(flags).tolist())

    def result(self) -> Result:
        return jax.device_get(in_float64(_result, self._run, self._x0, *self._options))
