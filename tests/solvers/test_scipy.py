import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, rosen, rosen_der

import jaxbox

minimize = functools.partial(scipy.optimize.minimize, method=jaxbox.scipy_method)
X0 = [-1, 1]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [1, 1]),
        ([(None, 0.5), (-np.inf, None)], [0.5, 0.25]),
        (np.array([[-2, 0.5], [-2, 2]]), [0.5, 0.25]),
        (Bounds([-2, -2], [0.5, 2]), [0.5, 0.25]),
        (Bounds(-2, 0.5), [0.5, 0.25]),
        ([(0.1, 0.1), (0, 2)], [0.1, 0.01]),
    ],
)
@pytest.mark.parametrize("jac", [rosen_der, True, None])
def test_reaches_float64_accuracy_inside_the_box(bounds, expected, jac):
    seen = []

    def fun(x):
        assert type(x) is np.ndarray
        assert x.dtype == np.float64
        assert not jax.config.jax_enable_x64
        seen.append(x)
        return (rosen(x), rosen_der(x)) if jac is True else rosen(x)

    result = minimize(fun, X0, jac=jac, bounds=bounds)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success is True
    assert result.status == 0
    assert_allclose(result.x, expected, atol=1e-7 if jac else 1e-5)
    assert result.fun == rosen(result.x)
    assert jac is True or result.nfev == len(seen)
    assert bounds is None or np.max(seen, axis=0)[0] <= expected[0]


def test_args_tol_and_maxiter():
    solve = functools.partial(
        minimize, lambda x, a: a * rosen(x), X0, (2.0,), jac=lambda x, a: a * rosen_der(x)
    )
    loose, tight, short = solve(tol=1e-1), solve(tol=1e-12), solve(options={"maxiter": 4})
    assert np.linalg.norm(2 * rosen_der(tight.x)) <= 1e-12
    assert loose.njev < tight.njev
    assert (short.success, short.nit, short.njev) == (False, 4, 5)
    assert "maxiter" in short.message
    assert_allclose(short.jac, 2 * rosen_der(short.x))


def test_both_forms_of_callback():
    points = []
    result = minimize(rosen, X0, jac=rosen_der, callback=points.append)
    assert len(points) == result.nit
    assert_allclose(points[-1], result.x)

    def impatient(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = minimize(rosen, X0, jac=rosen_der, callback=impatient)
    assert (stopped.success, stopped.status) == (False, 99)
    assert 0.1 < stopped.fun < 1


def test_noisy_functions():
    rng = np.random.default_rng(0)
    noisy = lambda f: lambda x: f(x) * (1 + 0.1 * rng.standard_normal(np.shape(f(x))))
    result = minimize(noisy(lambda x: 100 + rosen(x)), X0, jac=noisy(rosen_der))
    assert_allclose(result.x, 1, atol=1e-5)


def test_an_undefined_start_is_no_success():
    assert not minimize(lambda x: np.nan, X0, jac=np.zeros_like).success


def test_refusals_and_warnings():
    with pytest.raises(ValueError, match="`constraints`"):
        minimize(rosen, X0, constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match="`constraints`"):
        minimize(rosen, X0, constraints=scipy.optimize.LinearConstraint([1, 1], 0, 1))
    with pytest.raises(ValueError, match="`bounds`"):
        minimize(rosen, X0, bounds=[(0, 1)] * 3)
    with pytest.raises(ValueError, match="no feasible point"):
        minimize(rosen, X0, bounds=[(0, 1), (1, 0)])
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, X0)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        minimize(rosen, X0, jac=rosen_der, options={"ftol": 1e-3})
