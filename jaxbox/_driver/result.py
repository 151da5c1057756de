"""What a solve returns."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._core.checks import is_readable, is_traced
from jaxbox._core.extended import Extended
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Tree
from jaxbox._driver import printing
from jaxbox._driver.history import History


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` holds one as an integer array."""

    SUCCESS = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    INVALID_BOUNDS = 3
    STALLED = 4
    UNBOUNDED = 5
    STOPPED = 6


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
    Status.STOPPED: "Stopped by `callback`. To go on, pass the result's `state`.",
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


class Result(Extended, _Fields):
    """The outcome of a solve, as a pytree. Every field describes the returned `x`.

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

    _extras = ("_stationary", "_sides")
    _stationary: jax.Array | None
    """Whether `x` is, whatever the status."""
    _sides: Packed | None

    @property
    def active_mask(self) -> Tree:
        """A tree like `x`: −1 for a variable on its lower bound, 1 on its upper, and else 0."""
        if self._sides is None:
            return None
        lanes = np.ndim(self.status)
        lane = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[lanes:], leaf.dtype), self.x
        )
        unpack = Layout.of(lane).with_blocks(self._sides.packed_blocks).unpack
        for _ in range(lanes):
            unpack = jax.vmap(unpack)
        return unpack(self._sides)

    @property
    def message(self) -> Any:
        """What happened and what to try; for a batch of results, a list of those."""
        if is_traced(self.status):
            raise TypeError("`message` exists only outside jit. Inside, use `status`.")
        stationary = False if self._stationary is None else np.asarray(self._stationary)
        return np.vectorize(message_of, [object])(np.asarray(self.status), stationary).tolist()

    def __repr__(self) -> str:
        shown = ("x", "value", "criticality", "status", "success", "num_steps", "num_grads")
        leaves = jax.tree.leaves([getattr(self, name) for name in shown])
        if all(map(is_readable, leaves)) and np.isin(self.status, list(Status)).all():
            return printing.described(self, [Status(code).name for code in np.ravel(self.status)])
        return f"Result({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


class MultistartResult(NamedTuple):
    """The best lane's `Result`, and every lane's with a leading axis. Neither holds a `state`."""

    best: Result
    all: Result
