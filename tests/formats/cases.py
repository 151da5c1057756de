"""The runs whose checkpoints are kept. It uses only what every release has, so any can run it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbox

PAUSE, LOWER, UPPER = 12, -2, 0.8


class Head(NamedTuple):
    """Its fields are out of alphabetical order, which a restored dict forgets."""

    weight: jax.Array
    bias: jax.Array


def _tree():
    # Eleven entries, since "10" sorts before "2".
    layers = [jnp.full((1,), 0.05 * i, jnp.float32) for i in range(11)]
    head = Head(jnp.array([[0.1, -0.2], [0.3, 0.0]], jnp.float32), jnp.float32(-0.4))
    return {"layers": layers, "head": head}


def _mixed():
    return {"half": jnp.zeros(2, jnp.bfloat16), "single": jnp.linspace(-1, 0, 4, dtype="float32")}


def _array():
    return jnp.linspace(-1, 0.5, 6, dtype="float32").reshape(2, 3)


def _quadratic(size):
    """The root of the Hessian, and the minimiser without bounds."""
    root = np.eye(size) * np.linspace(1, 3, size) - 0.9 * np.eye(size, k=1)
    return root.astype(np.float32), np.linspace(1.2, -0.9, size, dtype=np.float32)


def least_squares_form(size):
    root, centre = _quadratic(size)
    return root.astype(float), (root @ centre).astype(float)


def fun(x):
    vector = jnp.concatenate([leaf.astype("float32").ravel() for leaf in jax.tree.leaves(x)])
    root, centre = _quadratic(vector.size)
    return jnp.sum((root @ (vector - centre)) ** 2)


def _chain(lower, upper):
    return optax.chain(optax.clip_by_global_norm(100), jaxbox.quasi_newton(lower, upper, memory=3))


def _partition(lower, upper):
    parts = {
        "fast": jaxbox.quasi_newton(lower, upper),
        "plain": jaxbox.astr1b(lower, upper, measure="gradient"),
        "unused": jaxbox.quasi_newton(lower, upper),
    }
    return optax.partition(parts, {"layers": "plain", "head": "fast"})


def _kept(lower, upper):
    return optax.chain(optax.sgd(0.02, momentum=0.5), jaxbox.keep_in_box(lower, upper))


_astr1b = lambda **options: functools.partial(jaxbox.astr1b, measure="gradient", **options)

CASES = {
    "full_matrix": (jaxbox.quasi_newton, _tree),
    "limited_memory": (functools.partial(jaxbox.quasi_newton, memory=3), _tree),
    "one_array": (functools.partial(jaxbox.quasi_newton, memory=2), _array),
    "mixed_dtypes": (jaxbox.quasi_newton, _mixed),
    "astr1b": (_astr1b(), _tree),
    "astr1b_exact": (_astr1b(curvature=jaxbox.exact_curvature()), _tree),
    "astr1b_lbfgs": (
        _astr1b(curvature=jaxbox.lbfgs_curvature(3), step=jaxbox.krylov_step()),
        _tree,
    ),
    "trinf": (jaxbox.trinf, _tree),
    "trinf_lbfgs": (functools.partial(jaxbox.trinf, curvature=jaxbox.lbfgs_curvature(3)), _tree),
    "chain": (_chain, _tree),
    "partition": (_partition, _tree),
    "keep_in_box": (_kept, _tree),
    "automatic_rate": (_astr1b(learning_rate="auto"), _tree),
}


def solve(name, **options):
    method, start = CASES[name]
    return jaxbox.minimize(fun, start(), LOWER, UPPER, method=method, history=8, **options)


def optimiser_of(name):
    return CASES[name][0](LOWER, UPPER)


def train(name, params, state, steps):
    optimiser = optimiser_of(name)

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(fun)(params)
        updates, state = optimiser.update(grads, state, params, value=value, value_fn=fun)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


def solve_lanes(**options):
    starts = jax.tree.map(lambda leaf: jnp.stack([leaf, -leaf / 2]), _tree())
    method = CASES["limited_memory"][0]
    solve = lambda x0: jaxbox.minimize(fun, x0, LOWER, UPPER, method=method, **options)
    return jax.vmap(solve)(starts)


def residuals(x):
    root, centre = _quadratic(x.size)
    return root @ (x - centre)


# From format 2 on: the solver, its function, the variables, and the steps before the checkpoint.
ENDINGS = {
    "finished": ("minimize", fun, 6, 1000),
    "fit": ("least_squares", residuals, 6, 1),
    "finished_fit": ("least_squares", residuals, 6, 1000),
    "large_fit": ("least_squares", residuals, 300, 1),
    "finished_40": ("minimize", fun, 40, 1000),
    "finished_300": ("minimize", fun, 300, 1000),
    # A negative count is from the run's end, and so within its last test.
    "in_a_test": ("minimize", fun, 6, -3),
    "in_a_test_40": ("minimize", fun, 40, -3),
    "in_a_test_300": ("minimize", fun, 300, -3),
    "constrained": ("constrained", fun, 6, 3),
    "finished_constrained": ("constrained", fun, 6, 1000),
}
# The first format whose files hold a case, for those that came late.
FIRST_FORMAT = dict.fromkeys(list(ENDINGS)[:4], 2)
FIRST_FORMAT |= dict.fromkeys([*list(ENDINGS)[4:9], "automatic_rate"], 3)
FIRST_FORMAT |= dict.fromkeys(list(ENDINGS)[9:], 4)
BUDGET = 0.5


def end(name, **options):
    solver, function, size, _ = ENDINGS[name]
    if solver == "constrained":
        solver, options = "minimize", options | {"constraints": jaxbox.Constraint(jnp.sum, BUDGET)}
    return getattr(jaxbox, solver)(function, jnp.zeros(size, "float32"), LOWER, UPPER, **options)


TIMES, COUNTS = np.arange(6.0), np.array([98.0, 63, 35, 23, 12, 9])


def decay(t, size, rate):
    return size * jnp.exp(-rate * t)


def waiting(p, waits):
    return jnp.sum(p["rate"] * waits - jnp.log(p["rate"]))


def wells(x):
    """Its last variable is unused."""
    return jnp.sum((x[:2] ** 2 - 1) ** 2 + x[:2] / 4)


def others():
    """From format 4 on: the results that hold more than a `Result`'s fields."""
    key = jax.random.key(0)
    return {
        "marked": jaxbox.minimize(wells, jnp.ones(3), -2, [0.5, 2, 2], history=4),
        "search": jaxbox.multistart(wells, 8, [-2.0] * 3, 2, key=key, rounds=2),
        "curve_fit": jaxbox.curve_fit(decay, TIMES, COUNTS, p0=[90, 1]),
        "likelihood_fit": jaxbox.likelihood_fit(waiting, {"rate": 1}, 0, args=(COUNTS,)),
    }


def shown(results):
    """What the manual lets a user read of `others()` and of a constrained result, as plain data."""
    fields = "x value grad criticality status success num_steps num_grads undetermined active_mask"
    of_fits = "x stderr covariance correlation undetermined success aic"
    read = lambda whole, names: {name: getattr(whole, name) for name in names.split()}
    marked, search = results["marked"], results["search"]
    found = {
        "marked": read(marked, fields),
        "history": read(marked.history, "num_steps num_grads criticality value"),
        "constrained": read(results["finished_constrained"], f"{fields} multipliers violation"),
        "search": read(search, "counts last_improvement num_grads"),
        "best": read(search.best, fields),
        "all": read(search.all, fields),
        "curve_fit": read(results["curve_fit"], f"{of_fits} residuals chi2 dof bic"),
        "likelihood_fit": read(results["likelihood_fit"], of_fits),
    }
    for name in ("curve_fit", "likelihood_fit"):
        found[name]["result"] = read(results[name].result, fields)
    return jax.tree.map(np.asarray, found)
