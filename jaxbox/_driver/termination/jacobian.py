"""How a least-squares run ends. Its Jacobian gives the Newton step and the rank, with no probes."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbox._box import geometry
from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._driver import values
from jaxbox._driver.run import RUNNING, Finding, Run, Setting
from jaxbox._driver.termination import monitor, nudge, scales, status
from jaxbox._driver.termination.scales import MUCH
from jaxbox._methods.protocol import Hints, Linearisation

_FRACTIONS = (0.75, -0.2, 0.05, 0.95, -0.05, 0.2)
"""Of the variables' magnitudes: the trials along directions that the Jacobian does not see."""


def hints_for_a_trial(run: Run, hints: Hints) -> Hints:
    """Such a trial is taken only if it is clearly lower, and the method then sets out anew."""
    is_trial, is_lower = run.monitor.tests > 0, hints.change < 0
    too_high = hints.too_high | (is_trial & ~is_lower)
    return hints._replace(too_high=too_high, restarts=(is_trial & is_lower) | nudge.was_forced(run))


def _lengths(run: Run, setting: Setting) -> tuple[Packed, ...]:
    """The variables' magnitudes at this point, and the lengths against which a step is short."""
    x, layout = run.best.x, setting.layout
    own = scales.own_lengths(x, run.method.norms, run.method.size, layout)
    least = scales.least_lengths(run, layout)

    def on_block(size: Any, x: Any, own: Any, least: Any) -> tuple[jax.Array, jax.Array]:
        size = jnp.minimum(size, jnp.maximum(jnp.maximum(own / MUCH, least), jnp.abs(x)))
        size = jnp.where(size > 0, size, 1)
        return size, jnp.maximum(size, scales.precision(layout) * trees.finite_part(own))

    return trees.unzip(jax.tree.map(on_block, scales.magnitudes(run, setting), x, own, least), x)


def after_step(run: Run, model: Linearisation, outcome: monitor.Outcome, setting: Setting) -> Run:
    magnitudes, lengths = _lengths(run, setting)
    shares = jax.tree.map(lambda p, size: jnp.abs(p) / size, model.newton, magnitudes)
    length, travel = scales.longest(model.newton, lengths), trees.max_abs(shares)
    null_length = scales.longest(model.null, magnitudes)
    spacing = scales.relative_spacing(setting.layout)
    # Steps that shrink only linearly add up to more than the next one.
    ratio = length / outcome.trial.distance
    rest = length / jnp.clip(1 - ratio, 1 / MUCH, 1)
    is_slow = (rest <= scales.precision(setting.layout)) & ((ratio * MUCH > 1) | ~outcome.accepted)
    is_solved = model.is_stationary | is_slow
    gains_little = ~(
        outcome.trial.hints.change * monitor.MOST_FUTILE < -values.clear_difference(run)
    )
    futile_steps = jnp.where(
        gains_little & (travel > scales.TRAVEL), run.monitor.futile_steps + 1, 0
    )
    is_stuck = monitor.is_out_of_patience(run, outcome) | (futile_steps > monitor.MOST_FUTILE)
    is_stuck |= (run.monitor.tests > 0) & ~outcome.accepted  # A search goes on to its end.
    is_over = (is_stuck | (is_solved & setting.automatic)) & (run.status == RUNNING)
    if setting.automatic:
        is_void = is_over & (null_length == 0) & nudge.is_unproven(run, setting)
        run, is_over = nudge.nudged(run, is_void, setting), is_over & ~is_void

    trials = jnp.where(outcome.accepted, 0, run.monitor.tests)
    searches = is_over & (null_length > 0) & (trials < len(_FRACTIONS))
    fraction = jax.lax.select_n(trials, *jnp.array(_FRACTIONS, length.dtype))
    trial = jax.tree.map(lambda x, v: x + v * (fraction / null_length), run.best.x, model.null)
    trial = geometry.clip(setting.layout.rounded(trial), setting.box)
    run = run._replace(
        next_x=trees.select(searches, trial, run.next_x),
        monitor=run.monitor._replace(
            tests=jnp.where(searches, trials + 1, 0), futile_steps=futile_steps
        ),
    )

    is_level = (model.decrement <= outcome.trial.tie) | (model.steepness <= spacing)
    passes = is_solved | is_level | (length * MUCH <= spacing**0.5)
    drifts = lambda share: ~is_solved & (share * MUCH > jnp.maximum(travel, 1))
    flat = jax.tree.map(lambda flat, share: flat | drifts(share), model.flat, shares)
    ends = is_over & ~searches
    is_at_kink, is_partial = ends & (model.steepness * MUCH > 1), run.method.factor is None
    finding = Finding(passes & ends, is_at_kink, flat, jnp.asarray(is_partial))
    return status.after_test(run, finding, ends, setting)
