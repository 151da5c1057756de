"""Random values for a parameter whose units are unknown, from the scales that the data suggest."""

from typing import NamedTuple

import jax
import numpy as np

from jaxbox._core.arrays import lax, xp
from jaxbox._solvers.fitting.data import Data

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
