"""JAX's settings, where jaxbox's own code needs other ones than the user's."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from jaxbox._core import arrays
from jaxbox._core.internals import is_at_top_level, keeping_float64

_is_float64_ours = contextvars.ContextVar("is_float64_ours", default=False)


def is_eager() -> bool:
    """Whether the user's functions should see numbers, as under `jax.disable_jit`."""
    config: Any = jax.config  # JAX 0.10 declares no type for this setting.
    return bool(config.jax_disable_jit) and is_at_top_level()


def number_checks() -> tuple[bool, bool]:
    return jax.debug_nans.value, jax.debug_infs.value


@contextlib.contextmanager
def checking_numbers(nans: bool = False, infs: bool = False) -> Iterator[None]:
    """jaxbox computes NaN and inf that it then selects away, so it turns these checks off."""
    with jax.debug_nans(nans), jax.debug_infs(infs):
        yield


@contextlib.contextmanager
def _with_x64(is_ours: bool) -> Iterator[None]:
    entered = _is_float64_ours.set(is_ours)
    try:
        with jax.enable_x64(is_ours):
            yield
    finally:
        _is_float64_ours.reset(entered)


def own_float64(is_wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Lets jaxbox's own code hold float64. The user's runs `as_the_user_set` JAX."""
    return _with_x64(True) if is_wanted and not jax.enable_x64.value else contextlib.nullcontext()


is_float64_ours = _is_float64_ours.get


@contextlib.contextmanager
def as_the_user_set() -> Iterator[None]:
    """For a call of the user's code, to which a fit may still hand float64."""
    with arrays.off_numpy():
        if not is_float64_ours():
            yield
            return
        with _with_x64(False), keeping_float64(), warnings.catch_warnings():
            # `jnp.zeros(n).at[i].set(p)` is sound code, whose rounding `digits.py` sees.
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            yield


@contextlib.contextmanager
def moving_options() -> Iterator[None]:
    """Options and bounds are checked on the host and then sent over, which is no accident."""
    with jax.transfer_guard("allow"):
        yield
