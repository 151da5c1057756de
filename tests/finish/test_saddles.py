"""A limit that runs through a saddle point presses on nothing there, and so holds nothing."""

import jax
import numpy as np
import pytest

import jaxbox

pytestmark = pytest.mark.long
DEPTH = 0.005


def ridge(x, centre, mixing, coupling, height):
    """A valley along the first variable, whose floor falls from `centre` by `DEPTH`."""
    u = x - centre
    z = mixing @ u[1:] + coupling * u[0]
    return height + (z * z / (1 + (1 + z * z) ** 0.5)).sum() + (u[0] ** 4 - u[0] ** 2) / 50


def in_numpy(x, *args):
    """JAX cannot give its curvature, which is then found by differences."""
    return jax.tree.map(np.asarray, _value_and_grad(np.asarray(x), *args))


_value_and_grad = jax.jit(jax.value_and_grad(ridge))


def first_offset(x, centre, *_):
    return x[0] - centre[0]


@pytest.mark.parametrize("limit", ["bound", "bound in NumPy", "constraint"])
def test_a_saddle_is_left_though_the_slope_presses_on_its_limit_all_the_way(dtype, limit):
    doubted = 0
    for seed in range(45):
        rng = np.random.default_rng(seed)
        centre = rng.normal(size=4) * (seed % 3 > 0)
        centre[0] *= seed % 2
        mixing, coupling = rng.normal(size=(3, 3)) + 2 * np.eye(3), rng.normal(size=3)
        away = np.linalg.solve(mixing, coupling * rng.uniform(0.5, 3, 3))
        x0 = (centre + np.r_[0, away * 10 ** rng.uniform(-9, 1)]).astype(dtype)
        height = rng.choice([0, 0, 1e-4, 0.1])
        args = tuple(a.astype(dtype) for a in (centre, mixing, coupling, height))
        lower = np.where(np.arange(4) == 0, args[0], -np.inf)
        options = {
            "bound": {"fun": ridge, "lower": lower},
            "bound in NumPy": {"fun": in_numpy, "lower": lower, "value_and_grad": True},
            "constraint": {"fun": ridge, "constraints": jaxbox.Constraint(first_offset, lower=0)},
        }
        result = jaxbox.minimize(x0=x0, args=args, jit=False, **options[limit])
        if result.status == jaxbox.Status.FLAT:
            doubted += 1
            continue
        assert result.success, seed
        assert height - result.value == pytest.approx(DEPTH, rel=1e-4), seed
    # Differences in float32 cannot always tell so weak a curvature from none, and say so.
    assert doubted <= (15 if dtype is np.float32 and limit == "bound in NumPy" else 0)
