"""Many local solves at once."""

import functools
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxbox import _bounds, _box, _inputs, _tree
from jaxbox._bounds import Box
from jaxbox._checks import check_size, is_traced, leaf_name
from jaxbox._compile import mixed_jit, static
from jaxbox._minimize import minimize
from jaxbox._objective import Key, takes_key
from jaxbox._result import Result, Status
from jaxbox._tree import Tree

_STATIC_OPTIONS = ("method", "history")


class MultistartResult(NamedTuple):
    """The best lane's `Result`, and every lane's with a leading axis. Neither holds a `state`."""

    best: Result
    all: Result


def _shape_of_box(lower: Any, upper: Any) -> Tree:
    """Parameters shaped like the more detailed of the two bounds."""
    sides = [
        _inputs.as_start(side, "lower and upper") for side in (lower, upper) if side is not None
    ]
    if len(sides) < 2:
        raise ValueError("Sampling `starts` needs finite `lower` and `upper`. Or give the starts.")
    if _tree.same_structure(*sides):
        return jax.tree.map(lambda a, b: jnp.zeros_like(jnp.broadcast_arrays(a, b)[0]), *sides)
    return max(
        sides, key=lambda side: (not jax.tree_util.all_leaves([side]), len(jax.tree.leaves(side)))
    )


def _sample(count: int, lower: Any, upper: Any, key: jax.Array) -> Tree:
    like = _shape_of_box(lower, upper)
    box = _bounds.resolve(lower, upper, like)
    keys = optax.tree.split_key_like(key, like)

    def on_leaf(path: Any, leaf: Any, low: Any, high: Any, key: jax.Array) -> jax.Array:
        if not is_traced(low, high) and not (np.isfinite(low) & np.isfinite(high)).all():
            raise ValueError(
                f"Sampling `starts` needs finite `lower` and `upper`, but "
                f"`{leaf_name('params', path)}` is unbounded. Bound it, or give the starts."
            )
        draw = lambda key: jax.random.uniform(key, leaf.shape, leaf.dtype)
        mix = lambda share: _box.clip((1 - share) * low + share * high, Box(low, high))
        return jax.vmap(lambda key: mix(draw(key)))(jax.random.split(key, count))

    return jax.tree.map_with_path(on_leaf, like, *box, keys)


def _best(results: Result, numbers: jax.Array, has_values: bool) -> Result:
    """The lowest lane that succeeded; or, if none did, the lowest that ran out or stalled."""
    score = lax.stop_gradient(results.value if has_values else results.criticality)
    sound = (results.status == Status.MAX_STEPS.value) | (results.status == Status.STALLED.value)
    eligible = results.success | (~jnp.any(results.success) & (sound | ~jnp.any(sound)))
    index = jnp.argmin(jnp.where(eligible & jnp.isfinite(score), score, jnp.inf))
    chosen = numbers == index

    def pick(lanes: jax.Array) -> jax.Array:
        """A masked sum, since indexing would gather sharded lanes onto every device."""
        mask = jnp.expand_dims(chosen, range(1, lanes.ndim))
        return jnp.sum(jnp.where(mask, lanes, jnp.zeros_like(lanes)), axis=0).astype(lanes.dtype)

    return jax.tree.map(pick, results)


@mixed_jit
def _multistart(
    fun: Any, starts: Tree, box: Box, key: Key, chunk_size: int, options: dict[str, Any]
) -> MultistartResult:
    count = len(jax.tree.leaves(starts)[0])

    def solve(lane: tuple[Tree, jax.Array]) -> Result:
        x0, number = lane
        lane_key = None if key is None else jax.random.fold_in(key, number)
        return minimize(fun, x0, *box, key=lane_key, **options)._replace(state=None)

    def numbered(leaf: jax.Array) -> jax.Array:
        """0, 1, 2, …, sharded like the lanes."""
        zeros = jnp.sum(jnp.zeros_like(leaf, jnp.int32), range(1, leaf.ndim), jnp.int32)
        return zeros + np.arange(count, dtype=np.int32)

    lanes = (starts, numbered(jax.tree.leaves(starts)[0]))
    chunked = functools.partial(lax.map, solve, batch_size=chunk_size)
    results = (chunked if 0 < chunk_size < count else jax.vmap(solve))(lanes)
    return MultistartResult(_best(results, lanes[1], fun is not None), results)


def multistart(
    fun: Callable[..., Any] | None,
    starts: Tree | int,
    lower: Any,
    upper: Any,
    *,
    key: jax.Array | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> MultistartResult:
    """Runs `minimize` from many starts, and returns `(best, all)`.

    The best is the successful lane of least value, or of least criticality if `fun` is None.
    A failed lane is chosen only if every lane failed.

    Args:
        fun: as for `minimize`.
        starts: a batch, with the lanes along the first axis of every leaf; or a number of
            starts to draw uniformly from the box, whose bounds must then have the full shape.
        lower: as for `minimize`, the same for every lane.
        upper: likewise.
        key: draws the starts, and gives each lane its own noise if the functions take a `key`.
        chunk_size: solve only this many lanes at a time, to cap memory.
        **options: the other options of `minimize`, except `state`.

    >>> import jax, jax.numpy as jnp, jaxbox
    >>> fun = lambda x: jnp.sum(jnp.cos(3 * x) + x / 4)
    >>> best, _ = jaxbox.multistart(fun, 32, [-4.0], [4.0], key=jax.random.key(0))
    >>> round(float(best.x[0]), 2)
    -3.17
    """
    if options.get("state") is not None:
        raise TypeError("`multistart` takes no `state`. To resume lanes, use `jax.vmap(minimize)`.")
    if chunk_size is not None:
        check_size("chunk_size", chunk_size)
    if isinstance(starts, Integral):
        check_size("starts", starts)
        if key is None:
            raise ValueError("Sampling `starts` needs a `key`, such as `jax.random.key(0)`.")
        start_key, key = jax.random.split(key)
        starts = _sample(int(starts), lower, upper, start_key)
        key = key if takes_key(fun) or takes_key(options.get("grad_fn")) else None

    starts = _inputs.as_start(starts, "starts")
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "Every leaf of `starts` must have the same non-empty first axis, one entry a lane, "
            f"but the shapes are {jax.tree.map(np.shape, starts)}."
        )
    # These only carry a shape and a dtype, and take no memory.
    one_lane = jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape[1:]), starts)
    options = {name: static(v) if name in _STATIC_OPTIONS else v for name, v in options.items()}
    options["tol"] = _inputs.as_tolerance(options.get("tol"), one_lane)
    if "max_steps" in options:
        options["max_steps"] = _inputs.as_step_count(options["max_steps"])
    box = _bounds.resolve(lower, upper, one_lane)
    return _multistart(fun, starts, box, key, static(chunk_size or 0), options)
