"""What earlier formats lack, and how to work it out from what they have."""

from collections.abc import Callable
from typing import Any

import jax

from jaxbox._core.packing import Layout
from jaxbox._driver.run import Finding, Headway, Run, Values, new_monitor
from jaxbox._methods.gauss_newton.method import GaussNewtonState
from jaxbox._methods.protocol import Remarks, Verdict

ADDED: dict[type, tuple[str, ...]] = {
    GaussNewtonState: ("linearisation", "correction", "spent"),
    Finding: ("is_partial", "blur"),
    Headway: ("examinations", "futile", "examined_value", "outcome"),
    Run: ("noisy", "values", "monitor", "test"),
}
RENAMED: dict[type, dict[str, str]] = {
    Verdict: {"lost": "is_null"},
    Headway: {
        "reach": "longest_steps",
        "step_sizes": "longest_steps",
        "record": "last_criticality",
        "record_value": "last_value",
    },
}
RETIRED: dict[type, tuple[str, ...]] = {
    Remarks: ("is_stationary", "newton", "decrement", "steepness", "null", "flat"),
    Headway: (
        *("motion", "tests", "retries", "creeping_steps", "prediction", "void_tests"),
        *("failures", "futile_steps", "promise"),
    ),
}
"""The working memory of the tests that ended a run until format 4."""


def _run(old: Run) -> Run:
    layout = Layout.of(old.best.x).with_blocks(old.next_x.packed_blocks)
    x, value = layout.pack(old.best.x), old.best.objective
    return old._replace(values=Values(value, old.values.noise), monitor=new_monitor(x, value))


_COMPLETIONS: dict[type, Callable[[Any], Any]] = {
    GaussNewtonState: lambda old: old._replace(
        linearisation=Remarks(old.linearisation.undefined - 1)
    ),
    Finding: lambda old: old,
    Headway: lambda old: new_monitor(old.longest_steps, old.last_value),
    Run: _run,
}


def for_each_lane(function: Callable[[Any], Any], node: Any) -> Any:
    for _ in range(min(leaf.ndim for leaf in jax.tree.leaves(node))):
        function = jax.vmap(function)
    return function(node)


def completed(node: Any, added: set[str]) -> Any:
    """`node` has zeros in the fields that were `added`."""
    whole = for_each_lane(_COMPLETIONS[type(node)], node)
    return node._replace(**{name: getattr(whole, name) for name in added})
