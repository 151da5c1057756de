"""The solver behind `minimize` with `constraints`."""

from typing import Any, NamedTuple

from jaxbox._box.bounds import Box, SharedBox
from jaxbox._compile.forms import Form
from jaxbox._core.packing import Layout, Packed, ravel, unravel
from jaxbox._core.types import Key, Tree
from jaxbox._driver.endings.ending import Ending
from jaxbox._driver.endings.pace import Pace
from jaxbox._driver.objective import Objective
from jaxbox._driver.reports.result import Result
from jaxbox._driver.run import Setting
from jaxbox._methods.protocol import Point, Rule, bounded_method
from jaxbox._solvers.constrained import derivatives, method
from jaxbox._solvers.constrained.constraint import OutputForm
from jaxbox._solvers.constrained.handover import SqpHandover
from jaxbox._solvers.constrained.iterate import Accuracy, Iterate
from jaxbox._solvers.constrained.objective import ConstrainedObjective
from jaxbox._solvers.constrained.state import SqpState


class Sqp(NamedTuple):
    outputs: OutputForm | None = None
    """Given if the objective evaluates the constraints itself, as for `scipy_method`."""
    gradient_error: float = 0
    """The relative error of derivatives that are finite differences."""

    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def runs_on_numpy(self) -> bool:
        return True

    def form(self, box: SharedBox, x0: Tree) -> Form:
        return Form((Sqp, *self))

    def _accuracy(self, layout: Layout) -> Accuracy:
        eps, error = layout.coarsest_eps, self.gradient_error
        return Accuracy(eps, max(eps, error), max(layout.precision, 30 * error))

    def _outputs(self, objective: Any) -> OutputForm:
        return self.outputs or objective.constraints.outputs

    def parts(self, objective: Objective, x0: Tree, box: Box) -> tuple[Objective, Any, Box]:
        layout = objective.layout
        exact: Any = None
        if self.outputs is None:
            x = layout.pack(x0)
            objective = ConstrainedObjective.of(objective, x)
            if objective.pays_for_hessians(x, box.packed(layout)):
                exact = objective.of_lagrangian
        count, accuracy = self._outputs(objective).size, self._accuracy(layout)

        def propose(point: Point, state: SqpState, new: Iterate) -> tuple[Packed, Any]:
            given = None if point.hints.scale is None else ravel(point.hints.scale)
            on_flat = lambda x, weights: exact(unravel(x, point.params), weights)
            flat = point.box.flat(point.params)
            state = method.advanced(state, new, flat, given, accuracy, on_flat if exact else None)
            return unravel(state.proposal.x - new.x, point.params), state

        rule = Rule(lambda x, *_: SqpState.at(ravel(x), count), propose)
        return objective, bounded_method(*box, rule), box

    def ending(self, setting: Setting, pace: Pace, objective: Objective, tol: Any) -> Ending:
        return SqpHandover(
            setting, pace, objective, self._outputs(objective), self._accuracy(setting.layout), tol
        )

    def with_derivatives(self, result: Result, objective: Any, box: Box, key: Key) -> Result:
        return derivatives.with_derivatives(result, objective, box, key)
