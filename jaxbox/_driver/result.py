"""What a solve returns."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._core.checks import is_traced
from jaxbox._core.types import Tree
from jaxbox._driver.history import History


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` holds one as an integer array."""

    SUCCESS = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    INVALID_BOUNDS = 3
    STALLED = 4
    UNBOUNDED = 5


MESSAGES = {
    Status.SUCCESS: "Converged: the criticality meets the tolerance.",
    Status.MAX_STEPS: (
        "Out of steps. Raise `max_steps` (SciPy's `maxiter`) or, under noise, loosen `tol`. "
        "If `x` keeps growing, the objective may be unbounded below."
    ),
    Status.NON_FINITE: (
        "The start, the objective or its gradient was not finite. Start elsewhere, or tighten the "
        "bounds to where the function is defined."
    ),
    Status.INVALID_BOUNDS: "The bounds are invalid: give lower <= upper everywhere, and no NaN.",
    Status.STALLED: (
        "Stalled: stuck away from a solution. Check that the gradient is right and continuous, "
        "start elsewhere, give `x_scale`, or use float64."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below: `x` or the value grew without limit. Add bounds, "
        "or check the objective's sign."
    ),
}
_MESSAGES_IF_STATIONARY = {
    Status.SUCCESS: "Converged: `x` is stationary, as nearly as this precision allows.",
    Status.STALLED: (
        "Stalled short of `tol`, but `x` is as accurate as this precision allows. Loosen `tol` or "
        "leave it out; for more digits, use float64 or a more exact gradient."
    ),
}


def message_of(status: int, stationary: bool) -> str:
    return (MESSAGES | _MESSAGES_IF_STATIONARY if stationary else MESSAGES)[Status(status)]


class _Fields(NamedTuple):
    x: Tree
    value: jax.Array
    grad: Tree
    criticality: jax.Array
    status: jax.Array
    success: jax.Array
    num_steps: jax.Array
    num_grads: jax.Array
    state: Any
    aux: Any
    history: History | None


@jax.tree_util.register_pytree_with_keys_class
class Result(_Fields):
    """The outcome of `minimize`, as a pytree. Every field describes the returned `x`.

    Attributes:
        x: the solution, or after a failure the best finite feasible point.
        value: `fun` at `x`; NaN if `fun` is None.
        grad: the gradient at `x`.
        criticality: ‖χ‖₂ at `x`.
        status: a `Status`, as an integer array.
        success: whether `x` is stationary, or with a `tol`, whether `criticality <= tol`.
        num_steps: the updates made, rejected trials and probes included.
        num_grads: the gradient evaluations made.
        state: pass it to `minimize` to go on.
        aux: the second output of `fun` at `x`, with `has_aux`.
        history: a record of the run, if asked for.
    """

    # It only chooses the message. It is not in the tuple, which programs unpack.
    _stationary: jax.Array | None = None

    def _found_stationary(self, stationary: jax.Array | None) -> "Result":
        self._stationary = stationary
        return self

    def _replace(self, **changes: Any) -> "Result":
        return super()._replace(**changes)._found_stationary(self._stationary)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = (*self._fields, "_stationary")
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> "Result":
        return cls(*children[:-1])._found_stationary(children[-1])

    @property
    def message(self) -> Any:
        """What happened and what to try; for a batch of results, a list of those."""
        if is_traced(self.status):
            raise TypeError("`message` exists only outside jit. Inside, use `status`.")
        stationary = False if self._stationary is None else np.asarray(self._stationary)
        return np.vectorize(message_of, [object])(np.asarray(self.status), stationary).tolist()

    def __repr__(self) -> str:
        shown = ("x", "value", "criticality", "status", "success", "num_steps", "num_grads")
        return f"Result({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


class MultistartResult(NamedTuple):
    """The best lane's `Result`, and every lane's with a leading axis. Neither holds a `state`."""

    best: Result
    all: Result
