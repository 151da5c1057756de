"""A start for a fit that has none: screen random candidates, descend from some, mutate the best."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbox._base import control, internals, trees
from jaxbox._base.arrays import lax, xp
from jaxbox._base.bounds import Box
from jaxbox._base.packing import flattened
from jaxbox._base.types import Array, Key, Numeric, Tree
from jaxbox._fit import columns, information
from jaxbox._fit.columns import on_points, predictors
from jaxbox._fit.data import Data, array_module, as_gaussian
from jaxbox._fit.fit import Model
from jaxbox._fit.projection import BATCH, Landscape
from jaxbox._functions.forms import Form
from jaxbox._functions.functions import Functions
from jaxbox._functions.losses import Loss
from jaxbox._search.moves import KEPT, Candidate, favoured, some_of, survivors
from jaxbox._solve import eager

_NEGATIVE_SHARE, _SHARE_OF_BOX = 0.25, 0.25


class Scales(NamedTuple):
    """The scales of the data. The first three fields have a row for each predictor."""

    sites: jax.Array
    """The predictor's values at points that stand out in `y`, where peaks and edges are."""
    low: jax.Array
    span: jax.Array
    height: jax.Array
    points: jax.Array

    @property
    def resolution(self) -> jax.Array:
        """The size of the predictors, in units of the gaps between their points."""
        return self.points * xp.max(1 + xp.abs(self.low) / self.span)


def scales_of(data: Data, dtype: np.dtype) -> Scales:
    """For data whose `x` is a list of matrices, with a column for each point."""
    used, y = data.weights.ravel() > 0, xp.abs(data.y.ravel()).astype(dtype)
    rows = [xp.real(r).astype(dtype) for r in data.x]
    x = xp.concatenate(rows) if rows else xp.linspace(0, 1, y.size, dtype=dtype)[None]
    low = xp.min(x, axis=1, where=used[None], initial=xp.inf)
    span = xp.max(x, axis=1, where=used[None], initial=-xp.inf) - low
    count = xp.sum(used, dtype=dtype)
    shares = xp.cumsum(xp.where(used, xp.abs(y - xp.sum(y) / count), 0))
    levels = (xp.arange(64, dtype=dtype) + 0.5) / 64 * shares[-1]
    sites = x[:, xp.argmax(shares[None] >= levels[:, None], axis=1)]
    return Scales(sites, low, xp.where(span > 0, span, 1), xp.max(y), count)


def drawn(uniform: jax.Array, scales: Scales) -> jax.Array:
    """Random parameters, each from five uniform numbers along the first axis."""
    which, u, v, sign, row = uniform
    row = (row * len(scales.low)).astype(xp.int32)
    low, span = scales.low[row], scales.span[row]
    far = xp.maximum(xp.abs(low), xp.abs(low + span))
    decades = lambda least, most: 10 ** (least + (most - least) * u)
    power = lambda share, options: xp.asarray(options, u.dtype)[
        (share * len(options)).astype(xp.int32)
    ]
    rest = v * 64 % 1
    positions = [
        low + u * span,
        scales.sites[row, (v * 64).astype(xp.int32)] + (u - 0.5) * span / 50,
    ]
    magnitudes = [
        span * decades(-2.3, 0),  # Widths and lifetimes.
        span * decades(-1.5, 1),
        decades(-1, 2) / span,  # Rates.
        xp.where(v < 0.5, 1, 2 * np.pi) * (scales.points / 2) ** u**0.5 / span,  # Frequencies.
        decades(-1, 1),  # Exponents and phases.
        decades(-0.5, 0.7),
        decades(-1, 1.5) * far ** power(v, [-3, -2, -2, -1, 1, 2]),  # Coefficients.
        decades(-1.5, 1.5) * far ** power(v, [-1, 0, 0, 1]) * scales.height ** power(rest, [-1, 1]),
        xp.where(v < 0.5, decades(-8, 8), decades(0, 3)),
    ]
    pools = positions + [xp.where(sign < _NEGATIVE_SHARE, -size, size) for size in magnitudes]
    return lax.select_n((which * len(pools)).astype(xp.int32), *pools)


def inside(values: jax.Array, uniform: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """A value beyond a bound is taken as a distance from it. A closed box has draws of its own."""
    which, u = uniform
    moved = xp.where(values < lower, lower + xp.abs(values), values)
    moved = xp.where(values > upper, upper - xp.abs(values), moved)
    is_closed, fits = xp.isfinite(upper - lower), (moved >= lower) & (moved <= upper)
    own = xp.where(lower * upper > 0, lower * (upper / lower) ** u, lower + u * (upper - lower))
    moved = xp.where(is_closed & (~fits | (which < _SHARE_OF_BOX)), own, moved)
    return xp.clip(xp.nan_to_num(moved, posinf=0, neginf=0), lower, upper)


_ROUNDS, _SCREENED, _DESCENTS, _STEPS = 10, 13 * BATCH, BATCH - 2, 20
_MUTATED_SHARE, _FRESH_SHARE, _DISTINCT = 0.4, 0.3, 3e-3
_MOST_POINTS, _STANDING_OUT = 1024, 64
_AGREEMENT = 1e-3
"""The relative difference within which a model gives the same values on a subsample."""


def _sampled(data: Data) -> tuple[Array, Array]:
    """The indices of a stratified sample, and the factor on each one's weight.

    Most are spread evenly but irregularly, so that nothing aliases. The rest differ most from the
    next of those, as a narrow peak does, and stand only for themselves.
    """
    module, count = array_module(data.y, data.weights), _MOST_POINTS - _STANDING_OUT
    y, weights = module.ravel(data.y), module.ravel(data.weights)
    ranks = module.cumsum(weights > 0, dtype=np.int32)
    shares = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    shares[[0, -1]] = 0, 1  # Models often take an origin or a unit from the first and the last.
    wanted = (shares.astype(np.float32) * (ranks[-1] - 1).astype(np.float32)).astype(np.int32) + 1
    spread = module.minimum(module.searchsorted(ranks, wanted), y.size - 1).astype(np.int32)

    following = spread[module.minimum(module.searchsorted(spread, np.arange(y.size)), count - 1)]
    jumps = module.where(weights > 0, abs(y - y[following]).astype(weights.dtype) * weights, -1)
    rare = module.argpartition(jumps, y.size - _STANDING_OUT)[-_STANDING_OUT:].astype(np.int32)
    chosen = module.concatenate([spread, rare])
    order = module.argsort(chosen)
    factor = module.minimum(count / module.maximum(ranks[-1], 1).astype(weights.dtype), 1) ** 0.5
    return chosen[order], module.where(order < count, 1, factor).astype(weights.dtype)


def _subsample(data: Data, chosen: Array, factors: Array) -> Data:
    picked = lambda rows: array_module(rows, chosen).asarray(rows)[..., chosen]
    x = on_points(picked, data.x, data.y.shape)
    weights = picked(data.weights.ravel()) * factors
    return data._replace(x=x, y=picked(data.y.ravel()), weights=weights)


def _mutants(
    parents: jax.Array, fresh: jax.Array, uniform: jax.Array, landscape: Landscape
) -> jax.Array:
    """Copies of the parents, each with at least one nonlinear parameter drawn anew."""
    redraws, kind, size, lot = uniform
    count, style = fresh.shape[1], lot[:, :1] * 64 % 1
    old = parents[favoured(lot[:, 0], len(parents))]
    # The parameters of one term are neighbours. A term may also split from a like one.
    numbers = xp.arange(count, dtype=xp.int32)[None]
    first, length = xp.floor(kind[:, :1] * 64 % 1 * count), 2 + (size[:, :1] * 64 % 1 < 0.6)
    in_term = (numbers >= first) & (numbers < first + length)
    redraws = xp.where(style < 0.5, xp.where(in_term, 0, 1), redraws)
    redraws = xp.where(landscape.is_linear | (landscape.lower == landscape.upper), 2, redraws)
    is_redrawn = some_of(redraws, _MUTATED_SHARE)
    sources = (numbers + xp.where(style < 0.1, length, -length)) % count
    split = xp.take_along_axis(old, sources, axis=1) * (0.7 + 0.6 * size)
    # A symmetric model has its mirror image with positive signs.
    near = xp.where(style < 0.2, split, xp.where(old < 0, -old, old * 10 ** (2 * size - 1)))
    near = xp.where(xp.isfinite(near), xp.clip(near, landscape.lower, landscape.upper), fresh)
    return xp.where(is_redrawn, xp.where((kind < 0.2) | (style < 0.2), near, fresh), old)


def _search(
    functions: Functions, data: Data, start: Tree, is_given: Array, box: Box, seed: jax.Array
) -> tuple[Tree, jax.Array]:
    """The best start; and as flat rows the best candidates, followed by as many random ones."""
    x0, unravel = flattened(start)
    height = xp.max(xp.abs(data.y).astype(x0.dtype) * data.weights)
    objective, scales = (
        information.squares_of(functions, start),
        scales_of(data, x0.dtype),
    )
    landscape = Landscape(
        objective, xp.where(height > 0, height, 1), *box.flat(start), scales.resolution
    )
    x0 = xp.clip(x0, landscape.lower, landscape.upper)

    uniform = trees.uniform(xp.zeros((11, _ROUNDS + 1, _SCREENED, len(x0)), x0.dtype), seed)
    fresh = drawn(uniform[:5], scales)
    fresh = inside(fresh, uniform[5:7], landscape.lower, landscape.upper)
    landscape = landscape.with_linear_parameters(fresh[-1, :24], fresh[-1, 24:48])
    fresh = trees.with_entries(fresh, (0, 0), xp.where(is_given, x0, fresh[0, 0]))

    def one_round(best: Candidate, inputs: tuple[jax.Array, ...]) -> tuple[Candidate, None]:
        number, fresh, uniform = inputs
        is_fresh = (number == 0) | (xp.arange(_SCREENED) < _FRESH_SHARE * _SCREENED)
        points = xp.where(is_fresh[:, None], fresh, _mutants(best.x, fresh, uniform, landscape))
        screened = landscape.screened(points)
        # The given start is always followed. So are the best, and a spread of the better half.
        leads = (number == 0) & is_given & (xp.arange(_SCREENED) == 0)
        order = xp.argsort(xp.where(leads, -xp.inf, screened.score))
        ranks = np.arange(_DESCENTS) + np.linspace(0, 1, _DESCENTS) ** 3 * (_SCREENED // 2)
        starts = xp.concatenate([screened.x[order[ranks.astype(int)]], best.x[:2]])
        return survivors(landscape.descended(starts, _STEPS), best, _DISTINCT), None

    inputs = (xp.arange(_ROUNDS), fresh[:-1], xp.swapaxes(uniform[7:, :-1], 0, 1))
    best, _ = control.scan(one_round, Candidate.none(x0), inputs)
    witnesses = xp.concatenate([best.x, fresh[-1, -KEPT:]])
    return unravel(xp.where(best.score[0] < xp.inf, best.x[0], x0)), witnesses


def _residuals_at(
    functions: Functions, data: Data, start: Tree, rows: Numeric, chosen: Numeric
) -> jax.Array:
    unravel = flattened(start)[1]
    at = lambda row: information.residuals_at(functions, unravel(row))
    return control.each(lambda row: at(row).reshape(-1, data.y.size)[:, chosen].ravel(), rows)


def _agree(whole: Array, part: Any, sample: Data) -> Array:
    """Whether the model's values on a subsample are those on all the data, for each witness."""
    module = array_module(whole, part, sample.y, sample.weights)
    whole, part = (module.where(module.isfinite(a), module.asarray(a), 0) for a in (whole, part))
    height = module.max(abs(sample.y).astype(part.dtype) * sample.weights)
    allowed = _AGREEMENT * module.max(abs(whole), axis=1) + 100 * np.finfo(part.dtype).eps * height
    agrees = module.max(abs(whole / 2 - part / 2), axis=1) <= allowed / 2
    # A random candidate may be so wild that its values are rounding errors.
    return module.all(agrees[:KEPT]) & (module.sum(agrees[KEPT:]) >= KEPT * 3 // 4)


def _call(jit: bool | None, program: Any, functions: Functions, data: Data, *inputs: Tree) -> Tree:
    """XLA's higher levels take a third longer to compile this, and make it no faster."""
    if not internals.is_at_top_level():
        functions, data, inputs = lax.stop_gradient((functions, data, inputs))
    options: Any = {
        "jit": jit,
        "compiles": 3,
        "compiler_options": {"xla_backend_optimization_level": 1},
    }
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return eager.call(program, Form(()), functions, inputs[0], data, *inputs, **options)


def _seed_of(key: Key) -> Numeric:
    if key is None:
        return np.uint32(0)
    words = jax.random.key_data(key)
    return array_module(words).asarray(words).sum(dtype=np.uint32)


def searched(
    model: Model,
    data: Data,
    loss: Loss,
    functions: Functions,
    start: Tree,
    is_given: bool,
    box: Box,
    key: Any,
    jit: bool | None,
) -> Tree:
    """The best start found. `start` is a candidate if it `is_given`, and else only an example."""
    rows = lambda data: predictors(data.x, data.y.shape, model.unread)
    flat = lambda data: Data(rows(data), data.y.ravel(), data.weights.ravel(), None, data.fault)
    settings = start, np.bool(is_given), box, _seed_of(key)
    on = lambda functions, data: _call(jit, _search, functions, flat(data), *settings)
    is_large = data.y.size > _MOST_POINTS
    if model.is_poisson or (is_large and data.factor is not None):
        data = (as_gaussian(data) if model.is_poisson else data)._replace(factor=None)
        model = model._replace(is_poisson=False)
        functions = model.traced(data, loss, start)
    if not (is_large and rows(data)):
        return on(functions, data)[0]

    chosen, factors = _sampled(data)
    sample = _subsample(data, chosen, factors)
    try:
        with columns.tracing_the_model():
            on_sample = model.traced(sample, loss, start)
    except columns.Refusal:  # The model may hold data of full length.
        return on(functions, data)[0]
    best, witnesses = on(on_sample, sample)
    every, bare = np.arange(_MOST_POINTS, dtype=np.int32), lambda data: flat(data)._replace(x=None)
    whole = _call(jit, _residuals_at, functions, bare(data), start, witnesses, chosen)
    whole = (whole.reshape(len(whole), -1, _MOST_POINTS) * factors[None, None]).reshape(whole.shape)
    agrees = _agree(
        whole, _call(jit, _residuals_at, on_sample, bare(sample), start, witnesses, every), sample
    )
    if internals.is_at_top_level():
        return best if agrees else on(functions, data)[0]
    return control.when(~xp.asarray(agrees), lambda _: on(functions, data)[0], best)
