"""The paper's lemmas and theorems.

Its bounds are loose, so each check also asserts the tighter inequality from which the proof
gets it, and each is shown to fail on methods broken on purpose.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from scipy.special import lambertw

import jaxbox
from tests import reference
from tests.helpers import Wavy, exact, hand_loop

pytestmark = pytest.mark.usefixtures("x64")

ROUNDING = 1e-12
WEIGHTS = {
    "adagrad": (jaxbox.adagrad_weights(), reference.adagrad(), 0.1),
    "diminishing": (jaxbox.diminishing_weights(1.0, 0.5), reference.diminishing(1.0, 0.5), 1.0),
}


def scaled_step(factor):
    return jaxbox.Part(lambda x: (), lambda model, state: (factor * model.cauchy, state))


def faulty(fault, weights):
    """The parts of `astr1b`, with one broken."""

    def forgetful(chi, state, k):
        return weights.update(chi, state, 0 * k)[0] / 30, state

    def heavy(chi, state, k):
        w, state = weights.update(chi, state, k)
        return 300 * w, state

    return {
        None: {"weights": weights},
        "uphill step": {"weights": weights, "step": scaled_step(-1)},
        "short step": {"weights": weights, "step": scaled_step(0.003)},
        "light weights": {"weights": jaxbox.Part(weights.init, forgetful)},
        "heavy weights": {"weights": jaxbox.Part(weights.init, heavy)},
    }[fault]


each_fault = pytest.mark.parametrize(
    "fault", [None, "uphill step", "short step", "light weights", "heavy weights"]
)


def fails_if(fault):
    return pytest.raises(AssertionError) if fault else contextlib.nullcontext()


class Trace:
    """A run, with g, χ and w recomputed from its iterates by the reference."""

    def __init__(self, f, rule, fault, steps, **parts):
        weights, expected_weights, self.least_weight = WEIGHTS[rule]
        optimiser = jaxbox.astr1b(f.lower, f.upper, **(parts | faulty(fault, weights)))
        self.x = np.asarray(hand_loop(optimiser, exact(f), f.x0, steps, value_fn=f)[0])
        self.value, self.s = np.asarray(jax.vmap(f)(self.x)), np.diff(self.x, axis=0)
        self.g = np.array([f.gradient(x) for x in self.x[:-1]])
        pairs = zip(self.x, self.g, strict=False)
        self.chi = np.array([reference.chi(x, g, f.lower, f.upper) for x, g in pairs])
        self.w = np.array([expected_weights(self.chi[: k + 1]) for k in range(steps)])
        self.decrease = np.minimum(self.chi**2 / self.w, self.chi)


@each_fault
@pytest.mark.parametrize("rule", WEIGHTS)
@pytest.mark.slow
def test_lemma_on_the_linear_decrease(rule, fault):
    runs = [Trace(Wavy(seed), rule, fault, 100) for seed in range(2)]
    with fails_if(fault):
        for run in runs:
            gain = -run.g * run.s
            assert (gain >= run.decrease - ROUNDING).all()
            assert (gain.sum(1) >= run.least_weight * np.sum(run.s**2, 1) - ROUNDING).all()
            assert (gain >= run.w * run.s**2 - ROUNDING).all()


@each_fault
@pytest.mark.parametrize("rule", WEIGHTS)
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.slow
def test_lemma_on_the_objective_decrease(rule, fault, curved):
    f = Wavy(2)
    parts = {"curvature": jaxbox.exact_curvature(), "step": jaxbox.krylov_step()} if curved else {}
    run = Trace(f, rule, fault, 60, **parts)
    kappa, change = f.lipschitz if curved else 1.0, np.diff(run.value)
    with fails_if(fault):
        radii = run.chi / run.w
        bound = -run.least_weight / (2 * kappa) * run.decrease.sum(1)
        assert (change <= bound + (kappa + f.lipschitz) / 2 * np.sum(radii**2, 1) + ROUNDING).all()
        for x, g, s, radius, rise in zip(run.x, run.g, run.s, radii, change, strict=False):
            b = f.hessian(x) * curved
            cauchy = reference.cauchy_step(
                g, b, reference.linear_step(x, g, f.lower, f.upper, radius)
            )
            error = (f.lipschitz * s @ s - s @ b @ s) / 2
            assert rise <= g @ cauchy + cauchy @ b @ cauchy / 2 + error + ROUNDING
            assert (np.abs(s) <= radius + ROUNDING).all()


@each_fault
def test_adagrad_complexity_bound(fault):
    f, sigma, size = Wavy(3), 0.01, 6
    run = Trace(f, "adagrad", fault, 1500)
    gap, smoothness = run.value[0] - f.floor, 8 * size * (1 + f.lipschitz)
    kappa = max(
        sigma,
        np.exp(2 * gap / (size * (1 + f.lipschitz))) / 2,
        smoothness**2 * abs(lambertw(-sigma / smoothness, -1)) ** 2 / (2 * sigma),
    )
    with fails_if(fault):
        assert np.sum(run.chi**2) <= kappa
        # Σχ²/w >= w − √ς and Σχ²/w² <= log(w²/ς) turn the descent lemma into this.
        growth = np.sum(run.w - np.sqrt(sigma), 1)
        assert (growth <= gap + f.lipschitz / 2 * np.sum(np.log(run.w**2 / sigma), 1)).all()


@each_fault
def test_diminishing_weights_rate(fault):
    f, nu, eta, size = Wavy(4, scale=0.2), 0.5, 0.5, 6
    run = Trace(f, "diminishing", fault, 1000)
    gap, squares = run.value[0] - f.floor, np.sum(run.chi**2, 1)
    onset = ((1 + f.lipschitz) / (1 - eta)) ** (1 / nu)
    kappa = 2 * (onset + 1) * 4 / eta * (gap + size * (1 + f.lipschitz) * onset)
    k = np.arange(int(onset) + 1, len(squares))
    assert len(k) > 900
    with fails_if(fault):
        assert (np.minimum.accumulate(squares)[k] <= kappa * (k + 1) ** nu / (k - onset)).all()
        owed = np.cumsum(np.sum(run.chi**2 / run.w * (1 - f.lipschitz / (2 * run.w)), 1))
        assert (owed <= run.value[0] - run.value[1:] + ROUNDING).all()


def hermite_function(gradients, weights):
    """A C¹ piecewise cubic with these gradients at the iterates that they should produce."""
    steps = -gradients / weights
    knots = np.concatenate([[0], np.cumsum(steps[:-1])])
    values = np.concatenate([[0], np.cumsum((gradients * steps)[:-1])])
    spline = CubicHermiteSpline(knots, values, gradients)

    def fun(x):
        inside = jnp.where(x < 0, 0.0, jnp.where(x > knots[-1], knots[-1], x))
        piece = jnp.clip(jnp.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
        cubic = jnp.polyval(jnp.asarray(spline.c)[:, piece], inside - jnp.asarray(knots)[piece])
        return cubic + jnp.where(x < 0, gradients[0], gradients[-1]) * (x - inside)

    return fun, spline


@each_fault
@pytest.mark.parametrize(
    ("rule", "exponent"),
    [("adagrad", 0.51), ("adagrad", 1.0), ("diminishing", 0.26), ("diminishing", 0.6)],
)
@pytest.mark.slow
def test_sharpness_examples(rule, exponent, fault):
    count = np.arange(1.0, 401)
    gradients = -(count**-exponent)
    if rule == "adagrad":
        gradients = np.concatenate([[-2], gradients[:-1]])
    weights, expected_weights, _ = WEIGHTS[rule]
    w = np.array([expected_weights(np.abs(gradients[: k + 1])) for k in range(400)])
    fun, spline = hermite_function(gradients, w)
    # The gradient's Lipschitz constant must not grow along the sequence.
    bends = np.abs(spline(spline.x, 2))
    assert bends[200:].max() <= bends[:200].max() < 20

    optimiser = jaxbox.astr1b(None, None, **faulty(fault, weights))
    path, _ = hand_loop(optimiser, exact(fun), jnp.zeros(()), 398)
    with fails_if(fault):
        np.testing.assert_allclose(jax.vmap(jax.grad(fun))(path), gradients[:399], rtol=1e-7)
