"""The sources of a loop on NumPy: compiled autodiff, or the user's own code."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbox._box.bounds import Box
from jaxbox._compile import cache
from jaxbox._compile.forms import Form, joined
from jaxbox._core import arrays, modes
from jaxbox._core.checks import check_alike, warn
from jaxbox._core.packing import Layout, Packed
from jaxbox._core.types import Key, Tree
from jaxbox._driver import oracles
from jaxbox._driver.functions import Functions, UserFunctions, takes_key
from jaxbox._driver.objective import Objective
from jaxbox._finish.finish import has_whole_hessian
from jaxbox._finish.terrain import Oracle
from jaxbox._solvers.constrained import constraint
from jaxbox._solvers.constrained.objective import Constraints
from jaxbox._solvers.host.objective import Source, Traits


class Compiled:
    """`cache.compiled` at its first call, with NumPy's results."""

    def __init__(
        self, program: Callable[..., Any], form: Form, functions: Any = None, is_wide: bool = False
    ) -> None:
        self._compile = functools.partial(cache.compiled, program, form, functions)
        self._precision = (lambda: jax.enable_x64(True)) if is_wide else contextlib.nullcontext
        self._call: Callable[..., Any] | None = None

    def __call__(self, *inputs: Any) -> Any:
        with arrays.off_numpy(), self._precision(), modes.checking_numbers():
            self._call = self._call or self._compile(*inputs)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], self._call(*inputs))


def _on_device(tree: Tree) -> Tree:
    """Sends the data once, and not at every step."""
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def _differentiated(layout: Layout, functions: Functions, x: Packed, key: Key) -> Any:
    return Objective(functions, layout, key is not None).gradient(x, key)


def _asked(function: Callable[..., Any], _: None, constants: Any, *inputs: Packed) -> Any:
    return function(constants, *inputs)


class Differentiated(Source):
    """A `fun` that JAX differentiates, compiled by itself."""

    def __init__(self, given: UserFunctions, x0: Tree, key: Key) -> None:
        traced = _on_device(given._replace(constraints=None).traced(x0, key))
        self._objective = objective = Objective.of_functions(traced, x0, key)
        self.traits = Traits(*(getattr(objective, name) for name in Traits._fields))
        program = functools.partial(_differentiated, objective.layout)
        self._gradient = Compiled(program, Form(objective.layout), traced)

    def value(self, x: Packed, key: Key) -> tuple[Any, Any]:
        objective = self._objective
        value, aux = cache.call(_valued, Form(None), objective.functions, objective.layout, x, key)
        return np.asarray(value)[()], aux

    def gradient(self, x: Packed, key: Key) -> tuple[Any, Packed]:
        return self._gradient(x, key)

    def oracle(self, x: Packed, box: Box, key: Key) -> tuple[Oracle, bool] | None:
        objective = self._objective
        if None in objective.functions.programs:
            return None
        oracle, is_wide = oracles.oracle_of(
            objective, x, box, key, has_whole_hessian(objective.layout)
        )
        form = joined([Form(objective.layout), objective.functions.form(2)])

        def compiled(name: str, traced: Any) -> Any:
            program = functools.partial(_asked, traced.func)
            call = Compiled(program, joined([form, Form(name)]), is_wide=is_wide)
            return functools.partial(call, *traced.args)

        parts = (traced and compiled(name, traced) for name, traced in oracle._asdict().items())
        return Oracle(*parts), is_wide


def _valued(functions: Functions, layout: Layout, x: Packed, key: Key) -> Any:
    return Objective(functions, layout, key is not None).value(x, key)


def _linearised(layout: Layout, functions: Functions, box: Box, x: Packed) -> Any:
    return Constraints.of(functions.constraints, layout, x).linearised(x, box)


def linearisation(given: UserFunctions, x0: Tree, box: Box) -> tuple[Any, constraint.OutputForm]:
    """Constraints that JAX differentiates, compiled by themselves; and their outputs' form."""
    functions, layout = _on_device(given._replace(fun=None, grad_fn=None).traced(x0)), Layout.of(x0)
    call = Compiled(functools.partial(_linearised, layout), Form(layout), functions)
    with arrays.on_numpy():
        packed = box.packed(layout)
    return functools.partial(call, packed), constraint.form_of(functions.constraints, x0)


def _warn_if_lost(gradient: Tree, dtype: np.dtype) -> None:
    largest = max(float(np.max(np.abs(leaf), initial=0)) for leaf in jax.tree.leaves(gradient))
    info = np.finfo(dtype)
    if 0 < largest < float(info.tiny) or float(info.max) < largest < np.inf:
        warn(
            f"The gradient at the start is {largest:.1e}, which {dtype} cannot hold. Scale the "
            'function, or compute in float64, by `jax.config.update("jax_enable_x64", True)`.'
        )


class AsGiven(Source):
    """Functions that are called as they are, on NumPy arrays."""

    def __init__(self, given: UserFunctions, x0: Tree, key: Key, wants_values: bool) -> None:
        self._given, self._layout, self._x0, self._is_first = given, Layout.of(x0), x0, True
        keyed = lambda function: key is not None and takes_key(function, given.args)
        brings_value = given.is_joint or (wants_values and given.fun is not None)
        noises = keyed(given.fun), keyed(given.grad_fn or given.fun)
        self.traits = Traits(given.fun is not None, given.has_aux, brings_value, *noises)

    def _called(self, function: Any, x: Packed, key: Key) -> Any:
        with arrays.on_numpy():
            tree = jax.tree.map(np.array, self._layout.given(x))  # The user's to keep or to change.
        try:
            return function(tree, *self._given.args, **({} if key is None else {"key": key}))
        except AttributeError as error:
            if isinstance(error.obj, np.ndarray):
                error.add_note("With `jit=False` it gets NumPy arrays. Wrap it in `jax.jit`.")
            raise

    def _value_and_aux(self, output: Any) -> tuple[Any, Any]:
        value, aux = self._given.split_aux(output)
        if np.shape(value) or np.iscomplexobj(value) or value is None:
            raise TypeError(
                f"`{self._given.name}` must return a real scalar, but returned {value!r:.200}. Sum "
                "it, or pass `has_aux=True` if it returns `(value, aux)`."
            )
        with arrays.on_numpy():
            return self._layout.dtype.type(value), aux

    def value(self, x: Packed, key: Key) -> tuple[Any, Any]:
        output = self._called(self._given.fun, x, key if self.traits.noisy_value else None)
        return self._value_and_aux(
            self._given.split_gradient(output)[0] if self._given.is_joint else output
        )

    def gradient(self, x: Packed, key: Key) -> tuple[Any, Packed]:
        given, layout, value = self._given, self._layout, self._layout.dtype.type(np.nan)
        if self.traits.gradient_brings_value and not given.is_joint:
            value = self.value(x, key)[0]
        gradient = self._called(
            given.grad_fn or given.fun, x, key if self.traits.noisy_gradient else None
        )
        if given.is_joint:
            output, gradient = given.split_gradient(gradient)
            value = self._value_and_aux(output)[0]
        try:
            leaves = list(map(np.array, layout.structure.flatten_up_to(gradient)))
            for leaf, like in zip(leaves, layout.types, strict=True):
                if leaf.shape != like.shape:
                    raise ValueError(f"The gradient has shape {leaf.shape}, not {like.shape}.")
        except (TypeError, ValueError):
            check_alike("fun(x)[1]" if given.is_joint else "grad_fn(x)", gradient, "x0", self._x0)
            raise
        if self._is_first:
            self._is_first = False
            _warn_if_lost(leaves, layout.dtype)
        with arrays.on_numpy():
            return value, layout.pack(leaves)
