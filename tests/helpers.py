import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbox

METHODS = {
    "quasi_newton": jaxbox.quasi_newton,
    "limited_memory": functools.partial(jaxbox.quasi_newton, memory=2),
    "astr1b": jaxbox.astr1b,
    "astr1b_exact": functools.partial(jaxbox.astr1b, curvature=jaxbox.exact_curvature()),
    "astr1b_krylov": functools.partial(
        jaxbox.astr1b, curvature=jaxbox.lbfgs_curvature(3), step=jaxbox.krylov_step()
    ),
    "astr1b_auto": functools.partial(jaxbox.astr1b, learning_rate="auto"),
    "trinf": functools.partial(jaxbox.trinf, curvature=jaxbox.lbfgs_curvature(3)),
    "rmsprop": optax.rmsprop(0.05),
}
# Compiles sooner than the default, so it serves where the method is not what is tested.
PLAIN = optax.sgd(0.3)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def flat(tree):
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def hand_loop(optimiser, gradient, x0, steps, **extra_args):
    """Every iterate of a plain Optax loop, and the last state. `gradient` takes `x` and a key."""

    def step(carry, key):
        x, state = carry
        updates, state = optimiser.update(gradient(x, key), state, x, **extra_args)
        return (optax.apply_updates(x, updates), state), x

    keys = jax.random.split(jax.random.key(0), steps + 1)
    (_, state), path = jax.lax.scan(step, (x0, optimiser.init(x0)), keys)
    return path, state


def optimised(function):
    """Jitted with the optimisations that the suite turns off, which only a long run repays."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})


def exact(fun):
    return lambda x, key: jax.grad(fun)(x)


class Spy:
    """Wraps a function, and keeps every point at which it really runs."""

    def __init__(self, function):
        self.function, self._points = function, []
        # Jitted, so that every trace has the same callback and shares a compile.
        keep = lambda x: self._points.append(flat(x))
        self._report = jax.jit(lambda x: jax.debug.callback(keep, x))

    def __call__(self, x, *args):
        self._report(x)
        return self.function(x, *args)

    def take_points(self):
        jax.effects_barrier()
        points, self._points = self._points, []
        return np.array(points)


class Family:
    """Objectives of one shape that share a compile: `family(x, family.number(name), *args)`."""

    def __init__(self, **functions):
        self._functions = functions

    def number(self, name):
        return list(self._functions).index(name)

    def __call__(self, x, number, *args):
        return jax.lax.switch(number, list(self._functions.values()), x, *args)


class Wavy:
    """½ xᵀAx + bᵀx + c Σ cos(3x): nonconvex, bounded below, with a known Lipschitz constant."""

    def __init__(self, seed, size=6, scale=1.0):
        rng = np.random.default_rng(seed)
        root = rng.standard_normal((size, size))
        self.a = scale * (root @ root.T / size + 0.1 * np.eye(size))
        self.b, self.c = scale * 2 * rng.standard_normal(size), scale * 0.5
        self.lipschitz = np.linalg.norm(self.a, 2) + 9 * self.c
        self.floor = -self.b @ np.linalg.solve(self.a, self.b) / 2 - size * self.c
        self.lower = np.resize([-0.3, -np.inf, -2.0], size)
        self.upper = np.resize([0.4, 3.0, np.inf, 1.0], size)
        self.x0 = np.clip(rng.standard_normal(size), self.lower, self.upper)

    def __call__(self, x):
        return x @ self.a @ x / 2 + self.b @ x + self.c * jnp.sum(jnp.cos(3 * x))

    def gradient(self, x):
        return self.a @ x + self.b - 3 * self.c * np.sin(3 * x)

    def hessian(self, x):
        return self.a - np.diag(9 * self.c * np.cos(3 * x))
