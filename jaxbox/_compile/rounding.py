"""NumPy's float64 data, which JAX rounds to float32 wherever a function hands them to it."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxbox._core import modes
from jaxbox._core.checks import is_foreign_array

# Rounding errors that are too large: beside the data's spread, and beside the steps of an axis.
_SHARE_OF_SPREAD, _SHARE_OF_STEP, _HARMLESS = 1e-2, 0.1, 1e-4
_MOST_SAMPLES = 4096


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


def arrays_named_by(function: Callable[..., Any], args: Any) -> Iterator[np.ndarray]:
    """A curve's model is among the `args` of jaxbox's own function, so those are searched too."""
    leaves = jax.tree.leaves(args)
    roots = [function, *filter(callable, leaves)]
    return _arrays_in([*(item for root in roots for item in _named_in(root)), *leaves])


def is_copy(constant: np.ndarray, array: np.ndarray) -> bool:
    """Whether JAX has made the `constant` by rounding the array."""
    if not (array.dtype == float and array.size == constant.size):
        return False
    with np.errstate(all="ignore"):
        return np.array_equal(array.ravel().astype("f"), constant.ravel(), equal_nan=True)


def spoilt(
    function: Callable[..., Any], args: Any, data: list[Any], constants: list[Any]
) -> Iterator[str]:
    """A complaint for any data that float32 merges. JAX has rounded `constants`, but not `data`."""
    if coarse := list(filter(_is_coarse, constants)):
        named = arrays_named_by(function, args)
        data = [*data, *(array for array in named if any(is_copy(c, array) for c in coarse))]
    for array in filter(_loses_its_spread, data):
        yield (
            f"{array.dtype} data from {np.nanmin(array):.12g} to {np.nanmax(array):.12g} lose "
            f"their spread when JAX rounds them to {jax.dtypes.canonicalize_dtype(array.dtype)}. "
            "Subtract an origin first, as in `times - times[0]`, or compute in float64, by "
            '`jax.config.update("jax_enable_x64", True)`.'
        )


def refuse_to_round(name: str, function: Any, args: Any, data: Any, constants: Any = ()) -> None:
    """For a fit that was to be in float64."""
    with modes.as_the_user_set():
        for complaint in spoilt(function, args, jax.tree.leaves(data), constants):
            raise LostDigitsError(f"`{name}` cannot run wholly in float64, so its {complaint}")
