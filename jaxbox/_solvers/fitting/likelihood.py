"""What `likelihood_fit` returns."""

import dataclasses
from typing import Any

import jax

from jaxbox._box.bounds import Box
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions
from jaxbox._driver.reports.result import Result
from jaxbox._solvers.fitting import report
from jaxbox._solvers.fitting.estimate import Estimate
from jaxbox._solvers.fitting.profiles import kinks
from jaxbox._solvers.fitting.traced import Recipe


class Likelihood(Recipe):
    """With its own name, and those of its parameters."""

    def __init__(self, name: str, names: tuple[str, ...], *traced: Any) -> None:
        super().__init__(*traced)
        self.names, self.name = names, name


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodFit(Estimate):
    """A maximum-likelihood fit, as a pytree. It unpacks as `x, covariance`, and prints a report.

    Attributes:
        x: the parameters, in the form of `p0`.
        stderr: their standard errors: 0 for one that is fixed or on a bound, inf if undetermined.
        covariance: the inverse Hessian, over the flattened parameters.
        correlation: the same, scaled to a unit diagonal.
        aic: 2 nll + 2k, for k parameters that neither bounds nor equalities fix.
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

    def _may_have_kinks(self) -> bool:
        return kinks.may_have_kinks(self._functions().programs[0], len(jax.tree.leaves(self.x)))

    def _message(self) -> str:
        return report.outcome(self)

    def _summary(self) -> tuple[str, list[str]]:
        return f"Fit of {self._likelihood.name}", [
            f"−log L = {self.result.value:.8g}, AIC = {self.aic:.8g}"
        ]
