"""What goes wrong when a function that was written for NumPy is traced, in the user's terms."""

import contextlib
import re
from collections.abc import Iterator

import jax

_FOR_NUMPY = (
    "For a function that must stay in NumPy, use `jaxbox.scipy_method`, or give `minimize` its "
    "gradient and `jit=False`."
)
_TRACED = "Numbers in `args` are traced too, so close over those that must be plain."
_FOR_COLUMNS = "Pass a pandas or xarray column in `args`, or as `column.to_numpy()`."
# A subclass comes before its base.
_REMEDIES: dict[type[Exception], str] = {
    jax.errors.TracerArrayConversionError: (
        "hands a traced value to NumPy, SciPy or pandas. Write it in `jax.numpy` and `jax.scipy`: "
        f"`jnp.exp` for `np.exp`, and `jnp.asarray(data)[i]` to index. {_FOR_COLUMNS} {_FOR_NUMPY}"
    ),
    jax.errors.TracerBoolConversionError: (
        "has a Python `if`, `while`, `and`, `min` or `max` on a traced value. Use "
        f"`jnp.where(condition, a, b)`, `jnp.maximum` or `jax.lax.cond`. {_TRACED}"
    ),
    jax.errors.TracerIntegerConversionError: (
        f"uses a traced value as a Python int, as in `range` or a list's index. {_TRACED}"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes by a traced mask, which leaves the shape open. Use `jnp.where(mask, values, 0)`, "
        "or select the data before the call."
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a traced value into a Python number, as `math` functions and `float` do. Write it "
        f"in `jax.numpy`: `jnp.exp` for `math.exp`. {_TRACED} {_FOR_NUMPY}"
    ),
}


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Rewords JAX's tracing errors. The traceback still leads to the user's line."""
    try:
        yield
    except Exception as error:
        # NumPy answers `array[i] = tracer` with an error of its own.
        causes = (error, error.__cause__)
        kinds = (k for cause in causes for k in _REMEDIES if isinstance(cause, k))
        if (kind := next(kinds, None)) is None:
            if isinstance(error, TypeError) and re.search("pandas|xarray|Series", str(error)):
                error.add_note(f"`{name}` hands JAX an array that it does not know. {_FOR_COLUMNS}")
            raise
        base = next((b for b in (IndexError, ValueError) if isinstance(error, b)), TypeError)
        plain = base(f"`{name}` {_REMEDIES[kind]}")
        raise plain.with_traceback(error.__traceback__) from None
