"""JAX's debugging modes, which are meant for the user's code and not for jaxbox's own."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxbox._core.internals import is_at_top_level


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
def moving_options() -> Iterator[None]:
    """Options and bounds are checked on the host and then sent over, which is no accident."""
    with jax.transfer_guard("allow"):
        yield
