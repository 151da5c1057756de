"""The classes that earlier releases' pickles name, under the module names that they had.

A method's state turns into today's as it is read, so that a program which unpickles it and calls
`update` goes on working.
"""

import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._driver import run
from jaxbox._driver.reports.history import History, Record
from jaxbox._driver.reports.many import MultistartResult, Tally
from jaxbox._driver.reports.result import Result, Standing, Status
from jaxbox._formats import format_2, format_4
from jaxbox._formats.migration import migrate_state
from jaxbox._methods.astr1b import Astr1bState
from jaxbox._methods.protocol import Verdict
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._methods.trinf import TrinfState
from jaxbox._parts.lbfgs import lbfgs_curvature

Fields = dict[str, Any]


def _reader(names: str, finish: Callable[[Fields], Any] = lambda fields: fields) -> type:
    """Stands for a named tuple. Pickle calls `__new__`, which may return anything."""
    new = lambda _, *values: finish(dict(zip(names.split(), values, strict=True)))
    return type("Reader", (), {"__new__": new})


def _as_today(fields: Fields, init: Callable[[Any], Any], params: Any, scalar: Any) -> Any:
    for _ in range(np.ndim(scalar)):  # The lanes of a vmapped state.
        init = jax.vmap(init)
    like = jax.eval_shape(init, params) if jax.tree.leaves(params) else init(params)
    return migrate_state(fields, like)


def _quasi_newton_state(fields: Fields) -> Any:
    order = np.shape(fields["inverse"]["matrix"])[-1]  # The memory, or a full matrix's size.
    init = quasi_newton(None, None, memory=order).init
    return _as_today(fields, init, fields["accepted_params"], fields["radius"])


def _secant_state(fields: Fields) -> Any:
    lanes, rows = np.ndim(fields["oldest"]), jax.tree.leaves(fields["steps"])
    init = lbfgs_curvature(rows[0].shape[lanes] if rows else 1).init
    return _as_today(fields, init, fields["last_params"], fields["oldest"])


def _history(fields: Fields) -> History:
    """Format 1 has no values. Later ones set them after this."""
    known = np.asarray(fields["criticality"])
    return History(**fields, value=np.full(known.shape, np.nan, known.dtype))  # type: ignore[arg-type]


# These were named tuples with further attributes, which pickle sets on the dataclass.
_History = _reader("num_steps num_grads criticality", _history)
_Many = _reader("best all", lambda fields: MultistartResult(**fields))
_Result = _reader(
    "x value grad criticality status success num_steps num_grads state aux history",
    lambda fields: Result(**fields),
)


class Sample(NamedTuple):
    x: Any
    gradient: Any
    objective: Any
    criticality: Any
    draw: Any


class Run(NamedTuple):
    """`Result.state`, which `minimize` migrates."""

    next_x: Any
    method: Any
    best: Sample
    ceiling: Any
    num_steps: Any
    num_grads: Any
    idleness: Any
    met_non_finite: Any
    status: Any
    history: History | None


_QUASI_NEWTON = (
    "verdict accepted_params accepted_grads radius length overshoot gain scaling inverse watchdog "
    "fallback"
)
_INVERSE, _SCALING = "steps changes oldest matrix", "step_sizes change_sizes total_sizes power"
_WATCHDOG = "mode patience strikes record stride noise"

_FORMAT_1: dict[str, dict[str, Any]] = {
    "_astr1b": {"Astr1bState": Astr1bState},
    "_curvature": {
        "SecantState": _reader(
            "last_params last_grads steps changes oldest diagonal started", _secant_state
        )
    },
    "_fallback": {"Fallback": _reader("squares unit first_rate log_factor age")},
    "_history": {"History": _History},
    "_inverse_hessian": {"InverseHessian": _reader(_INVERSE)},
    "_method": {"Verdict": Verdict},
    "_multistart": {"MultistartResult": _Many},
    "_quasi_newton": {"QuasiNewtonState": _reader(_QUASI_NEWTON, _quasi_newton_state)},
    "_result": {"Result": _Result, "Status": Status},
    "_run": {"Run": Run, "Sample": Sample},
    "_scaling": {"Scaling": _reader(_SCALING)},
    "_trinf": {"TrinfState": TrinfState},
    "_watchdog": {"Watchdog": _reader(_WATCHDOG)},
}
_FORMAT_2: dict[str, dict[str, Any]] = {
    "_driver.history": {"History": _History, "Record": Record},
    "_driver.result": {"MultistartResult": _Many, "Result": _Result, "Status": Status},
    "_driver.state": {"Sample": run.Sample, "Values": run.Values}
    | {kind.__name__: kind for kind in (format_2.Run, format_2.Gains, format_2.Check)},
    "_methods.quasi_newton.inverse_hessian": {"InverseHessian": _reader(f"{_INVERSE} shear last")},
    "_methods.quasi_newton.scaling": {"Scaling": _reader(f"{_SCALING} log_ratios diagonal")},
    "_methods.quasi_newton.sizes": {"Sizes": _reader("units lags trying")},
    "_methods.quasi_newton.state": {
        "QuasiNewtonState": _reader(f"{_QUASI_NEWTON} sizes", _quasi_newton_state)
    },
    "_methods.quasi_newton.watchdog": {"Watchdog": _reader(_WATCHDOG)},
}
_FORMATS_3_AND_4: dict[str, dict[str, Any]] = {
    "_driver.endings.newton": {},
    "_driver.endings.newton.state": {
        name: getattr(format_4, name) for name in ("Test", "Ldl", "Krylov", "Check")
    },
    "_solvers.constrained.ending": {"KktState": format_4.KktState},
    "_solvers.constrained.probes": {"Probes": format_4.Probes},
    "_solvers.constrained.remedies": {"Attempts": format_4.Attempts},
    "_driver.reporting": {},
    "_driver.reporting.history": {"History": _History, "Record": Record},
    "_driver.reporting.many": {"MultistartResult": _Many, "Tally": Tally},
    "_driver.reporting.messages": {"Status": Status},
    "_driver.reporting.result": {"MultistartResult": _Many, "Result": _Result}
    | {"Standing": Standing, "Status": Status},
}


def register_modules() -> None:
    for name, classes in (_FORMAT_1 | _FORMAT_2 | _FORMATS_3_AND_4).items():
        module = types.ModuleType(f"jaxbox.{name}", "Lets earlier pickles be read.")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
    format_2.register_classes()
    format_4.register_classes()
