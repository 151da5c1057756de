"""Minibatch non-negative least squares: the median f − f* of five seeds after 5,000 steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbox
from benchmarks.common import print_table
from benchmarks.problems import minibatch

METHODS = {
    "quasi_newton": jaxbox.quasi_newton,
    **{f"projected Adagrad, rate {rate}": optax.adagrad(rate) for rate in (1.0, 0.3, 0.1, 0.03)},
    'astr1b, "gradient"': functools.partial(jaxbox.astr1b, measure="gradient"),
    'astr1b, "chi"': jaxbox.astr1b,
}
PROBLEMS = {
    "residual 0.1": minibatch.least_squares(0.1),
    "residual 0.5": minibatch.least_squares(0.5),
    "negative true weights": minibatch.least_squares(0.1, signed=True),
    "targets × 100": minibatch.least_squares(0.5, scale=100),
}


def median_error(problem: minibatch.LeastSquares, method: object) -> float:
    solve = functools.partial(
        jaxbox.minimize, problem.batch_loss, jnp.zeros(100), 0, None, tol=0, max_steps=5000
    )
    ends = [solve(method=method, key=jax.random.key(seed)).x for seed in range(5)]
    return float(np.median([problem.error(x) for x in ends]))


def main() -> None:
    print_table(
        ["", *PROBLEMS],
        [[name, *(median_error(p, m) for p in PROBLEMS.values())] for name, m in METHODS.items()],
    )
