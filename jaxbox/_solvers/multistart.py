"""Many local solves at once."""

import functools
from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxbox._box import bounds, geometry
from jaxbox._box.bounds import Box
from jaxbox._core import meshes, trees
from jaxbox._core.cache import jit_by_content
from jaxbox._core.checks import check_size, is_traced, leaf_name
from jaxbox._core.types import Bound, Params, Tree
from jaxbox._driver.objective import Functions, fresh_key, takes_key
from jaxbox._driver.result import MultistartResult, Result, Status
from jaxbox._solvers import inputs
from jaxbox._solvers.least_squares import least_squares
from jaxbox._solvers.least_squares import prepare as prepare_least_squares
from jaxbox._solvers.minimize import minimize
from jaxbox._solvers.minimize import prepare as prepare_minimize
from jaxbox._solvers.task import Plan, Prepared, Task, run

_PREPARATIONS: dict[Any, Callable[..., Prepared]] = {
    minimize: prepare_minimize,
    least_squares: prepare_least_squares,
}


def _shape_of_box(lower: Any, upper: Any) -> Tree:
    """Parameters shaped like the more detailed of the two bounds."""
    sides = [
        inputs.as_start(side, "lower and upper") for side in (lower, upper) if side is not None
    ]
    if len(sides) < 2:
        raise ValueError("Sampling `starts` needs finite `lower` and `upper`. Or give the starts.")
    if trees.same_structure(*sides):
        return jax.tree.map(lambda a, b: jnp.zeros_like(jnp.broadcast_arrays(a, b)[0]), *sides)
    return max(
        sides, key=lambda side: (not jax.tree_util.all_leaves([side]), len(jax.tree.leaves(side)))
    )


def _sample(count: int, lower: Any, upper: Any, key: jax.Array) -> Tree:
    like = _shape_of_box(lower, upper)
    box = bounds.resolve(lower, upper, like)
    keys = optax.tree.split_key_like(key, like)

    def on_leaf(path: Any, leaf: Any, low: Any, high: Any, key: jax.Array) -> jax.Array:
        if not is_traced(low, high) and not (np.isfinite(low) & np.isfinite(high)).all():
            raise ValueError(
                f"Sampling `starts` needs finite `lower` and `upper`, but "
                f"`{leaf_name('params', path)}` is unbounded. Bound it, or give the starts."
            )
        draw = lambda key: jax.random.uniform(key, leaf.shape, leaf.dtype)
        mix = lambda share: geometry.clip((1 - share) * low + share * high, Box(low, high))
        return jax.vmap(lambda key: mix(draw(key)))(jax.random.split(key, count))

    return jax.tree.map_with_path(on_leaf, like, *box, keys)


def _type_of_a_lane(starts: Any) -> jax.ShapeDtypeStruct:
    sharding = jax.typeof(starts).sharding
    lane_sharding = sharding.update(spec=jax.P(*tuple(sharding.spec)[1:]))
    return jax.ShapeDtypeStruct(
        starts.shape[1:], starts.dtype, sharding=None if sharding.mesh.empty else lane_sharding
    )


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


@jit_by_content
def _multistart(
    static: tuple[Plan, int], functions: Functions, task: Task, starts: Tree
) -> MultistartResult:
    (plan, chunk_size), count = static, len(jax.tree.leaves(starts)[0])

    def solve(lane: tuple[Tree, jax.Array]) -> Result:
        x0, number = lane
        lane_task = task._replace(key=fresh_key(task.key, number))
        return run(plan, functions, lane_task, x0)._replace(state=None)

    def numbered(leaf: jax.Array) -> jax.Array:
        """0, 1, 2, …, sharded like the lanes."""
        zeros = jnp.sum(jnp.zeros_like(leaf, jnp.int32), range(1, leaf.ndim), jnp.int32)
        return zeros + np.arange(count, dtype=np.int32)

    lanes = (starts, numbered(jax.tree.leaves(starts)[0]))
    chunked = functools.partial(lax.map, solve, batch_size=chunk_size)
    results = (chunked if 0 < chunk_size < count else jax.vmap(solve))(lanes)
    return MultistartResult(_best(results, lanes[1], functions.fun is not None), results)


def _with_defaults(solver: Any, options: dict[str, Any]) -> dict[str, Any]:
    if not any(solver is known for known in _PREPARATIONS):
        raise ValueError(
            f"`solver` must be `jaxbox.minimize` or `jaxbox.least_squares`, but got {solver!r}. "
            "Give its options to `multistart` itself."
        )
    for name in options.keys() - solver.__kwdefaults__.keys():
        raise TypeError(
            f"`multistart` has no option `{name}`. It takes those of `{solver.__name__}`."
        )
    return solver.__kwdefaults__ | options


def multistart(
    fun: Callable[..., Any] | None,
    starts: Params | int,
    lower: Bound,
    upper: Bound,
    *,
    key: jax.Array | None = None,
    chunk_size: int | None = None,
    solver: Callable[..., Result] = minimize,
    **options: Any,
) -> MultistartResult:
    """Runs a solver from many starts, and returns `(best, all)`.

    The best is the successful lane of least value, or of least criticality if `fun` is None.
    A failed lane is chosen only if every lane failed.

    Args:
        fun: the solver's first argument.
        starts: a batch, with the lanes along the first axis of every leaf; or a number of
            starts to draw uniformly from the box, whose bounds must then have the full shape.
        lower: as for `minimize`, the same for every lane.
        upper: likewise.
        key: draws the starts, and gives each lane its own noise if the functions take a `key`.
        chunk_size: solve only this many lanes at a time, to cap memory.
        solver: `minimize` or `least_squares`.
        **options: the solver's other options, except `state`.

    >>> import jax, jax.numpy as jnp, jaxbox
    >>> fun = lambda x: jnp.sum(jnp.cos(3 * x) + x / 4)
    >>> best, _ = jaxbox.multistart(fun, 32, [-4.0], [4.0], key=jax.random.key(0))
    >>> round(float(best.x[0]), 2)
    -3.17
    """
    options = _with_defaults(solver, options)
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

    starts = inputs.as_start(starts, "starts")
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "Every leaf of `starts` must have the same non-empty first axis, one entry a lane, "
            f"but the shapes are {jax.tree.map(np.shape, starts)}."
        )
    if solver is minimize:
        options["key"] = key
    with meshes.context_of(starts):
        lane = jax.tree.map(_type_of_a_lane, starts)
        plan, *prepared = _PREPARATIONS[solver](fun, lane, lower, upper, **options)
    return _multistart((plan, chunk_size or 0), *prepared, starts)
