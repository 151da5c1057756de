"""A whole solve under `jit`: trees are packed here on the way in, and unpacked on the way out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxbox._box import bounds, geometry
from jaxbox._box.bounds import Box
from jaxbox._core import meshes, trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.tracing import hoist
from jaxbox._core.types import Key, Tree
from jaxbox._driver import history, lanes, resume, stopping
from jaxbox._driver.derivatives import differentiable
from jaxbox._driver.fit import Fit
from jaxbox._driver.loop import Loop, gradient_key
from jaxbox._driver.objective import Functions, Objective
from jaxbox._driver.progress import Progress
from jaxbox._driver.result import Result, Status
from jaxbox._driver.state import Run, Setting, begin, converted
from jaxbox._driver.stepper import Stepper, stepper_for
from jaxbox._methods.gauss_newton.method import gauss_newton
from jaxbox._methods.protocol import find_verdict


class Options(NamedTuple):
    key: Key
    tol: jax.Array | None
    scale: Tree
    max_steps: jax.Array
    state: Any
    history: int
    progress: bool


def _usable(box: Box) -> tuple[Box, jax.Array]:
    """The box, or all of space if it is invalid; and whether it is valid."""
    valid = bounds.is_valid(box)
    opened = lambda side, limit: jax.tree.map(lambda bound: jnp.where(valid, bound, limit), side)
    return Box(opened(box.lower, -jnp.inf), opened(box.upper, jnp.inf)), valid


def _inside(x0: Packed, box: Box) -> tuple[Packed, jax.Array]:
    """A finite point of the box, and whether clipping alone gave it."""
    x0 = geometry.clip(x0, box)
    return geometry.clip(trees.finite_part(x0), box), trees.every(jax.tree.map(jnp.isfinite, x0))


def _first_state(x0: Packed, stepper: Stepper, objective: Objective, options: Options) -> Run:
    layout = objective.layout
    record = history.empty(options.history, layout.dtype) if options.history else None
    fresh = begin(x0, stepper, record, objective.noisy_gradient)
    if options.state is None:
        return fresh
    like = converted(fresh, layout.given(x0), stepper, layout.unpack)
    saved = resume.checked(options.state, like)
    return converted(saved, layout.pack(saved.best.x), stepper, layout.pack)


def _packed_result(
    objective: Objective, stepper: Stepper, x0: Packed, box: Box, options: Options
) -> Result:
    resumes, layout = options.state is not None, objective.layout
    box, valid = _usable(box)
    x0, finite_start = _inside(x0, box)
    finite_start |= resumes
    run = _first_state(x0, stepper, objective, options)
    tries_points = find_verdict(run.method) is not None
    setting = Setting(
        box,
        layout,
        stopping.threshold(options.tol, tries_points, layout),
        automatic=options.tol is None,
        scale=None if options.scale is None else layout.pack(options.scale),
        may_hide_noise=objective.may_hide_noise,
    )
    loop = Loop(
        objective,
        stepper,
        setting,
        options.key,
        stopping.last_step(run, options.max_steps, can_run=valid & finite_start),
        guarded=tries_points and objective.has_value and not objective.noisy_value,
        progress=Progress() if options.progress else None,
    )
    run = loop.finish(loop.resume(run) if resumes else run)

    value, aux = loop.value_and_aux(run.best)
    defined = finite_start & (jnp.isfinite(value) | (not objective.has_value))
    valued = run._replace(best=run.best._replace(objective=value))
    status = stopping.final_status(valued, x0, tries_points, setting, valid=valid, defined=defined)
    return Result(
        x=run.best.x,
        value=value,
        grad=run.best.gradient,
        criticality=jnp.where(valid, run.best.criticality, jnp.nan),
        status=status,
        success=status == Status.SUCCESS.value,
        num_steps=run.num_steps,
        num_grads=run.num_grads,
        state=run,
        aux=aux,
        history=run.history,
    )._found_stationary(run.check.passed)


def solve(
    functions: Functions,
    method: optax.GradientTransformationExtraArgs | None,
    x0: Tree,
    box: Box,
    options: Options,
) -> Result:
    """Without a `method`, the functions are those of a least-squares fit."""
    layout = Layout.of(x0)
    if method is None:
        fit = Fit.of(functions, layout, layout.pack(x0))
        objective: Objective = fit
        method = gauss_newton(*box, is_dense=fit.is_dense)
    else:
        objective = Objective(functions, layout, options.key is not None)
    stepper, box = stepper_for(method, x0, layout), box.packed(layout)

    # Autodiff must not enter the loop, even through a value that `method` closes over.
    run, _ = hoist(lambda: _packed_result(objective, stepper, layout.pack(x0), box, options))
    result = lanes.batchable(lax.stop_gradient(run), functions.programs)
    x, value, grad, aux = differentiable(
        (result.x, result.value, result.grad, result.aux),
        objective,
        box,
        gradient_key(options.key, result.state.best.draw),
    )

    def as_tree(packed: Packed) -> Tree:
        return meshes.placed_like(layout.narrow(layout.export(packed)), x0)

    x = as_tree(x)
    state = converted(result.state, lax.stop_gradient(x), stepper, layout.export)
    return result._replace(x=x, value=value, grad=as_tree(grad), aux=aux, state=state)
