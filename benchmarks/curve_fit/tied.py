"""Intervals under a constraint and of a derived value, beside iminuit, which is given neither."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbox
from benchmarks.common import print_table
from benchmarks.curve_fit.minuit import ONE_SIGMA, by_minuit, differences
from benchmarks.problems.likelihoods import Likelihood

CENTRES = np.array([-2.0, 0, 3])


def mixture(p: Any, sample: Any) -> jax.Array:
    """Three shares and a common width."""
    densities = jax.scipy.stats.norm.pdf(sample[:, None], CENTRES[None], p[3])
    return -jnp.log(densities @ p[:3]).sum()


def gumbel(p: Any, maxima: Any) -> jax.Array:
    z = (maxima - p[0]) / p[1]
    return jnp.sum(jnp.log(p[1]) + z + jnp.exp(-z))


def _by_minuit(nll: Any, start: Any, lower: Any, data: Any) -> np.ndarray:
    problem = Likelihood(nll=nll, truth=np.array(start), lower=np.array(lower), draw=None)  # type: ignore[arg-type]
    return by_minuit(problem, strategy=2)(data)


def shares(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The errors and the ends of all but the last share, by jaxbox and by iminuit."""
    sample = rng.normal(rng.choice(CENTRES, 80, p=[0.2, 0.5, 0.3]), 0.8)
    total = jaxbox.Constraint(lambda p, _: p[:3].sum(), 1, 1)
    fit = jaxbox.likelihood_fit(mixture, np.ones(4), 0, args=(sample,), constraints=total)
    ours = np.array([fit.stderr, *fit.intervals(ONE_SIGMA)])[:, [0, 1, 3]]
    solved = lambda p, sample: mixture(jnp.stack([p[0], p[1], 1 - p[0] - p[1], p[2]]), sample)
    return ours, _by_minuit(solved, [0.2, 0.5, 0.8], [0, 0, 0], sample)


def return_level(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Those of the flood of a century, from 25 years."""
    maxima, reach = rng.gumbel(1200, 300, 25), -np.log(-np.log(0.99))
    level = lambda p: p[0] + reach * p[1]
    fit = jaxbox.likelihood_fit(gumbel, [1e3, 1e2], [None, 0], args=(maxima,))
    ours = np.array([fit.derived(level).stderr, *fit.intervals(ONE_SIGMA, of=level)])[:, None]
    by_level = lambda p, maxima: gumbel(jnp.stack([p[0] - reach * p[1], p[1]]), maxima)
    return ours, _by_minuit(by_level, [2500, 300], [-np.inf, 0], maxima)[:, :1]


def half_lives(count: int) -> list[list[Any]]:
    """How often 95% intervals hold the half-life of a slow decay that is seen for a short time."""
    times, rng = np.linspace(0, 1, 15), np.random.default_rng(0)
    decay, half_life = (
        lambda t, size, rate: size * jnp.exp(-rate * t),
        lambda rate: np.log(2) / rate,
    )
    ends = []
    for y in np.exp(-0.5 * times) + 0.13 * rng.standard_normal((count, len(times))):
        fit = jaxbox.curve_fit(decay, times, y, [1, 1], 0.13, True, lower=1e-3, search=False)
        value, error = fit.derived(half_life)
        ends.append([fit.intervals(of=half_life), value + 1.96 * error * np.array([-1, 1])])
    lower, upper = np.transpose(ends)
    counts = lower > half_life(0.5), upper < half_life(0.5), np.isnan(lower + upper)
    labels = "intervals(of=...)", "derived, ± 1.96 errors"
    return [[label, *(f"{c[i].mean():.1%}" for c in counts)] for i, label in enumerate(labels)]


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for both in (shares, return_level):
        gaps = np.max([differences(*both(rng)) for _ in range(10)], axis=0)
        rows.append([both.__name__, *(f"{gap:.2%}" for gap in gaps)])
    print_table(["largest difference in 10 draws", "of an error", "of an end"], rows)
    print_table(["a half-life, 300 draws", "too high", "too low", "NaN"], half_lives(300))
