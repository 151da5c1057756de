"""The tests that ended a run in formats 3 and 4, as their pickles name them."""

import collections
from typing import Any

from jaxbox._driver import run
from jaxbox._methods import protocol


def _record(name: str, fields: str) -> Any:
    """Format 3 lacks the last fields of some."""
    names = fields.split()
    return collections.namedtuple(name, names, defaults=[None] * len(names), module=__name__)


Monitor = _record(
    "Monitor",
    "step_sizes last_criticality last_value quiet_steps waited_steps motion tests retries "
    "creeping_steps prediction finding longest_steps void_tests",
)
Linearisation = _record(
    "Linearisation", "is_stationary newton decrement steepness null flat undefined"
)
Test = _record(
    "Test",
    "phase trials turns move fraction distance decrement resolution escape is_refuted factor "
    "krylov check",
)
Ldl = _record("Ldl", "steps changes pivots energies probed repeats row variables")
Krylov = _record("Krylov", "newton residual goal probes is_solved curvature")
Check = _record("Check", "step change misses")
KktState = _record(
    "KktState", "probes standing outputs_and_limits last_violation least_excess tried"
)
Probes = _record("Probes", "is_on done centre centre_gradient directions products is_peeking")
Attempts = _record("Attempts", "retries nudges peeks")


def register_classes() -> None:
    vars(run).update(Monitor=Monitor, Factor=Ldl, Krylov=Krylov, Test=Test)
    vars(protocol).update(Linearisation=Linearisation)
