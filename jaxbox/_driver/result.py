"""What a solve returns."""

import enum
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
        "Stalled: steps shrank to rounding before the tolerance was met. Loosen `tol`, use "
        "float64 or rescale the problem, and check that the gradient is right and continuous."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below: `x` or the value grew without limit. Add bounds, "
        "or check the objective's sign."
    ),
}


class Result(NamedTuple):
    """The outcome of `minimize`, as a pytree. Every field describes the returned `x`.

    Attributes:
        x: the solution, or after a failure the best finite feasible point.
        value: `fun` at `x`; NaN if `fun` is None.
        grad: the gradient at `x`.
        criticality: ‖χ‖₂ at `x`.
        status: a `Status`, as an integer array.
        success: whether `criticality <= tol` at a finite feasible point.
        num_steps: the updates made, rejected trials and probes included.
        num_grads: the gradient evaluations made.
        state: pass it to `minimize` to go on.
        aux: the second output of `fun` at `x`, with `has_aux`.
        history: a record of the run, if asked for.
    """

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

    @property
    def message(self) -> Any:
        """What happened and what to try; for a batch of results, a list of those."""
        if is_traced(self.status):
            raise TypeError("`message` exists only outside jit. Inside, use `status`.")
        texts = np.array([MESSAGES[status] for status in Status], object)
        return np.asarray(texts[np.asarray(self.status)]).tolist()

    def __repr__(self) -> str:
        shown = ("x", "value", "criticality", "status", "success", "num_steps", "num_grads")
        return f"Result({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


class MultistartResult(NamedTuple):
    """The best lane's `Result`, and every lane's with a leading axis. Neither holds a `state`."""

    best: Result
    all: Result
