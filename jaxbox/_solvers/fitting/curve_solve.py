"""The fit of a curve from one start, and the choice between the user's start and a search's."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbox._box.bounds import Box, SharedBox
from jaxbox._compile.forms import Form
from jaxbox._core import internals
from jaxbox._core.arrays import xp
from jaxbox._core.packing import flattened
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.reports.result import Result, Status
from jaxbox._driver.solve import Options
from jaxbox._linalg.factors import product
from jaxbox._solvers import eager, information, pieces
from jaxbox._solvers.constrained.solver import Sqp
from jaxbox._solvers.fitting import poisson
from jaxbox._solvers.fitting.curve_problem import CurveProblem
from jaxbox._solvers.fitting.data import Data, Fault, array_module
from jaxbox._solvers.fitting.estimate import error_fields, fitted_count
from jaxbox._solvers.fitting.fit import Fit, has_changed, with_constraints
from jaxbox._solvers.fitting.report import Search
from jaxbox._solvers.fitting.search import searched
from jaxbox._solvers.fitting.traced import data_of
from jaxbox._solvers.least_squares import LeastSquares
from jaxbox._solvers.problem import Problem

_LEAST_STEPS = 100
"""A smaller budget asks for a quick answer, and so for no search."""
_SHARE_OF_LOSS, _SHARE_OF_VARIANCE = 1e-3, 0.05
"""A loss is clearly lower by either of these."""
_FAR_LOWER = 100
"""The factor by which one poor fit must be lower to replace another."""


class Ranked(NamedTuple):
    """A fit, with the number by which it is compared to another."""

    fit: Fit
    loss: Any
    """The least loss, with the data's gain."""


def cost_of(loss: Any, data: Data, is_poisson: bool) -> Any:
    """The loss in the user's units, and without the constants of empty bins."""
    empty = ((data.y == 0) & (data.weights > 0)).sum(dtype=loss.dtype) / 2 if is_poisson else 0
    return (loss - empty) / data.gain / data.gain


def _fields(
    absolute_sigma: bool, functions: Functions, options: Options, result: Result, data: Data
) -> tuple[dict[str, Any], Any]:
    """The fields of a `Fit`, and its loss. Only a fit of counts has `aux`, which is its means."""
    box, loss, is_poisson = options.box.open(), result.value, functions.has_aux
    root = information.root_of(functions, box, result.x, is_poisson, multipliers=result.multipliers)
    dof = data.count - root.rank
    variance = xp.where(dof > 0, 2 * loss / xp.maximum(dof, 1).astype(loss.dtype), xp.inf)
    variance = xp.ones_like(variance) if absolute_sigma else variance
    vector = information.residuals_at(functions, result.x)
    vector = poisson.plain_residuals(vector, data) if is_poisson else vector
    in_own_units = lambda a: a / data.gain / data.gain
    grad, criticality = jax.tree.map(in_own_units, (result.grad, result.criticality))
    value = cost_of(loss, data, is_poisson)
    fields = {
        "result": result.replace(value=value, grad=grad, criticality=criticality),
        "chi2": in_own_units(xp.sum(vector * vector)),
        "dof": dof,
        "_variance": variance,
        "_residuals": vector,
        "_fitted_count": fitted_count(box, result.x) - xp.sum(root.is_tied, dtype=xp.int32),
    }
    return fields | error_fields(root, result, xp.sqrt(variance)), loss


def _failed(fit: Fit, fault: Fault, fails: Any) -> Fit:
    result = fit.result
    where = jnp.where if isinstance(result.status, jax.Array) else np.where
    status = where(fails & result.success, np.int32(Status.STALLED), result.status)
    stationary, at_kink = (flag & ~fails for flag in (result._stationary, result._at_kink))
    result = result.replace(status=status, success=result.success & ~fails)
    data = fit._data._replace(
        fault=where(fails & (fit._data.fault == 0), np.int32(fault), fit._data.fault)
    )
    return dataclasses.replace(
        fit, result=result.replace(_stationary=stationary, _at_kink=at_kink), _data=data
    )


def _checked(problem: CurveProblem, fit: Fit) -> Fit:
    """The fit, failed if it rests on invented points or on impossible means."""
    if problem.refilled is not None:
        fit = _failed(fit, Fault.COUPLED, has_changed(fit, problem.refilled))
    if problem.model.is_poisson:
        fit = _failed(
            fit,
            Fault.NEGATIVE_MEAN,
            poisson.reaches_zero(fit.result.aux, fit._data, fit.result._at_kink & ~fit.success),
        )
    return fit


def _beyond(functions: Functions, free: Tree, limited: Tree, box: Box) -> Box:
    """The part of the box past the `limited` point, on the way that mends the `free` one."""
    slopes, room = information.inequalities_at(functions, free)
    way = product(xp.sign(xp.clip(0, *room)), slopes)
    (x, unravel), (lower, upper) = flattened(limited), box.flat(limited)
    return Box(unravel(xp.where(way > 0, x, lower)), unravel(xp.where(way < 0, x, upper)))


class CurveSolver(NamedTuple):
    problem: CurveProblem
    max_steps: Any
    key: Any
    callback: Callable[..., Any] | None
    gives_numpy: bool
    jit: bool | None

    def _from(self, start: Tree) -> Ranked:
        model, data, loss, _, box, functions, *_ = problem = self.problem
        options, form = (
            Options(SharedBox.in_full(box, start), self.max_steps),
            Form((Fit, model.absolute_sigma)),
        )
        limited = problem.constraints
        solver: Any = Sqp() if limited else LeastSquares()
        solve = Problem(
            solver,
            form,
            with_constraints(functions, limited),
            options,
            self.callback,
            frozenset(),
            self.jit,
        )
        sequel, bare = (
            functools.partial(_fields, model.absolute_sigma),
            data._replace(x=None, factor=None, places=None),
        )
        found = pieces.solve_and(sequel, solve, start, bare)[0]
        fields, least = jax.tree.map(np.array, found) if self.gives_numpy else pieces.as_jaxs(found)
        fit = Fit(
            **fields,
            _data=data,
            _box=box,
            _loss=loss,
            _model=model,
            _search=np.int32(Search.NONE),
            _limits=data_of(limited) if limited else None,
        )
        return Ranked(_checked(problem, fit), least)

    def _from_a_search(self, has_p0: bool) -> Ranked:
        model, data, loss, start, box, functions, *_ = problem = self.problem
        within = lambda box: searched(
            model, data, loss, functions, start, has_p0, box, self.key, self.jit
        )
        found = self._from(free := within(box))
        if not (problem.constraints and internals.is_at_top_level()):
            return found
        if not (found.fit._is_doubtful or found.fit.poor):
            return found
        # Terms that were found in the wrong order have merged. The right order lies beyond that.
        limited = with_constraints(functions, problem.constraints)
        other = self._from(
            within(eager.call(_beyond, Form(()), limited, free, free, found.fit.x, box))
        )
        with np.errstate(all="ignore"):
            return other if _is_better(other, found) else found

    def fit(self, has_p0: bool, search: bool | None) -> Fit:
        if not has_p0 and search is not False:
            return _noting(Search.ONLY, self._from_a_search(has_p0).fit)
        given = self._from(self.problem.start)
        if search is None:
            is_eager = internals.is_at_top_level() and self.max_steps >= _LEAST_STEPS - 1
            is_stopped = is_eager and given.fit.result.status == Status.STOPPED
            if not is_eager or is_stopped or not (given.fit._is_doubtful or given.fit.poor):
                return given.fit
        elif not search:
            return given.fit

        found = self._from_a_search(has_p0)
        with np.errstate(all="ignore"):
            is_better = _is_better(found, given)
        if not internals.is_at_top_level():
            fits = _noting(Search.TAKEN, found.fit), _noting(Search.NO_BETTER, given.fit)
            return jax.tree.map(
                lambda new, old: old if new is old else jnp.where(is_better, new, old), *fits
            )
        if not is_better:
            return _noting(Search.NO_BETTER, given.fit)
        # The user may mean a local fit, as of one peak among several, and then every fit is poor.
        is_local = not (search or given.fit._is_doubtful) and found.fit.poor
        if is_local and _FAR_LOWER * found.loss > given.loss:
            return _noting(Search.DECLINED, given.fit)
        return _noting(Search.TAKEN, found.fit)


def _noting(search: Search, fit: Fit) -> Fit:
    return dataclasses.replace(fit, _search=np.int32(search))


def _is_better(new: Ranked, old: Ranked) -> Any:
    """Whether it is clearly lower, or as low and converged where the other is not."""
    module = array_module(new.loss, old.loss)
    margin = module.minimum(_SHARE_OF_LOSS * old.loss, _SHARE_OF_VARIANCE * old.fit._variance)
    margin += 100 * jnp.finfo(old.loss.dtype).eps * old.loss
    is_lower = (new.loss < old.loss - margin) & ~module.asarray(old.fit._is_exact())
    is_sounder = new.fit.success & ~old.fit.success & (new.loss <= old.loss + margin)
    is_better = is_lower | is_sounder | (module.isfinite(new.loss) & ~module.isfinite(old.loss))
    if (first := old.fit.result._standing) is None or (second := new.fit.result._standing) is None:
        return is_better
    return second.is_feasible & (is_better | ~first.is_feasible)
