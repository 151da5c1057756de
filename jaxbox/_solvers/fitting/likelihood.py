"""What `likelihood_fit` returns."""

import dataclasses
import pickle
from typing import Any

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._core import internals
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions, UserFunctions
from jaxbox._driver.reports.result import Result
from jaxbox._solvers.fitting import portable, report
from jaxbox._solvers.fitting.estimate import Estimate

_LOST = UserFunctions("nll", portable.lost_function, ())


class Likelihood:
    """The traced likelihood without its data, which the fit holds as arrays.

    So a batch of fits keeps each one's data, even those that `nll` closed over. Two are equal if
    they compute the same, so that such fits can be stacked.
    """

    def __init__(
        self,
        name: str,
        names: tuple[str, ...],
        given: UserFunctions,
        functions: Functions,
        dtype: Any,
    ) -> None:
        self.names, self.name = names, name
        self._structure: Any = jax.tree.structure(functions)
        self._dtype, self._form = (
            dtype,
            None if None in functions.programs else functions.form(0).key,
        )
        # Under a transformation it would keep traced values beyond their time.
        self._given = given if internals.is_at_top_level() else _LOST

    def functions(self, data: list[Any], x: Tree, dtype: np.dtype) -> Functions:
        if self._structure is None or dtype != self._dtype:
            return self._given.traced(x)
        return jax.tree.unflatten(self._structure, data)

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Likelihood) or self._form is None:
            return self is other
        return (self.names, self._form) == (other.names, other._form)

    def __getstate__(self) -> dict[str, Any]:
        given = portable.pickled(self._given, _LOST)
        return vars(self) | {"_structure": None, "_form": None, "_given": given}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _given=pickle.loads(state["_given"]))

    def __deepcopy__(self, _: Any) -> "Likelihood":
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodFit(Estimate):
    """A maximum-likelihood fit, as a pytree. It unpacks as `x, covariance`, and prints a report.

    Attributes:
        x: the parameters, in the form of `p0`.
        stderr: their standard errors: 0 for one that is fixed or on a bound, inf if undetermined.
        covariance: the inverse Hessian, over the flattened parameters.
        correlation: the same, scaled to a unit diagonal.
        aic: 2 nll + 2k, for k parameters that are not fixed.
        success: whether the solve converged.
        undetermined: like `x`: True for a parameter that the data do not determine.
        result: that of `minimize`.
    """

    result: Result
    covariance: Any
    stderr: Tree
    correlation: Any
    undetermined: Tree
    aic: Any
    _box: Box
    _data: list[Any]
    _likelihood: Likelihood = dataclasses.field(metadata={"static": True})

    @property
    def _names(self) -> tuple[str, ...]:
        return self._likelihood.names

    @property
    def _by_hessian(self) -> bool:
        return True

    def _functions(self) -> Functions:
        return self._likelihood.functions(self._data, self.x, self._dtype)

    def _message(self) -> str:
        return report.outcome(self)

    def _summary(self) -> tuple[str, list[str]]:
        return f"Fit of {self._likelihood.name}", [
            f"−log L = {self.result.value:.8g}, AIC = {self.aic:.8g}"
        ]
