"""The driver, stepped from Python. It works in float64, which the user's functions never see."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import modes
from jaxbox._core.packing import Layout, ravel
from jaxbox._driver.advance import advance, is_testing, next_point
from jaxbox._driver.reading import Reading
from jaxbox._driver.reporting.messages import Report, message_of
from jaxbox._driver.reporting.result import Status
from jaxbox._driver.run import RUNNING, Finding, Run, Setting, begin
from jaxbox._driver.stepper import stepper_for
from jaxbox._driver.termination import status
from jaxbox._driver.values import ceiling_above
from jaxbox._methods.quasi_newton.bfgs import is_full_at
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._methods.quasi_newton.safeguard import FAST


class Point(NamedTuple):
    x: np.ndarray
    value: np.float64
    gradient: np.ndarray


class Step(NamedTuple):
    """What the driver made of a point."""

    is_best: bool
    was_full: bool
    """Whether the step to it was a quasi-Newton step that the radius did not cut short."""
    rejected: bool
    noisy: bool
    has_ended: bool


def _setting(x: jax.Array, box: Box, tol: Any) -> Setting:
    layout = Layout.of(x)
    threshold = status.threshold(tol, True, layout)
    return Setting(
        box.packed(layout),
        layout,
        threshold,
        tol is None,
        retreats=True,
        may_be_noisy=True,
        may_hide_noise=True,
    )


@functools.partial(jax.jit, static_argnames="memory")
def _begin(x0: jax.Array, value: jax.Array, box: Box, memory: int) -> Run:
    layout = Layout.of(x0)
    stepper = stepper_for(quasi_newton(*box, memory=memory), x0, layout)
    return begin(layout.pack(x0), stepper, None)._replace(ceiling=ceiling_above(value))


@functools.partial(jax.jit, static_argnames="memory", donate_argnames="run")
def _advance(
    run: Run, point: Point, noisy: Any, box: Box, tol: Any, memory: int
) -> tuple[Run, jax.Array, jax.Array]:
    """The new state, the next point to evaluate, and the fields of a `Step`."""
    x, value, gradient = map(jnp.asarray, point)
    setting = _setting(x, box, tol)
    pack = setting.layout.pack
    stepper = stepper_for(quasi_newton(*box, memory=memory), x, setting.layout)
    # A noisy value is no ground for refusing a point.
    ceiling = jnp.where(noisy, jnp.finfo(x.dtype).max, run.ceiling)
    old = run._replace(noisy=run.noisy | noisy, ceiling=ceiling)
    reading = Reading(pack(x), pack(gradient), value, has_value=True)
    run = advance(old, reading, stepper.update, stepper, setting)
    rejected = ~is_testing(old) & ~run.method.verdict.accepted
    was_full = (old.method.safeguard.mode == FAST) & (old.method.length < old.method.radius)
    step = [run.best.draw == run.num_steps, was_full, rejected, run.noisy, run.status != RUNNING]
    return run, ravel(next_point(run, setting)), jnp.stack(step)


@jax.jit
def _final_status(run: Run, x0: jax.Array, box: Box, tol: Any) -> tuple[jax.Array, Finding]:
    setting = _setting(x0, box, tol)
    return status.final(run, setting.layout.pack(x0), setting)


def in_float64(function: Any, *args: Any) -> Any:
    with jax.enable_x64(True), modes.checking_numbers(), modes.moving_options():
        return function(*args)


class Stepping:
    def __init__(self, start: Point, box: Box, tol: Any, memory: int) -> None:
        # Every memory that keeps the full matrix shares one compile.
        size = start.x.size
        self._options = (box, tol, size if is_full_at(size, memory) else memory)
        self._x0 = self.next_x = start.x
        self._has_tol = tol is not None
        self.undetermined = np.zeros(size, bool)
        self._run = in_float64(_begin, start.x, start.value, box, self._options[2])

    def advance(self, point: Point, error: np.ndarray, noisy: bool) -> Step:
        """`point` lies at `next_x`, and `error` is the rounding error of its gradient."""
        if not self._has_tol:  # Only a `tol` asks for more than the gradient can tell.
            is_unknown = np.abs(point.gradient) <= error
            point = point._replace(gradient=np.where(is_unknown, 0, point.gradient))
        self._run, x, step = in_float64(_advance, self._run, point, noisy, *self._options)
        self.next_x = np.array(x)
        return Step(*np.asarray(step).tolist())

    @property
    def criticality(self) -> float:
        return float(self._run.best.criticality)

    def ending(self) -> tuple[Status, str]:
        code, finding = jax.device_get(
            in_float64(_final_status, self._run, self._x0, *self._options[:2])
        )
        (self.undetermined,) = jax.tree.leaves(finding.flat)
        best = jax.device_get(self._run.best)
        report = Report(
            code,
            finding.is_stationary,
            finding.is_at_kink,
            finding.is_partial & finding.is_stationary,
            self.undetermined,
            -1,
            best.objective,
            best.gradient,
        )
        return Status(int(code)), message_of(report)
