"""A loop that `jax.vmap` runs on a few lanes at a time, replacing those that finish."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbox._core import trees
from jaxbox._core.tracing import closure_converted

_NARROWEST, _SHARES = 64, 16


def _refilled(
    goes_on: Callable[..., Any], turn: Callable[..., Any], data: Any, carry: Any, width: int
) -> Any:
    """Runs `width` lanes at a time. `goes_on` and `turn` take one lane's `data` and `carry`."""
    running = jax.vmap(goes_on)
    turn_if_running = jax.vmap(lambda *lane: trees.select(goes_on(*lane), turn(*lane), lane[1]))

    def one_round(carry: Any) -> Any:
        waiting = running(data, carry)
        chosen = jnp.argsort(~waiting)[:width]
        own, pool = jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], (data, carry))
        few = jnp.where(jnp.sum(waiting) > width, width * 3 // 4, 0)
        is_busy = lambda pool: jnp.sum(running(own, pool)) > few
        pool = lax.while_loop(is_busy, lambda pool: turn_if_running(own, pool), pool)
        return jax.tree.map(
            lambda leaf, new: leaf.at[chosen].set(new, unique_indices=True), carry, pool
        )

    return lax.while_loop(lambda carry: jnp.any(running(data, carry)), one_round, carry)


def while_loop(goes_on: Callable[[Any], Any], turn: Callable[[Any], Any], start: Any) -> Any:
    constants, structure = jax.tree.flatten(
        [closure_converted(part, start)[0] for part in (goes_on, turn)]
    )

    def plain(constants: list[Any], start: Any) -> Any:
        test, step = jax.tree.unflatten(structure, constants)
        return lax.while_loop(lambda carry: test(carry), lambda carry: step(carry), start)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def on_lanes(
        size: int, batched: list[Any], constants: list[Any], start: Any
    ) -> tuple[Any, Any]:
        own = {index: leaf for index, leaf in enumerate(constants) if batched[0][index]}
        merged = lambda own: [own.get(index, leaf) for index, leaf in enumerate(constants)]
        part = lambda number: (
            lambda own, carry: jax.tree.unflatten(structure, merged(own))[number](carry)
        )
        spread = lambda has_lanes, leaf: leaf if has_lanes else lax.broadcast(leaf, (size,))
        start, width = jax.tree.map(spread, batched[1], start), max(_NARROWEST, size // _SHARES)
        if size <= width:
            end = jax.vmap(lambda own, start: plain(merged(own), start))(own, start)
        else:
            end = _refilled(part(0), part(1), own, start, width)
        return end, jax.tree.map(lambda _: True, end)

    return loop(constants, start)
