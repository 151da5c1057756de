"""How one evaluation advances a solve. Nothing here calls the objective."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

from jaxbox._box import geometry
from jaxbox._core import control
from jaxbox._core.packing import Packed
from jaxbox._driver import gains, probes, stopping, values
from jaxbox._driver.reading import Reading
from jaxbox._driver.state import Run, Sample, Setting
from jaxbox._driver.survey import stride, survey
from jaxbox._methods.protocol import Assurance, Hints, find_verdict, nodes_of

Update = Callable[[Packed, Any, Packed, Hints], tuple[Packed, Any]]
"""(gradient, state, x, hints) -> (step, state)."""


def next_point(run: Run, setting: Setting) -> Packed:
    return control.cond(run.check.stage > 0, lambda: probes.point(run, setting), lambda: run.next_x)


def _line_search_gradients(state: Any) -> Any:
    """Optax's zoom line search takes a gradient at each of its own steps."""
    infos = nodes_of(optax.ZoomLinesearchInfo, state)
    return sum(jnp.asarray(info.num_linesearch_steps, jnp.int32) for info in infos)


def _gathers(state: Any) -> Any:
    return sum(node.mini_step for node in nodes_of(optax.MultiStepsState, state)) > 0


def _assurance(state: Any) -> Any:
    return next(iter(nodes_of(Assurance, state)), (False, False))


def _step(run: Run, reading: Reading, update: Update, pauses: bool, setting: Setting) -> Run:
    """Shows the reading to the method, keeps the best point, and sets the next."""
    taken = stride(run, reading.gradient, setting)
    run = values.with_noise_seen(run, reading.value, taken)
    x, hints = run.next_x, values.hints(run, reading.value, setting)
    step, method = update(reading.shown_gradient, run.method, x, hints)
    verdict, found = find_verdict(method), survey(run, reading.gradient, step, setting)

    defined = reading.value_defined & (found.criticality < jnp.inf)
    accepted = defined & (verdict is None or verdict.accepted & ~hints.too_high)
    accepted = control.once(accepted)
    sample = Sample(x, reading.gradient, reading.value, found.criticality, run.num_steps + 1)
    best = values.best(run, sample, defined, accepted, verdict is not None, setting)
    outcome = gains.Outcome(
        sample,
        taken,
        defined,
        accepted,
        verdict,
        pauses,
        _gathers(method),
        *_assurance(method),
    )
    run = run._replace(
        next_x=geometry.land(x, step, setting.box, setting.layout),
        method=method,
        num_grads=run.num_grads + _line_search_gradients(method),
    )
    return stopping.after_step(run, best, found, outcome, setting)


def _counted(run: Run) -> Run:
    return run._replace(num_steps=run.num_steps + 1, num_grads=run.num_grads + 1)


def advance(run: Run, reading: Reading, update: Update, pauses: bool, setting: Setting) -> Run:
    """Takes in the reading at `next_point`. `pauses` is as in `gains.Outcome`."""
    retreats = find_verdict(run.method) is not None
    probe = lambda run: stopping.after_probe(run, reading, retreats, setting)
    step = lambda run: _step(run, reading, update, pauses, setting)
    checking = run.check.stage > 0
    probed = control.when(checking, probe, run._replace(method=None))._replace(method=run.method)
    return _counted(control.when(~checking, step, probed))
