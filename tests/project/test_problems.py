"""The benchmark problems against S2MPJ, and the methods on them."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbox
from benchmarks import peers, profiles, table1
from benchmarks.common import with_noise
from benchmarks.problems import cutest

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", cutest.NAMES)
@pytest.mark.slow
def test_values_and_gradients_match_s2mpj(name):
    problem = cutest.load(name)
    x = problem.start + 0.1 * np.random.default_rng(0).standard_normal(problem.x0.size)
    expected_value, expected_grad = cutest.s2mpj_problem(name).fgx(x[:, None])
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(x)
    assert_allclose(value, expected_value, rtol=1e-11)
    assert_allclose(grad, expected_grad.ravel(), rtol=1e-9, atol=1e-11)


def solve(problem, **options):
    return jaxbox.minimize(
        x0=problem.x0, lower=problem.lower, upper=problem.upper, tol=1e-3, **options
    )


# From an independent implementation.
@pytest.mark.parametrize(
    ("name", "steps"), [("BQPGASIM", 214), ("EXPLIN", 642), ("JNLBRNG1", 2765), ("NCVXBQP2", 292)]
)
@pytest.mark.slow
def test_astr1b_step_counts(name, steps):
    problem = cutest.load(name)
    assert solve(problem, fun=problem.fun, method=jaxbox.astr1b).num_steps == pytest.approx(
        steps, rel=0.05
    )


@pytest.mark.parametrize("name", ["EXPQUAD", "JNLBRNGB", "QINGB"])
@pytest.mark.slow
def test_quasi_newton_beats_lbfgsb_and_survives_noise(name):
    problem = cutest.load(name)
    exact = jax.jit(jax.value_and_grad(problem.fun))
    run = functools.partial(
        solve, problem, fun=None, grad_fn=with_noise(jax.grad(problem.fun)), key=jax.random.key(0)
    )
    assert run(args=(0.0,)).num_grads <= peers.scipy_gradients(problem, exact, 1e-3, 1000)
    x = np.asarray(run(args=(0.25,), max_steps=300).x)
    assert problem.criticality(x, np.asarray(exact(x)[1])) <= 2e-3


@pytest.mark.long
def test_secant_curvature_survives_noise_on_held_variables():
    iterations, criticality = table1.runner("ASTR1B(1)", cutest.load("EXPLIN"), 3000)(0.01, 0)
    assert iterations < 3000
    assert criticality < 2e-3


@pytest.mark.slow
def test_table_1_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(table1, "METHODS", {"ASTR1B(0)": jaxbox.astr1b})
    plan, path = table1.Plan("test", ("BQPGABIM",), (0.0, 0.05), 2, 1000), tmp_path / "runs.json"
    path.write_text('{"ASTR1B(0)|BQPGABIM|0.0": [[7, 0.5]]}')
    runs = table1.collect(plan, path)
    assert runs["ASTR1B(0)|BQPGABIM|0.0"] == [[7, 0.5]]
    assert len(runs["ASTR1B(0)|BQPGABIM|0.05"]) == 2
    assert "0.05" in path.read_text()


def test_profile_area():
    ratios = profiles.ratios({"a": np.array([1, 64, np.nan]), "b": np.array([1, 2, 5])})
    assert profiles.area(ratios["a"]) == pytest.approx((1 + 0.5 + 0) / 3)
    assert profiles.area(ratios["b"]) == 1
