"""How one evaluation advances a solve. Nothing here calls the objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._box.bounds import Box
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._driver import history, stopping
from jaxbox._driver.history import History
from jaxbox._driver.state import Run, Sample, rounding_of
from jaxbox._methods.protocol import find_verdict

Update = Callable[[Packed, Any, Packed], tuple[Packed, Any]]
"""(gradient, state, x) -> (step, state)."""


class Setting(NamedTuple):
    """What stays the same from step to step."""

    box: Box
    layout: Layout
    tol: jax.Array
    noisy: bool


class Reading(NamedTuple):
    """The objective at `run.next_x`."""

    gradient: Packed
    value: jax.Array
    has_value: bool | jax.Array

    @property
    def value_defined(self) -> jax.Array:
        return jnp.isfinite(self.value) | jnp.logical_not(self.has_value)

    def is_below(self, ceiling: jax.Array) -> jax.Array:
        return self.value_defined & ~(self.value > ceiling)

    def shown_to_method(self, ceiling: jax.Array) -> Packed:
        """A method that tries points retreats from NaN, so it needs no other way to be refused."""
        if self.has_value is False:
            return self.gradient
        return jax.tree.map(lambda g: jnp.where(self.is_below(ceiling), g, jnp.nan), self.gradient)


def _is_better(new: Sample, best: Sample, descends: bool, noisy: bool) -> jax.Array:
    if noisy:
        return jnp.bool(True)  # A ranking by noisy readings would pick the luckiest point.
    by_gradient = (new.criticality <= best.criticality) | (descends & jnp.isnan(new.objective))
    gap = new.objective - best.objective
    return jnp.where(jnp.abs(gap) > rounding_of(best.objective), gap < 0, by_gradient)


def _best(run: Run, new: Sample, accepted: jax.Array, descends: bool, setting: Setting) -> Sample:
    converged, had_converged = (s.criticality <= setting.tol for s in (new, run.best))
    better = ~had_converged & _is_better(new, run.best, descends, setting.noisy)
    return trees.select(run.is_new | (accepted & (converged | better)), new, run.best)


def _counted(run: Run) -> Run:
    entry = History(run.num_steps + 1, run.num_grads + 1, run.best.criticality)
    record = run.history and history.record(run.history, entry)
    return run._replace(num_steps=entry.num_steps, num_grads=entry.num_grads, history=record)


def advance(run: Run, reading: Reading, update: Update, setting: Setting) -> Run:
    """Shows the reading to the method, keeps the best point, and sets the next and the status."""
    x, (box, layout, tol, _) = run.next_x, setting
    step, method = update(reading.shown_to_method(run.ceiling), run.method, x)
    verdict = find_verdict(method)

    found = stopping.survey(reading.gradient, step, x, box, layout, tol)
    defined = reading.value_defined & (found.criticality < jnp.inf)
    accepted = defined & reading.is_below(run.ceiling) & (verdict is None or verdict.accepted)
    sample = Sample(x, reading.gradient, reading.value, found.criticality, run.num_steps + 1)
    best = _best(run, sample, accepted, verdict is not None, setting)

    run = stopping.judged(run, found, verdict, tol, accepted=accepted, defined=defined)
    next_x = geometry.land(x, step, box, layout)
    return _counted(run._replace(next_x=next_x, method=method, best=best))
