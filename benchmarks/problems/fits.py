"""Fits of real data as people write them: unscaled, summed, and from an obvious start.

The data sets ship with scikit-learn and statsmodels, which credit their sources. Each function
works in the dtype of its argument.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from numpy import inf

from benchmarks.problems import Problem

Fit = tuple[Callable[..., jax.Array], tuple[Any, ...], Any, Any, Any]
"""fun(x, *data), the data, the start, and the bounds."""


def _statsmodels(name: str) -> Any:
    import statsmodels.datasets

    return getattr(statsmodels.datasets, name).load_pandas()


def _sklearn(name: str, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    import sklearn.datasets

    return getattr(sklearn.datasets, f"load_{name}")(return_X_y=True, **options)


def _with_intercept(features: Any) -> np.ndarray:
    return np.column_stack([np.ones(len(features)), features])


def _logistic_loss(w: jax.Array, features: Any, labels: Any) -> jax.Array:
    scores = features @ w
    return jnp.sum(jnp.logaddexp(0, scores) - labels * scores)


def logistic_cancer() -> Fit:
    features, labels = _sklearn("breast_cancer")
    fun = lambda w, *data: _logistic_loss(w, *data) + jnp.sum(w[1:] ** 2) / 2
    return fun, (_with_intercept(features), labels), np.zeros(31), -inf, inf


def logistic_affairs() -> Fit:
    data = _statsmodels("fair")
    return _logistic_loss, (_with_intercept(data.exog), data.endog > 0), np.zeros(9), -inf, inf


def poisson_visits() -> Fit:
    data = _statsmodels("randhie")
    fun = lambda w, features, counts: jnp.sum(jnp.exp(features @ w) - counts * (features @ w))
    return fun, (_with_intercept(data.exog), data.endog), np.zeros(10), -inf, inf


def negative_binomial_visits() -> Fit:
    def fun(x: jax.Array, features: Any, counts: Any) -> jax.Array:
        log_mean, size = features @ x[:-1], 1 / x[-1]
        normaliser = gammaln(counts + size) - gammaln(size) + size * jnp.log(size)
        log_total = jnp.log(size + jnp.exp(log_mean))
        return -jnp.sum(normaliser + counts * log_mean - (size + counts) * log_total)

    data = _statsmodels("randhie")
    return fun, (_with_intercept(data.exog), data.endog), [0] * 10 + [1], [-inf] * 10 + [1e-6], inf


def gamma_votes() -> Fit:
    data = _statsmodels("scotland")
    fun = lambda w, features, y: jnp.sum(y * jnp.exp(-features @ w) + features @ w)
    return fun, (_with_intercept(data.exog), data.endog), np.zeros(8), -inf, inf


def nonnegative_diabetes() -> Fit:
    features, target = _sklearn("diabetes", scaled=False)
    fun = lambda w, features, target: jnp.sum((features @ w - target) ** 2)
    return fun, (_with_intercept(features), target), np.zeros(11), [-inf] + [0] * 10, inf


def heteroscedastic_food() -> Fit:
    def fun(x: jax.Array, income: Any, food: Any) -> jax.Array:
        spread = x[2] + x[3] * income
        return jnp.sum(jnp.log(spread) + ((food - x[0] - x[1] * income) / spread) ** 2 / 2)

    data = _statsmodels("engel").data
    return fun, (data.income, data.foodexp), [0, 1, 100, 0], [-inf, -inf, 1e-3, 0], inf


def _process_loss(amplitude: Any, length: Any, noise: Any, times: Any, y: Any) -> jax.Array:
    kernel = amplitude * jnp.exp(-(((times[:, None] - times) / length) ** 2) / 2)
    root = jnp.linalg.cholesky(kernel + noise * jnp.eye(len(y), dtype=y.dtype))
    whitened = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return jnp.sum(whitened**2) / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def process_nile() -> Fit:
    data = _statsmodels("nile").data
    fun = lambda x, *data: _process_loss(*x, *data)
    return fun, (data.year, data.volume - data.volume.mean()), [1e4, 3, 1e4], 1e-3, inf


def process_sunspots() -> Fit:
    years, spots = np.array(_statsmodels("sunspots").data[-120:]).T
    fun = lambda x, *data: _process_loss(*jnp.exp(x), *data)
    return fun, (years, spots - spots.mean()), np.zeros(3), np.log(1e-5), np.log(1e5)


def garch_growth() -> Fit:
    def fun(x: jax.Array, returns: Any) -> jax.Array:
        errors = returns - x[0]
        step = lambda variance, error: (x[1] + x[2] * error**2 + x[3] * variance, variance)
        variances = jax.lax.scan(step, jnp.var(returns), errors)[1]
        return jnp.sum(jnp.log(variances) + errors**2 / variances) / 2

    returns = np.diff(np.log(_statsmodels("macrodata").data.realgdp))
    return fun, (returns,), [0, 1e-5, 0.1, 0.8], [-inf, 1e-12, 0, 0], [inf, inf, 1, 1]


def mixture_proline() -> Fit:
    def fun(x: jax.Array, y: Any) -> jax.Array:
        weights, means, spreads = jnp.stack([x[0], 1 - x[0]]), x[1:3], x[3:]
        densities = jnp.log(weights / spreads) - ((y[:, None] - means) / spreads) ** 2 / 2
        return -jnp.sum(logsumexp(densities, axis=1))

    lower, upper = [1e-3, -inf, -inf, 1, 1], [1 - 1e-3, inf, inf, inf, inf]
    return fun, (_sklearn("wine")[0][:, -1],), [0.5, 500, 1000, 300, 300], lower, upper


def factorise_digits() -> Fit:
    def fun(x: jax.Array, images: Any) -> jax.Array:
        left, right = jnp.split(x.reshape(-1, 3), [len(images)])
        return jnp.sum((left @ right.T - images) ** 2)

    start = np.random.default_rng(0).uniform(0, 2, 3 * (100 + 64))
    return fun, (_sklearn("digits")[0][:100],), start, 0, inf


def svm_dual_cancer() -> Fit:
    features, labels = _sklearn("breast_cancer")
    distances = ((features[:, None] - features) ** 2).sum(axis=-1)
    signs = 2 * labels - 1
    # The added 1 stands for the intercept, which leaves bounds as the only constraints.
    kernel = (np.exp(-distances / (30 * features.var())) + 1) * np.outer(signs, signs)
    return lambda a, kernel: a @ kernel @ a / 2 - jnp.sum(a), (kernel,), np.zeros(569), 0, 1


def ode_population() -> Fit:
    """Logistic growth with a slow cycle, for the US population, by an adaptive solver."""
    import diffrax

    def fun(x: jax.Array, years: Any, millions: Any) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, x: x[1] * y * (1 - y / x[2]) + x[3] * jnp.cos(t / 5)),
            diffrax.Tsit5(),
            years[0],
            years[-1],
            None,
            x[0],
            args=x,
            saveat=diffrax.SaveAt(ts=years),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            max_steps=256,
            throw=False,
        )
        return jnp.sum((solution.ys - millions) ** 2)

    millions = _statsmodels("macrodata").data["pop"].to_numpy()[::4]
    data = (np.arange(len(millions)), millions)
    return fun, data, [180, 0.02, 500, 0], [0, 0, 1, -inf], [inf, 1, 1000, inf]


_FITS = {
    fit.__name__: fit
    for fit in (
        logistic_cancer,
        logistic_affairs,
        poisson_visits,
        negative_binomial_visits,
        gamma_votes,
        nonnegative_diabetes,
        heteroscedastic_food,
        process_nile,
        process_sunspots,
        garch_growth,
        mixture_proline,
        factorise_digits,
        svm_dual_cancer,
        ode_population,
    )
}
NAMES = tuple(_FITS)


@functools.cache
def load(name: str) -> Problem:
    fun, data, *vectors = _FITS[name]()
    x0, lower, upper = map(np.array, np.broadcast_arrays(*(np.array(v, float) for v in vectors)))
    in_dtype_of = lambda x: (jnp.asarray(np.array(array, x.dtype)) for array in data)
    return Problem(name, lambda x: fun(x, *in_dtype_of(x)), x0, lower, upper)
