"""The wait for a first answer, beside SciPy and lmfit. Each timing has a process of its own."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import scipy.integrate
import scipy.optimize

import jaxbox
from benchmarks.common import geometric_mean, print_setting, print_table

RNG, TIMES = np.random.default_rng(0), np.linspace(0, 10, 200)


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def peak(t: Any, height: Any, place: Any, width: Any, base: Any) -> jax.Array:
    return height * jnp.exp(-(((t - place) / width) ** 2)) + base


def gamma_nll(p: jax.Array, waits: Any) -> jax.Array:
    return -jnp.sum(jax.scipy.stats.gamma.logpdf(waits, p[0], scale=p[1]))


def bounded(is_ours: bool) -> float:
    if is_ours:
        return jaxbox.minimize(rosenbrock, np.zeros(10), -2, 0.8).value
    both = jax.jit(jax.value_and_grad(rosenbrock))
    return scipy.optimize.minimize(both, np.zeros(10), jac=True, bounds=[(-2, 0.8)] * 10).fun


def constrained(is_ours: bool) -> float:
    squares = lambda x: jnp.sum(x * x)
    if is_ours:
        ball = jaxbox.Constraint(squares, upper=2)
        return jaxbox.minimize(rosenbrock, np.zeros(5), constraints=ball).value
    ball = scipy.optimize.NonlinearConstraint(
        jax.jit(squares), -np.inf, 2, jax.jit(jax.grad(squares))
    )
    both = jax.jit(jax.value_and_grad(rosenbrock))
    return scipy.optimize.minimize(both, np.zeros(5), jac=True, constraints=ball).fun


def curve(is_ours: bool) -> float:
    data = 3 * np.exp(-((TIMES - 4) ** 2)) + 1 + 0.1 * RNG.standard_normal(len(TIMES))
    if is_ours:
        return jaxbox.curve_fit(peak, TIMES, data, [1, 5, 2, 0]).x[0]
    jacobian = jax.jit(lambda t, *p: jax.jacfwd(lambda p: peak(t, *p))(jnp.stack(p)))
    return scipy.optimize.curve_fit(jax.jit(peak), TIMES, data, [1.0, 5, 2, 0], jac=jacobian)[0][0]


def likelihood(is_ours: bool) -> float:
    waits = RNG.gamma(3, 2, 500)
    if is_ours:
        return jaxbox.likelihood_fit(gamma_nll, np.ones(2), 1e-3, args=(waits,)).stderr[0]
    both, bounds = jax.jit(jax.value_and_grad(gamma_nll)), [(1e-3, None)] * 2
    end = scipy.optimize.minimize(both, np.ones(2), (waits,), jac=True, bounds=bounds)
    return np.linalg.inv(jax.jit(jax.hessian(gamma_nll))(end.x, waits))[0, 0] ** 0.5


def predators(t: Any, *p: Any) -> jax.Array:
    """Lotka and Volterra's, with four rates and two starts."""
    rates = lambda _, y, k: y * jnp.stack([k[0] - k[1] * y[1], k[2] * y[0] - k[3]])
    options = {
        "args": jnp.stack(p[:4]),
        "saveat": diffrax.SaveAt(ts=t),
        "stepsize_controller": diffrax.PIDController(1e-8, 1e-8),
        "adjoint": diffrax.ForwardMode(),
        "throw": False,
    }
    term, start = diffrax.ODETerm(rates), jnp.stack(p[4:])
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.01, start, **options).ys


def ode(is_ours: bool) -> float:
    """32 starts, a fit and its intervals."""
    t, truth = TIMES[::5], np.array([1.1, 0.4, 0.1, 0.4, 8, 4])
    rates = lambda y, _: y * [truth[0] - truth[1] * y[1], truth[2] * y[0] - truth[3]]
    data = scipy.integrate.odeint(rates, truth[4:], t) + 0.2 * RNG.standard_normal((len(t), 2))
    starts = truth * RNG.uniform(0.7, 1.4, (32, 6))
    misses = lambda p: (predators(t, *p) - data).ravel()
    if is_ours:
        best = jaxbox.multistart(misses, starts, 0, solver=jaxbox.least_squares).best.x
        return jaxbox.curve_fit(predators, t, data, best, lower=0).intervals().upper[0]
    values, jacobian = jax.jit(misses), jax.jit(jax.jacfwd(misses))
    ends = (scipy.optimize.least_squares(values, s, jacobian, (0, np.inf)) for s in starts)
    best = min(ends, key=lambda end: end.cost).x
    parameters = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(best)})
    fitter = lmfit.Minimizer(
        lambda p: np.array(values(np.array([*p.valuesdict().values()]))), parameters
    )
    return lmfit.conf_interval(fitter, fitter.minimize(), sigmas=[0.95])["p0"][-1][1]


CASES: dict[str, Callable[[bool], float]] = {
    case.__name__: case for case in (bounded, constrained, curve, likelihood, ode)
}


def in_this_process(name: str, is_ours: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(np.ones(2))  # Starts the compiler, which is no solver's cost.
    start = time.perf_counter()
    answer = float(CASES[name](is_ours))
    print(time.perf_counter() - start, answer)


def main() -> None:
    def timed(name: str, solver: str) -> np.ndarray:
        command = [sys.executable, "-m", "benchmarks.first_answer", name, solver]
        turns = range(1 if name == "ode" else 3)
        outputs = (subprocess.check_output(command, text=True) for _ in turns)
        return min((np.array(output.split(), float) for output in outputs), key=lambda o: o[0])

    print_setting()
    found = {name: np.array([timed(name, "jaxbox"), timed(name, "peer")]) for name in CASES}
    rows = [[name, list(a[:, 0]), a[0, 0] / a[1, 0], list(a[:, 1])] for name, a in found.items()]
    rows.insert(4, ["the mean of those", "", geometric_mean(row[2] for row in rows[:4]), ""])
    print_table(["", "seconds: jaxbox / its peer", "ratio", "answers"], rows)


if __name__ == "__main__":
    in_this_process(sys.argv[1], sys.argv[2] == "jaxbox") if sys.argv[1:] else main()
