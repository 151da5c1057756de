"""NumPy's float64 data, which JAX rounds to float32 wherever a function hands them to it."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, primitives

from jaxbox._core import internals, modes
from jaxbox._core.checks import is_foreign_array, warn

# Rounding errors that are too large: beside the data's spread, and beside the steps of an axis.
_SHARE_OF_SPREAD, _SHARE_OF_STEP, _HARMLESS = 1e-2, 0.1, 1e-4
_MOST_SAMPLES = 4096
_REMEDY = (
    "Subtract an origin first, as in `times - times[0]`, or compute in float64, by "
    '`jax.config.update("jax_enable_x64", True)`.'
)


class LostDigitsError(ValueError):
    """A fit in float64 would be of other data than the user's."""


def _sampled(data: np.ndarray) -> tuple[np.ndarray, int]:
    stride = -(-data.size // _MOST_SAMPLES)
    return data.flat[::stride], stride


def _loses_its_spread(data: Any) -> bool:
    if not (isinstance(data, np.ndarray) and data.size > 1 and data.dtype.kind in "fi"):
        return False
    if (dtype := jax.dtypes.canonicalize_dtype(data.dtype)) == data.dtype:
        return False
    sample, stride = _sampled(data)
    if not (sample := sample[np.isfinite(sample)]).size:
        return False
    with np.errstate(all="ignore"):
        error = np.abs(sample.astype(dtype) - sample.astype(float)).max()
        spread = sample.max() - float(sample.min())
    # Data that vary only in their own last digits are one number.
    if not _HARMLESS * spread < error < np.inf or spread < 1e-13 * abs(sample[0]):
        return False
    steps = np.diff(sample) / stride
    is_axis = (steps >= 0).all() or (steps <= 0).all()
    merges = is_axis and error > _SHARE_OF_STEP * abs(steps.mean())
    return bool(merges or error > _SHARE_OF_SPREAD * spread)


def _is_coarse(constant: Any) -> bool:
    if not (isinstance(constant, np.ndarray) and constant.size > 1 and constant.dtype == "f"):
        return False
    sample, _ = _sampled(constant)
    low, high = float(np.fmin.reduce(sample)), float(np.fmax.reduce(sample))
    return _HARMLESS * (high - low) < float(np.finfo(np.float32).eps) * abs(high)


def _named_in(function: Any, depth: int = 3) -> list[Any]:
    """The objects that `function` names, and those that the Python functions among them do."""
    function = inspect.unwrap(function)
    found = [getattr(function, "__self__", function)]
    if isinstance(function, functools.partial):
        found = [function.func, *function.args, *function.keywords.values()]
    elif inspect.isfunction(function) or inspect.ismethod(function):
        with contextlib.suppress(ValueError):  # A variable that is not assigned yet.
            variables = inspect.getclosurevars(function)
            found += [*variables.nonlocals.values(), *variables.globals.values()]
    is_code = lambda item: isinstance(item, functools.partial) or inspect.isroutine(item)
    callees = [item for item in found if item is not function and is_code(item) and depth > 1]
    return found + [item for callee in callees for item in _named_in(callee, depth - 1)]


def _arrays_in(objects: list[Any]) -> Iterator[np.ndarray]:
    plain = [item for item in objects if not inspect.ismodule(item)]
    attributes = [value for item in plain for value in getattr(item, "__dict__", {}).values()]
    for item in (*plain, *attributes):
        for entry in item.values() if isinstance(item, dict) else [item]:
            if isinstance(entry, np.ndarray | np.generic) or is_foreign_array(entry):
                yield from (array := np.asarray(entry), *(array.T if array.ndim == 2 else ()))


def warn_of_rounding(
    function: Callable[..., Any], args: tuple[Any, ...], data: list[Any], constants: list[Any]
) -> None:
    """Warns if float32 merges the data. JAX has rounded `constants` already, but not `data`."""
    if coarse := list(filter(_is_coarse, constants)):
        with np.errstate(all="ignore"):
            is_source = lambda array: (
                array.dtype == float
                and any(
                    array.size == c.size
                    and np.array_equal(array.ravel().astype("f"), c.ravel(), True)
                    for c in coarse
                )
            )
            sources = _arrays_in([*_named_in(function), *jax.tree.leaves(args)])
            data = [*data, *filter(is_source, sources)]
    for array in filter(_loses_its_spread, data):
        warn(
            f"{array.dtype} data from {np.nanmin(array):.12g} to {np.nanmax(array):.12g} lose "
            f"their spread when JAX rounds them to {jax.dtypes.canonicalize_dtype(array.dtype)}. "
            + _REMEDY
        )


def refuse_to_round(data: list[Any], cause: str, remedy: str) -> None:
    with modes.as_the_user_set():
        for array in filter(_loses_its_spread, data):
            raise LostDigitsError(
                f"{cause}. They run from {np.nanmin(array):.12g} to {np.nanmax(array):.12g}, and "
                f"float32 would round away their spread. {remedy}"
            )


def check_narrow_fit(name: str, data: Any) -> None:
    """For a fit that falls back on float32."""
    cause = f"`{name}` cannot run in float64, as a callback cannot, but some data need that"
    refuse_to_round(jax.tree.leaves(data), cause, _REMEDY)


def _widened_input(jaxpr: Jaxpr, index: int) -> Jaxpr | None:
    """With that input in float64, if the program only ever converts it to that."""
    old = jaxpr.invars[index]
    new = Var(old.aval.update(dtype=np.dtype(float)))
    swapped = lambda atoms: [new if atom is old else atom for atom in atoms]
    readers = [e for e in jaxpr.eqns if any(atom is old for atom in e.invars)]
    converts = primitives.convert_element_type_p
    if not all(e.primitive is converts and e.params["new_dtype"] == np.float64 for e in readers):
        return None
    equations = [e.replace(invars=swapped(e.invars)) for e in jaxpr.eqns]
    return internals.rebuilt(jaxpr, swapped(jaxpr.invars), equations, jaxpr.outvars)


@np.errstate(all="ignore")
def restored(
    name: str, function: Callable[..., Any], args: Any, jaxpr: Jaxpr, constants: list[Any]
) -> tuple[Jaxpr, list[Any]]:
    """For a fit in float64: the program, with all the digits of the data that `function` names."""
    narrow = lambda array: array.astype(np.int32 if array.dtype.kind == "i" else np.float32)
    # A curve's model is among the `args` of jaxbox's own function.
    roots = [function, *filter(callable, jax.tree.leaves(args))]
    named = _arrays_in(
        [*(item for root in roots for item in _named_in(root)), *jax.tree.leaves(args)]
    )
    sources = [a for a in named if a.dtype in (float, np.int64) and a.size]
    constants = list(constants)
    for index, constant in enumerate(constants):
        if not (isinstance(constant, np.ndarray) and constant.dtype.kind in "fi" and constant.size):
            continue
        is_copy = lambda a, c=constant: np.array_equal(narrow(a).ravel(), c.ravel(), True)
        source = next((a for a in sources if a.size == constant.size and is_copy(a)), None)
        if source is not None:
            if np.array_equal(source.ravel(), constant.ravel(), True):
                continue
            if wide := jaxpr if constant.dtype == float else _widened_input(jaxpr, index):
                jaxpr, constants[index] = wide, source.astype(float).reshape(constant.shape)
                continue
        if constant.dtype.kind == "i" or not np.array_equal(narrow(constant), constant):
            suspects = [] if source is None else [source]
        else:
            low, high = constant.min(), constant.max()
            suspects = [
                a for a in sources if np.float32(a.min()) <= low <= high <= np.float32(a.max())
            ]
        remedy = "Pass the array in `xdata` or `args`, or a single number as `float(times[0])`."
        refuse_to_round(suspects, f"`{name}` closes over NumPy data", remedy)
    return jaxpr, constants
