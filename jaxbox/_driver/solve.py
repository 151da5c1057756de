"""A whole solve under `jit`: trees are packed here on the way in, and unpacked on the way out."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox._box import bounds, geometry
from jaxbox._box.bounds import Box, SharedBox
from jaxbox._core import control, meshes, trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Key, Tree
from jaxbox._driver.batching import lanes
from jaxbox._driver.derivatives import Outputs, differentiable
from jaxbox._driver.fit import Fit
from jaxbox._driver.functions import Functions
from jaxbox._driver.loop import Loop, gradient_key
from jaxbox._driver.objective import Objective
from jaxbox._driver.reporting import history
from jaxbox._driver.reporting.progress import Progress
from jaxbox._driver.reporting.result import Result, Status
from jaxbox._driver.reporting.watcher import Watcher
from jaxbox._driver.run import Run, Setting, begin, exported, imported
from jaxbox._driver.stepper import Stepper, stepper_for
from jaxbox._driver.termination import status
from jaxbox._methods.gauss_newton.method import gauss_newton
from jaxbox._methods.protocol import find_verdict


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """The user's, checked. The loop reads them packed, as a `Setting`."""

    box: SharedBox
    key: Key
    tol: jax.Array | None
    scale: Tree
    max_steps: jax.Array
    state: Any
    history: int = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(metadata={"static": True})
    chunk_size: int = dataclasses.field(default=0, metadata={"static": True})
    watcher: Watcher | None = None


def _usable(box: Box) -> tuple[Box, jax.Array]:
    """The box, or all of space if it is invalid; and whether it is valid."""
    valid = bounds.is_valid(box)
    opened = lambda side, limit: jax.tree.map(lambda bound: jnp.where(valid, bound, limit), side)
    return Box(opened(box.lower, -jnp.inf), opened(box.upper, jnp.inf)), valid


def _inside(x0: Packed, box: Box) -> tuple[Packed, jax.Array]:
    """A finite point of the box, and whether clipping alone gave it."""
    x0 = geometry.clip(x0, box)
    return geometry.clip(trees.finite_part(x0), box), trees.every(jax.tree.map(jnp.isfinite, x0))


def _fresh(x0: Packed, stepper: Stepper, objective: Objective, options: Options) -> Run:
    record = history.empty(options.history, objective.layout.dtype) if options.history else None
    return begin(x0, stepper, record, objective.noisy_gradient)


def _packed_result(
    objective: Objective,
    stepper: Stepper,
    x0: Packed,
    box: Box,
    options: Options,
    while_loop: control.WhileLoop,
) -> Result:
    resumes, layout = options.state is not None, objective.layout
    box, valid = _usable(box)
    x0, finite_start = _inside(x0, box)
    finite_start |= resumes
    if resumes:
        run = imported(options.state, stepper, layout)
    else:
        run = _fresh(x0, stepper, objective, options)
    tries_points = find_verdict(run.method) is not None
    setting = Setting(
        box,
        layout,
        status.threshold(options.tol, tries_points, layout),
        automatic=options.tol is None,
        retreats=tries_points,
        scale=None if options.scale is None else layout.pack(options.scale),
        may_be_noisy=objective.noisy_gradient or objective.may_hide_noise,
        may_hide_noise=objective.may_hide_noise,
    )
    loop = Loop(
        objective,
        stepper,
        setting,
        options.key,
        status.last_step(run, options.max_steps, can_run=valid & finite_start),
        guarded=tries_points and objective.has_value and not objective.noisy_value,
        progress=Progress() if options.progress else None,
        watcher=options.watcher,
        while_loop=while_loop,
    )
    run = loop.finish(loop.resume(run) if resumes else run)

    value, aux = loop.value_and_aux(run.best)
    defined = finite_start & (jnp.isfinite(value) | (not objective.has_value))
    valued = run._replace(best=run.best._replace(objective=value))
    ending, finding = status.final(valued, x0, setting, valid=valid, defined=defined)
    return Result(
        x=run.best.x,
        value=value,
        grad=run.best.gradient,
        criticality=jnp.where(valid, run.best.criticality, jnp.nan),
        status=ending,
        success=ending == Status.SUCCESS.value,
        num_steps=run.num_steps,
        num_grads=run.num_grads,
        state=run,
        aux=aux,
        history=run.history.as_history() if run.history else None,
    )._with(
        _stationary=finding.is_stationary,
        _sides=geometry.sides(run.best.x, box),
        _at_kink=finding.is_at_kink,
        _flat=finding.flat,
        _partial=finding.is_partial & finding.is_stationary,
        _undefined=run.method.linearisation.undefined if run.test is None else None,
    )


class Solve:
    """In two halves, so that `multistart` can pick a lane before it gives that derivatives."""

    def __init__(
        self,
        functions: Functions,
        method: optax.GradientTransformationExtraArgs | None,
        x0: Tree,
        box: Box,
    ) -> None:
        """Without a `method`, the functions are those of a least-squares fit."""
        self._layout = layout = Layout.of(x0)
        self._functions, self._x0, self._box = functions, x0, box.packed(layout)
        self._fit = None if method else Fit.of(functions, layout, layout.pack(x0))
        if self._fit:
            method = gauss_newton(*box, is_dense=self._fit.is_dense)
        assert method is not None
        self._stepper = stepper_for(method, x0, layout)

    def _objective(self, key: Key) -> Objective:
        return self._fit or Objective(self._functions, self._layout, key is not None)

    def fresh_state(self, options: Options) -> Run:
        """As users hold it. `options.state` must have this form."""
        layout, start = self._layout, self._layout.pack(self._x0)
        fresh = _fresh(start, self._stepper, self._objective(options.key), options)
        return exported(fresh, layout.given(start), self._stepper, layout.unpack)

    def packed_result(self, x0: Tree, options: Options) -> Result:
        objective, start = self._objective(options.key), self._layout.pack(x0)
        run = functools.partial(_packed_result, objective, self._stepper, start, self._box, options)
        if None in self._functions.programs:
            return run(control.while_loop)
        inputs = jax.tree.leaves((x0, self._functions, self._box, options.key, options.state))
        return lanes.batchable(run, self._functions.programs, inputs, is_nested=not self._fit)

    def opened(self, result: Result, key: Key) -> Result:
        """With derivatives, and as trees. `key` is that of the gradient at `x`."""
        layout, sound = self._layout, status.is_sound(result.status)
        outputs = Outputs(result.x, result.value, result.grad, result.aux)
        x, value, grad, aux = differentiable(outputs, self._objective(key), self._box, key, sound)
        as_tree = lambda packed: meshes.placed_like(layout.narrow(layout.export(packed)), self._x0)
        x, state = as_tree(x), result.state
        state = state and exported(state, lax.stop_gradient(x), self._stepper, layout.export)
        return result._replace(x=x, value=value, grad=as_tree(grad), aux=aux, state=state)


def key_at_solution(result: Result, key: Key) -> Key:
    return gradient_key(key, result.state.best.draw)
