"""Standard errors: the fewest right digits of any parameter's."""

from typing import Any

import jax
import numpy as np

import jaxbox
from benchmarks.common import print_table
from benchmarks.problems import fits, nist


def digits(found: Any, expected: np.ndarray) -> float:
    return float(-np.log10(np.abs(np.asarray(found, float) / expected - 1).max()))


def of_a_glm(name: str, data: str, family: str, dtype: Any) -> float:
    import statsmodels.api

    problem, table = fits.load(name), getattr(statsmodels.api.datasets, data).load_pandas()
    response = (table.endog > 0) * 1.0 if family == "Binomial" else table.endog
    features = statsmodels.api.add_constant(table.exog)
    model = statsmodels.api.GLM(response, features, getattr(statsmodels.api.families, family)())
    with jax.enable_x64(dtype is np.float64):
        x = jaxbox.minimize(problem.fun, problem.x0.astype(dtype), None, None).x
        return digits(jaxbox.covariance(problem.fun, x).stderr, model.fit(tol=1e-12).bse.to_numpy())


def main() -> None:
    found = {}
    for name in nist.NAMES:
        regression = nist.load(name)
        x, bounds = regression.certified, regression.runs[0][3:]
        errors = jaxbox.covariance(regression.residuals, x, *bounds, residuals=True).stderr
        found[name] = digits(errors, regression.deviations)
    print_table(["NIST, lowest first", "digits"], sorted(found.items(), key=lambda row: row[1])[:4])
    models = (("poisson_visits", "randhie", "Poisson"), ("logistic_affairs", "fair", "Binomial"))
    print_table(
        ["against statsmodels", "float64", "float32"],
        [
            [glm[0], *(of_a_glm(*glm, dtype) for dtype in (np.float64, np.float32))]
            for glm in models
        ],
    )
