"""A start for a fit that has none: screen random candidates, descend from some, mutate the best."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxbox._box.bounds import Box
from jaxbox._compile import cache
from jaxbox._compile.forms import Form
from jaxbox._core import internals
from jaxbox._core.types import Tree
from jaxbox._driver.functions import Functions, UserFunctions
from jaxbox._linalg import jacobians
from jaxbox._solvers.fitting import candidates
from jaxbox._solvers.fitting.data import Data, on_points, predictors
from jaxbox._solvers.fitting.projection import Candidate, Landscape

_ROUNDS, _SCREENED, _DESCENTS, _STEPS, _KEPT = 10, 256, 18, 20, 8
_MUTATED_SHARE, _FRESH_SHARE, _DISTINCT = 0.4, 0.3, 3e-3
_MOST_POINTS = 1024


def _subsample(data: Data) -> Data:
    """Some of the points that are used, spread evenly but irregularly, so that nothing aliases."""
    xp: Any = (
        np if all(isinstance(a, np.ndarray | np.generic) for a in jax.tree.leaves(data)) else jnp
    )
    ranks = xp.cumsum(data.weights.ravel() > 0)
    shares = (
        np.arange(_MOST_POINTS) + np.random.default_rng(0).random(_MOST_POINTS)
    ) / _MOST_POINTS
    chosen = xp.minimum(
        xp.searchsorted(ranks, (shares * ranks[-1]).astype(int) + 1), ranks.size - 1
    )
    x = on_points(lambda rows: xp.asarray(rows)[..., chosen], data.x, data.y.shape)
    return Data(x, data.y.ravel()[chosen], data.weights.ravel()[chosen], None, data.fault)


def _distinct(found: Candidate) -> Candidate:
    """The best candidates, with only one of each score."""
    order = jnp.argsort(found.score)
    scores = found.score[order]
    is_copy = jnp.diff(scores, prepend=-jnp.inf) < _DISTINCT
    kept = order[jnp.argsort(jnp.where(is_copy, jnp.inf, scores))[:_KEPT]]
    return Candidate(found.x[kept], found.score[kept])


def _mutants(
    parents: jax.Array, fresh: jax.Array, uniform: jax.Array, landscape: Landscape
) -> jax.Array:
    """Copies of the parents, each with at least one nonlinear parameter drawn anew."""
    redraws, kind, size, lot = uniform
    count, style = fresh.shape[1], lot[:, :1] * 64 % 1
    old = parents[(lot[:, 0] ** 2 * len(parents)).astype(jnp.int32)]
    # The parameters of one term are neighbours. A term may also split from a like one.
    numbers = jnp.arange(count, dtype=jnp.int32)[None]
    first, length = jnp.floor(kind[:, :1] * 64 % 1 * count), 2 + (size[:, :1] * 64 % 1 < 0.6)
    in_term = (numbers >= first) & (numbers < first + length)
    redraws = jnp.where(style < 0.5, jnp.where(in_term, 0, 1), redraws)
    redraws = jnp.where(landscape.is_linear | (landscape.lower == landscape.upper), 2, redraws)
    is_redrawn = redraws <= jnp.maximum(jnp.min(redraws, axis=1, keepdims=True), _MUTATED_SHARE)
    sources = (numbers + jnp.where(style < 0.1, length, -length)) % count
    split = jnp.take_along_axis(old, sources, axis=1) * (0.7 + 0.6 * size)
    # A symmetric model has its mirror image with positive signs.
    near = jnp.where(style < 0.2, split, jnp.where(old < 0, -old, old * 10 ** (2 * size - 1)))
    near = jnp.where(jnp.isfinite(near), jnp.clip(near, landscape.lower, landscape.upper), fresh)
    return jnp.where(is_redrawn, jnp.where((kind < 0.2) | (style < 0.2), near, fresh), old)


def _search(
    functions: Functions, data: Data, start: Tree, is_given: Any, box: Box, key: jax.Array
) -> Tree:
    (x0, unravel), loss = ravel_pytree(start), functions.loss
    assert loss is not None
    height = jnp.max(jnp.abs(data.y) * data.weights).astype(x0.dtype)
    height = jnp.where(height > 0, height, 1)
    function = lambda x: functions.fun(unravel(x), None)[0] / height
    loss = dataclasses.replace(loss, scale=loss.scale / height)
    scales, modes = candidates.scales_of(data, x0.dtype), jacobians.modes_of(function, x0)
    landscape = Landscape(function, modes, loss, *box.flat(start), scales.resolution)
    x0 = jnp.clip(x0, landscape.lower, landscape.upper)

    shape = (11, _ROUNDS + 1, _SCREENED, len(x0))
    uniform = jax.random.uniform(key, shape, np.float32).astype(x0.dtype)
    fresh = candidates.drawn(uniform[:5], scales)
    fresh = candidates.inside(
        fresh, uniform[5:7], landscape.lower[None, None], landscape.upper[None, None]
    )
    landscape = landscape.with_linear_parameters(fresh[-1, :24], fresh[-1, 24:48])
    fresh = fresh.at[0, 0].set(jnp.where(is_given, x0, fresh[0, 0]))

    def one_round(best: Candidate, inputs: tuple[jax.Array, ...]) -> tuple[Candidate, None]:
        number, fresh, uniform = inputs
        is_fresh = (number == 0) | (jnp.arange(_SCREENED) < _FRESH_SHARE * _SCREENED)
        points = jnp.where(is_fresh[:, None], fresh, _mutants(best.x, fresh, uniform, landscape))
        screened = jax.vmap(landscape.screened)(points)
        # The given start is always followed. So are the best, and a spread of the better half.
        order = jnp.argsort(
            screened.score.at[0].add(jnp.where((number == 0) & is_given, -jnp.inf, 0))
        )
        ranks = np.arange(_DESCENTS) + np.linspace(0, 1, _DESCENTS) ** 3 * (_SCREENED // 2)
        starts = jnp.concatenate([screened.x[order[ranks.astype(int)]], best.x[:2]])
        ends = jax.vmap(lambda start: landscape.descended(start, _STEPS))(starts)
        return _distinct(jax.tree.map(lambda *both: jnp.concatenate(both), ends, best)), None

    none = Candidate(jnp.broadcast_to(x0, (_KEPT, len(x0))), jnp.full(_KEPT, jnp.inf, x0.dtype))
    inputs = (jnp.arange(_ROUNDS), fresh[:-1], jnp.swapaxes(uniform[7:, :-1], 0, 1))
    best, _ = lax.scan(one_round, none, inputs)
    return unravel(jnp.where(best.score[0] < jnp.inf, best.x[0], x0))


def searched(
    given: UserFunctions, functions: Functions, start: Tree, is_given: bool, box: Box, key: Any
) -> Tree:
    """The best start found. `start` is a candidate if it `is_given`, and else only an example."""
    *model, data = given.args
    if data.y.size > _MOST_POINTS and predictors(data.x, data.y.shape):
        with contextlib.suppress(TypeError, ValueError):  # The model may hold data of full length.
            sample = _subsample(data)
            functions, data = given._replace(args=(*model, sample)).traced(start), sample
    data = data._replace(
        x=predictors(data.x, data.y.shape), y=data.y.ravel(), weights=data.weights.ravel()
    )
    key = jax.random.key(0) if key is None else key
    inputs = (functions, data, start, np.bool(is_given), box, key)
    if not internals.is_at_top_level():
        inputs = lax.stop_gradient(inputs)
    return cache.call(_search, Form("search"), *inputs)
