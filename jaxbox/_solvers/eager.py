"""A call outside JAX's transformations: on NumPy, until compiling would have paid.

Work is counted in steps of a small problem, and never by the clock, so that a script gives the
same bits on every run.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._compile import cache
from jaxbox._compile.forms import Form, joined
from jaxbox._core import arrays, internals, meshes, modes, tracing, trees
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions

_PRICE, _EQUATIONS = 1000, 200
"""The work that pays for a solver's compile; and the user's equations that would double it."""
_SET_UP, MOST_STEPS = 15, 2**30
_VARIABLES, _ENTRIES = 500, 30_000
"""The variables, and the entries of a Jacobian, that make a step take twice as long."""
_LARGE, _MOST_COLUMNS = 4096, 256


@dataclasses.dataclass
class Account:
    """What one problem has cost in this process. Problems that could share a compile are one."""

    price: float
    weight: float
    """The work of one evaluation."""
    work: float = 0
    piece: int = 16
    """The steps that the compiled loop takes before Python looks for a Ctrl-C."""

    @property
    def steps_left(self) -> int:
        """Those that may still be taken on NumPy."""
        return int(np.clip((self.price - self.work) / self.weight, 0, MOST_STEPS))


def account_of(
    name: str, form: Form, functions: Functions, x: Tree, compiles: float = 1
) -> Account:
    """For the program of this `name`, which takes as long to compile as that many solvers."""

    def opened() -> Account:
        programs, size = [p for p in functions.programs if p is not None], trees.size(x)
        equations = sum(1 for program in programs for _ in tracing.equations(program))
        outputs = trees.size([v.aval for program in programs for v in program.outvars])
        weight = 1 + size / _VARIABLES + outputs * min(size, _MOST_COLUMNS) / _ENTRIES
        price = compiles * _PRICE * (1 + equations / _EQUATIONS)
        return Account(price if size < _LARGE else 0, weight)

    with arrays.off_numpy():
        return cache.remembered(f"account of {name}", joined([form, functions.form(0)]), opened)


def is_possible(*inputs: Any) -> bool:
    """Whether Python can take the inputs in hand. `jax.disable_jit` has its own way."""
    return internals.is_at_top_level() and not (modes.is_eager() or meshes.is_spread(inputs))


def prefers_numpy(jit: bool | None, account: Account, steps: int = 1) -> bool:
    """For a call that will take at least so many `steps`."""
    is_cheaper = account.steps_left >= steps and jax.default_backend() == "cpu"
    return is_cheaper if jit is None else not jit


def on_numpy(account: Account, functions: Functions, work: Callable[..., Any], *inputs: Any) -> Any:
    """`work(*inputs)`, which is charged to the `account`."""
    before = functions.memo.calls
    with arrays.on_numpy():
        results = work(*arrays.to_numpy(inputs))
    account.work += _SET_UP + account.weight * (functions.memo.calls - before)
    return results


def call(
    program: Callable[..., Any],
    form: Form,
    functions: Functions,
    x: Tree,
    *inputs: Any,
    jit: bool | None = None,
    compiles: float = 1,
    **options: Any,
) -> Any:
    """`program(functions, *inputs)` for a problem in `x`. An eager call gives NumPy arrays."""
    with arrays.off_numpy():
        if not is_possible(functions, inputs):
            return cache.compiled(program, form, functions, *inputs, **options)(*inputs)
        account = account_of(cache.name_of(program), form, functions, x, compiles)
        if prefers_numpy(jit, account):
            return on_numpy(account, functions, lambda *a: program(functions, *a), *inputs)
        return arrays.to_numpy(
            cache.compiled(program, form, functions, *inputs, **options)(*inputs)
        )
