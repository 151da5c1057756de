"""What can be expected of a method's steps, which depends on whether it judges them itself."""

from typing import Any, TypeAlias

import jax

from jaxbox._core.arrays import xp
from jaxbox._driver import values
from jaxbox._driver.endings.progress import LONG_STEP
from jaxbox._driver.run import Run, Setting
from jaxbox._driver.trial import Trial


def _is_lower(run: Run, trial: Trial) -> jax.Array:
    return (trial.sample.objective < run.monitor.last_value - trial.resolution) & ~run.noisy


def _is_no_higher(run: Run, trial: Trial) -> jax.Array:
    return ~(trial.sample.objective - run.best.objective > trial.resolution)


class Descent:
    """A method that retreats from bad points, as `quasi_newton` and Levenberg-Marquardt do."""

    def survives_non_finite(self, run: Run) -> Any:
        return ~run.is_new

    def shows_when_stuck(self, run: Run) -> Any:
        """Whether short steps mean that the method can do no better."""
        return ~run.noisy

    def is_worth_landing(self, trial: Trial) -> Any:
        """Whether to take the next step, onto a bound, although a tolerance is already met."""
        return trial.lands

    def progresses(self, run: Run, trial: Trial, setting: Setting) -> jax.Array:
        """Whether the value has clearly fallen, or the criticality has halved."""
        criticality = trial.scaled_criticality
        falls = _is_lower(run, trial) & (trial.distance > setting.layout.precision)
        # Along an asymptote the gradient halves for ever, by long steps that gain nothing.
        drifts = trial.distance > LONG_STEP
        drifts &= criticality < values.rounding_of(trial.sample.objective)
        return falls | ((criticality < run.monitor.last_criticality / 2) & ~drifts)

    def prefers(self, run: Run, trial: Trial) -> jax.Array:
        """Whether an accepted trial that is not clearly lower still replaces the best point."""
        return _is_no_higher(run, trial)

    def prefers_for_tol(self, run: Run, trial: Trial) -> jax.Array:
        """As `prefers`, when the goal is a small criticality."""
        is_flatter = trial.sample.criticality <= run.best.criticality
        return is_flatter | xp.isnan(trial.sample.objective)


class Gradual:
    """A method that takes every step and converges slowly, as ASTR1B and Adam do."""

    def survives_non_finite(self, run: Run) -> Any:
        return xp.bool(False)

    def shows_when_stuck(self, run: Run) -> Any:
        return False

    def is_worth_landing(self, trial: Trial) -> Any:
        return xp.bool(False)

    def progresses(self, run: Run, trial: Trial, setting: Setting) -> jax.Array:
        travels = (trial.distance > LONG_STEP) & ~trial.is_null
        is_flatter = trial.scaled_criticality < run.monitor.last_criticality
        return _is_lower(run, trial) | travels | is_flatter

    def prefers(self, run: Run, trial: Trial) -> jax.Array:
        return _is_no_higher(run, trial) & (trial.sample.criticality <= run.best.criticality)

    prefers_for_tol = prefers


Pace: TypeAlias = Descent | Gradual
