"""One source for JAX and NumPy. `xp` and `lax` are JAX's, but NumPy's inside `on_numpy()`.

This is the only module that asks which of the two is in use.
"""

import contextlib
import contextvars
import functools
import types
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_users_errors: contextvars.ContextVar[Any] = contextvars.ContextVar("users_errors", default=None)
"""The user's settings of NumPy's warnings while NumPy is in use, and else None."""


@contextlib.contextmanager
def _using(users_errors: Any, errors: Any) -> Iterator[None]:
    entered = _users_errors.set(users_errors)
    try:
        with np.errstate(**errors):
            yield
    finally:
        _users_errors.reset(entered)


def on_numpy() -> contextlib.AbstractContextManager[None]:
    """As under XLA, an overflow or a NaN draws no warning."""
    return _using(_users_errors.get() or np.geterr(), {"all": "ignore"})


def off_numpy() -> contextlib.AbstractContextManager[None]:
    """For the user's own code, and for tracing, in the midst of a solve on NumPy."""
    return _using(None, _users_errors.get() or {})


def with_numpy_twin(twin: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorates a function that is written for XLA, so that on NumPy `twin` stands in for it."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def either(*args: Any, **options: Any) -> Any:
            return (twin if _users_errors.get() else function)(*args, **options)

        return cast(Function, either)

    return decorate


class _Namespace:
    def __init__(self, of_jax: Any, of_numpy: Any) -> None:
        self._of_jax, self._of_numpy = of_jax, of_numpy

    def __getattr__(self, name: str) -> Any:
        return getattr(self._of_numpy if _users_errors.get() else self._of_jax, name)


def _scalars_kept(function: Callable[..., Any]) -> Callable[..., Any]:
    """`|=` would change an array of no dimensions in place, but not a scalar."""
    return lambda *args, **options: function(*args, **options)[()]


def _at(array: np.ndarray, index: Any, axis: int = 0, keepdims: bool = True) -> np.ndarray:
    return np.take(array, [index] if keepdims else index, axis, mode="clip")


def _with_rows(array: np.ndarray, rows: np.ndarray, first: Any, axis: int) -> np.ndarray:
    first, copy = min(max(int(first), 0), array.shape[axis] - rows.shape[axis]), array.copy()
    np.moveaxis(copy, axis, 0)[first : first + rows.shape[axis]] = np.moveaxis(rows, axis, 0)
    return copy


def _reduce_precision(array: np.ndarray, exponent_bits: int, mantissa_bits: int) -> np.ndarray:
    mantissa, exponent = np.frexp(array)
    return np.ldexp(np.round(np.ldexp(mantissa, mantissa_bits + 1)), exponent - mantissa_bits - 1)


def _factorisation(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy raises for a matrix that is not finite, where JAX gives NaN."""

    def factors(matrix: np.ndarray, **options: Any) -> Sequence[np.ndarray]:
        if np.isfinite(matrix).all():
            return function(matrix, **options)
        return [np.full_like(part, np.nan) for part in function(np.zeros_like(matrix), **options)]

    return factors


def _eigh(matrix: np.ndarray) -> Any:
    return np.linalg.eigh(matrix / 2 + matrix.T / 2)


def _from_scipy(name: str) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        import scipy.linalg  # Here, since it is slow to import.

        return getattr(scipy.linalg, name)(*args, **options, check_finite=False)

    return call


_MAKERS = (
    "array",
    "asarray",
    "full",
    "full_like",
    "ones",
    "ones_like",
    "where",
    "zeros",
    "zeros_like",
)
_NUMPY = vars(np) | {name: _scalars_kept(getattr(np, name)) for name in _MAKERS}
_NUMPY |= {
    "clip": lambda array, low, high: np.minimum(np.maximum(array, low), high),
    "expand_dims": lambda array, axes: np.expand_dims(array, tuple(np.atleast_1d(axes))),
    "finfo": functools.cache(jax.numpy.finfo),
    "linalg": types.SimpleNamespace(eigh=_factorisation(_eigh), svd=_factorisation(np.linalg.svd)),
    "matmul": lambda left, right, precision: np.matmul(left, right),
}
_NUMPYS_LAX = {
    "argmax": lambda array, axis, dtype: np.argmax(array, axis).astype(dtype),
    "argmin": lambda array, axis, dtype: np.argmin(array, axis).astype(dtype),
    "bitcast_convert_type": lambda array, dtype: array.view(dtype),
    "broadcast": lambda array, sizes: np.broadcast_to(array, (*sizes, *array.shape)),
    "clamp": lambda low, array, high: np.minimum(np.maximum(array, low), high),
    "clz": lambda number: np.int32(32 - int(number).bit_length()),
    "concatenate": np.concatenate,
    "convert_element_type": _NUMPY["asarray"],
    "dynamic_index_in_dim": _at,
    "dynamic_slice": lambda vector, firsts, sizes: vector[firsts[0] : firsts[0] + sizes[0]],
    "dynamic_update_index_in_dim": lambda array, row, index, axis: _with_rows(
        array, np.expand_dims(row, axis), index, axis
    ),
    "dynamic_update_slice_in_dim": _with_rows,
    "full_like": _NUMPY["full_like"],
    "iota": lambda dtype, size: np.arange(size, dtype=dtype),
    "mul": np.multiply,
    "optimization_barrier": lambda tree: tree,
    "reduce_precision": _reduce_precision,
    "rem": np.fmod,
    "reshape": np.reshape,
    "rsqrt": lambda array: 1 / np.sqrt(array),
    "select": _NUMPY["where"],
    "select_n": lambda which, *cases: cases[which],
    "split": lambda vector, sizes: np.split(vector, np.cumsum(sizes)[:-1]),
    "stop_gradient": lambda tree: tree,
    "top_k": lambda vector, count: (None, np.argsort(-vector, kind="stable")[:count]),
}
_NUMPYS_LINALG = {name: _from_scipy(name) for name in ("lu_factor", "lu_solve")}

if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import lax
    from jax.scipy import linalg
else:
    xp = _Namespace(jax.numpy, types.SimpleNamespace(**_NUMPY))
    lax = _Namespace(jax.lax, types.SimpleNamespace(**_NUMPYS_LAX))
    linalg = _Namespace(jax.scipy.linalg, types.SimpleNamespace(**_NUMPYS_LINALG))

__all__ = ["lax", "linalg", "off_numpy", "on_numpy", "with_numpy_twin", "xp"]
