"""The step of a method that is written for JAX alone, compiled for a loop on NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxbox._box.bounds import SharedBox
from jaxbox._core import trees
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Tree
from jaxbox._driver.solve import Solver
from jaxbox._driver.stepper import Stepper, stepper_for, with_extra_args
from jaxbox._methods.protocol import Hints
from jaxbox._solvers.host.evaluators import Compiled


def _unavailable(*_: Any, **__: Any) -> Any:
    raise ValueError(
        "This `method` calls the objective by itself, as `trinf`, `exact_curvature` and line "
        "searches do. With `jit=False` its step is compiled without the objective, so choose "
        "another `method`, or leave `jit=True`."
    )


def _stepper(solver: Solver, box: SharedBox, x0: Tree) -> Stepper:
    x0 = trees.strongly_typed(x0)
    return stepper_for(solver.parts(None, x0, box.open())[1], x0, Layout.of(x0))  # type: ignore[arg-type]


def _opened(solver: Solver, _: None, box: SharedBox, x0: Tree, x: Packed) -> Any:
    return _stepper(solver, box, x0).init(x)


def _stepped(solver: Solver, _: None, box: SharedBox, x0: Tree, value: Any, *inputs: Any) -> Any:
    offers = lambda: {"grad_fn": _unavailable}, lambda: {"value": value, "value_fn": _unavailable}
    return with_extra_args(functools.partial(_stepper(solver, box, x0).update, *inputs), offers)


class CompiledSteps(Stepper):
    """One compile serves every objective."""

    def __init__(self, plain: Stepper, solver: Solver, box: SharedBox, x0: Tree) -> None:
        self._plain, form, problem = plain, solver.form(box, x0), jax.device_put((box, x0))
        self._init, self._update = (
            functools.partial(Compiled(functools.partial(program, solver), form), *problem)
            for program in (_opened, _stepped)
        )

    def init(self, x: Packed) -> Any:
        return self._init(x)

    def update(
        self, gradient: Packed, state: Any, x: Packed, hints: Hints, **extra_args: Any
    ) -> tuple[Packed, Any]:
        return self._update(extra_args["value"], gradient, state, x, hints)

    def convert(self, state: Any, change: Callable[[Tree], Tree]) -> Any:
        return self._plain.convert(state, change)

    def pause(self, state: Any, stands: jax.Array) -> jax.Array | None:
        return self._plain.pause(state, stands)

    def own_gradients(self, state: Any) -> Any:
        return self._plain.own_gradients(state)
