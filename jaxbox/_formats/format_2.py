"""What format 2 holds in place of today's fields, and the classes that its pickles name."""

from typing import Any, NamedTuple

from jaxbox._driver import state
from jaxbox._methods import protocol


class Gains(NamedTuple):
    peak: Any
    record: Any
    record_value: Any
    quiet_steps: Any
    short_steps: Any
    still_steps: Any
    motion: Any
    failures: Any
    rest: Any
    escapes: Any
    restarted: Any


class Check(NamedTuple):
    stage: Any
    resolution: Any
    scratch: Any
    passed: Any


class Assurance(NamedTuple):
    is_stationary: Any
    is_spent: Any


def register_classes() -> None:
    vars(state).update(Gains=Gains, Check=Check)
    vars(protocol).update(Assurance=Assurance)


def upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """Those of a run or of a method's state, under today's names and without what has no use now.

    A check that was under way is dropped, and the run is tested anew by today's rule.
    """
    # A pickle fills today's fields by position.
    for old, new, kind in (
        ("gains", "monitor", Gains),
        ("check", "test", Check),
        ("assurance", "linearisation", Assurance),
    ):
        if isinstance(fields.get(new), kind):
            fields[old] = fields.pop(new)
    return {name: value for name, value in fields.items() if name not in ("check", "assurance")}
