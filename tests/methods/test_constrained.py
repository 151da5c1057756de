"""`constrained`, on projections whose answers and multipliers are known in closed form."""

import functools

import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets

import jaxbox
from jaxbox._base.tracing import equations

SEVERAL_DEVICES = True
STEPS = 3000
DECAY = optax.cosine_decay_schedule(1, STEPS)
long = functools.partial(pytest.param, marks=pytest.mark.long)


def adam(rate=0.03, **options):
    return optax.adam(lambda count: rate * DECAY(count), **options)


def trained(optimiser, constraint, x=None, noise=1.0, unit=1, seed=0, steps=STEPS):
    """Minimises the mean of ½‖x − 2 − noise‖², under `constraint(x, key)`."""

    def step(carry, key):
        (x, state), (first, second) = carry, jax.random.split(key)
        pulled = lambda x: unit * (x - 2 - noise * jax.random.normal(first, x.shape, x.dtype))
        constraint_fn = lambda x: constraint(x, second)
        updates, state = optimiser.update(
            jax.tree.map(pulled, x), state, x, constraint_fn=constraint_fn
        )
        return (optax.apply_updates(x, updates), state), x

    x, keys = jnp.zeros(3) if x is None else x, jax.random.split(jax.random.key(seed), steps)
    (x, state), path = jax.lax.scan(step, (x, optimiser.init(x)), keys)
    return x, state, path


def total(x, key):
    return x.sum() + 0.3 * jax.random.normal(key, (), x.dtype)


@pytest.mark.parametrize(
    "inner",
    [
        adam(),
        long(optax.sgd(lambda count: 0.05 * DECAY(count))),
        long(jaxbox.astr1b()),
        long(optax.chain(jaxbox.astr1b(learning_rate="auto"), optax.scale_by_schedule(DECAY))),
        long(optax.MultiSteps(optax.adam(lambda count: 0.05 * DECAY(3 * count)), 3)),
    ],
)
def test_any_optimiser_finds_the_point_and_the_multiplier(inner):
    _, state, path = trained(jaxbox.constrained(inner, upper=1.5), total, noise=0.3)
    assert_allclose(path[-500:].mean(0), 0.5, atol=0.06)  # The steps of some do not vanish.
    assert_allclose(state.multipliers, -1.5, rtol=0.1)
    assert not state.is_infeasible


@pytest.mark.parametrize("inner", [optax.sgd(0.1), long(optax.sgd(0.01, 0.9))])
@pytest.mark.long
def test_equalities_ranges_and_slack_limits_in_a_tree(inner, dtype, strict):
    outputs = lambda x, _: {"equal": x[0], "ranges": x[1:3], "slack": (x[3],)}
    lower = {"equal": 3, "ranges": [-1, 2.5]}
    upper = {"equal": 3, "ranges": [1, 9], "slack": (5,)}
    optimiser = jaxbox.constrained(inner, lower, upper)
    x, state, _ = trained(optimiser, outputs, jnp.zeros(4, dtype), noise=0)
    assert_allclose(x, [3, 1, 2.5, 2], atol=1e-4)
    assert_allclose(np.hstack(jax.tree.leaves(state.multipliers)), [1, -1, 0.5, 0], atol=1e-3)
    assert not any(map(np.any, jax.tree.leaves(state.is_infeasible)))


@pytest.mark.long
def test_units_do_not_matter():
    def run(units, unit):
        optimiser = jaxbox.constrained(adam(eps=0), upper=units * jnp.array([1.5, 0]))
        both = lambda x, key: units * jnp.stack([total(x, key), x[0]])
        return trained(optimiser, both, unit=unit)[0]

    plain, *others = jax.vmap(run)(
        np.float32([[1, 1], [1e-20, 1e20], [1e9, 1e-9]]), np.float32([1, 1e-8, 1e8])
    )
    assert_allclose(plain, [0, 0.75, 0.75], atol=0.08)
    assert_allclose(others, [plain, plain], atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["skewed", "rare", "in the slope"])
def test_batches_bring_no_bias(kind):
    """A penalty on each batch's violation would hold the spread as well as the mean."""

    def constraint(x, key):
        if kind == "in the slope":
            return x.sum() * 2 * jax.random.bernoulli(key)
        return x.sum() + (
            jax.random.exponential(key) - 1
            if kind == "skewed"
            else 5 * (jax.random.bernoulli(key, 0.04) - 0.04)
        )

    run = lambda seed: trained(jaxbox.constrained(adam(), upper=1.5), constraint, seed=seed)[0]
    assert jax.vmap(run)(jnp.arange(32)).sum(1).mean() == pytest.approx(1.5, abs=0.03)


@pytest.mark.long
def test_a_missing_group_leaves_the_others_their_pull():
    def means(x, key):
        """Every batch lacks two of the three groups."""
        is_member = jnp.arange(3) == jax.random.randint(key, (), 0, 3)
        return jnp.mean(x[:, None], 1, where=is_member[:, None]) ** 3

    x, state, _ = trained(jaxbox.constrained(adam(), upper=np.ones(3)), means, noise=0)
    assert_allclose(x, 1, atol=0.03)
    chex.assert_tree_all_finite(state)


@pytest.mark.parametrize("inner", [optax.sgd(0.3), long(optax.sgd(0.01, 0.9)), long(adam())])
@pytest.mark.parametrize(
    "impossible", [lambda x: x @ x + 1, long(lambda x: jnp.stack([x[0] + 1, 1 - x[0]]))]
)
@pytest.mark.long
def test_what_cannot_be_met_is_named_and_stays_finite(inner, impossible):
    upper = {"impossible": 0 * impossible(jnp.zeros(3)), "slack": 100}
    outputs = lambda x, _: {"impossible": impossible(x), "slack": x[1]}
    _, state, path = trained(jaxbox.constrained(inner, upper=upper), outputs, steps=10_000)
    chex.assert_tree_all_finite(state)
    assert np.abs(path).max() < 20
    assert state.is_infeasible["impossible"].any()
    assert not state.is_infeasible["slack"]
    assert state.violation["impossible"].max() > 0.9


@pytest.mark.long
def test_an_impossible_constraint_is_named_under_much_noise():
    noisy = lambda x, key: x @ x + 1 + 5 * jax.random.normal(key)
    optimiser = jaxbox.constrained(optax.adam(0.01), upper=0)
    assert trained(optimiser, noisy, steps=50_000)[1].is_infeasible


@pytest.mark.long
@pytest.mark.parametrize(
    ("chance", "steps", "in_all"), [(0.02, 40_000, 0), (1e-3, 500_000, 0), (5e-4, 500_000, 0.5)]
)
def test_a_constraint_that_few_batches_show_still_holds(chance, steps, in_all):
    ends, state = _with_rare_batches(chance, steps, in_all)
    assert ends.mean() == pytest.approx(3, rel=0.1)
    assert not state.is_infeasible.any()


@pytest.mark.long
def test_the_violation_tells_that_too_few_batches_have_shown_it():
    ends, state = _with_rare_batches(1e-3, 30_000, 0)
    assert state.violation.mean() >= (ends.mean() - 3) * 2 / 3
    assert not state.is_infeasible.any()


def _with_rare_batches(chance, steps, in_all):
    """The sum is 6 without the constraint. All batches show the share `in_all` of it."""
    share = lambda key: in_all + (1 - in_all) * jax.random.bernoulli(key, chance) / chance
    optimiser = jaxbox.constrained(optax.adam(optax.cosine_decay_schedule(0.02, steps)), upper=3)
    rare = lambda x, key: x.sum() * share(key)
    run = lambda seed: trained(optimiser, rare, noise=0, seed=seed, steps=steps)[:2]
    x, state = jax.jit(jax.vmap(run))(jnp.arange(16))
    return x.sum(1), state


@pytest.mark.long
@pytest.mark.parametrize("chance", [0.5, 0.05])
def test_skipped_batches_do_not_inflate_the_multiplier(chance):
    rare = lambda x, key: x.sum() * jnp.where(jax.random.bernoulli(key, chance), 1, jnp.nan)
    optimiser = jaxbox.constrained(optax.adam(optax.cosine_decay_schedule(0.02, 10_000)), upper=1.5)
    x, state, _ = trained(optimiser, rare, noise=0.3, steps=10_000)
    assert_allclose(x, 0.5, atol=0.06)
    assert_allclose(state.multipliers, -1.5, rtol=0.15)


def _by_adam(loss, constraint, x, rate, steps, *limits):
    """Both functions take a key, and the constraint the step's number too."""
    optimiser = jaxbox.constrained(optax.adam(optax.cosine_decay_schedule(rate, steps)), *limits)

    def step(carry, number):
        (x, state), keys = carry, jax.random.split(jax.random.key(number))
        constraint_fn = lambda x: constraint(x, keys[1], number)
        grads = jax.grad(loss)(x, keys[0])
        updates, state = optimiser.update(grads, state, x, constraint_fn=constraint_fn)
        return (x + updates, state), None

    return jax.lax.scan(step, (x, optimiser.init(x)), jnp.arange(steps))[0]


def _off_two(value, key):
    return (value - 2 + jax.random.normal(key) / 2) ** 2


@pytest.mark.long
@pytest.mark.parametrize("when", [10, 2000])
def test_one_wild_batch_does_not_weaken_the_pull(when):
    wild = lambda x, key, number: x + jax.random.normal(key) / 10 + 1e9 * (number == when)
    x, _ = _by_adam(_off_two, wild, jnp.zeros(()), 0.02, 4000, None, 1)
    assert x == pytest.approx(1, abs=0.03)


@pytest.mark.long
def test_a_long_way_to_the_limit_does_not_freeze_adam():
    loss, summed = lambda x, key: _off_two(x[0] - x[1], key), lambda x, *_: x.sum()
    x, _ = _by_adam(loss, summed, jnp.zeros(2), 0.005, 10_000, 10)
    assert x[0] - x[1] == pytest.approx(2, abs=0.1)
    assert x.sum() > 9.99


@pytest.mark.long
def test_an_equality_that_costs_the_loss_little_is_not_overshot_for_good():
    times = jnp.linspace(-2, 2, 64)
    network = lambda w, t: jnp.tanh(t[..., None] * w[0] + w[1]) @ w[2]
    loss = lambda w, _: jnp.mean((network(w, times) - jnp.sin(2 * times) - times) ** 2)
    pinned = lambda w, *_: network(w, jnp.ones(()))
    run = lambda w: _by_adam(loss, pinned, w, 0.03, 4000, -1, -1)
    ends, state = jax.vmap(run)(jax.random.normal(jax.random.key(0), (6, 3, 32)) / 2)
    assert_allclose(jax.vmap(pinned)(ends), -1, atol=0.02)
    assert not state.is_infeasible.any()


@pytest.mark.long
def test_a_dear_variable_on_its_bound_does_not_weaken_the_pull():
    optimiser = jaxbox.constrained(optax.chain(adam(), jaxbox.keep_in_box(0)), upper=1)
    x, *_ = trained(optimiser, lambda x, _: 25_000 * x[0] + x[1], noise=0.1)
    assert_allclose(x, [0, 1, 2], atol=0.05)


@pytest.mark.long
def test_raw_features_meet_a_limit_on_one_class():
    features, is_benign = map(jnp.asarray, datasets.load_breast_cancer(return_X_y=True))

    def losses(weights, rows):
        scores, benign = features[rows] @ weights[1:] + weights[0], is_benign[rows] == 1
        each = optax.sigmoid_binary_cross_entropy(scores, benign)
        return each.mean(where=benign), each.mean(where=~benign)

    def step(carry, rows):
        (weights, state), missed = carry, lambda weights: losses(weights, rows)[1]
        grads = jax.grad(lambda weights: losses(weights, rows)[0])(weights)
        updates, state = optimiser.update(grads, state, weights, constraint_fn=missed)
        return (weights + updates, state), None

    optimiser, weights = jaxbox.constrained(adam(0.003), upper=0.05), jnp.zeros(31)
    batches = np.random.default_rng(0).integers(len(features), size=(STEPS, 64))
    (weights, state), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), batches)
    assert losses(weights, slice(None))[1] < 0.06
    assert not state.is_infeasible


def test_bounds_stay_exact_in_a_chain():
    inner = optax.chain(adam(), jaxbox.keep_in_box(0.1, [9, 9, 0.3]))
    optimiser = optax.chain(optax.clip(100), jaxbox.constrained(inner, upper=1.5))
    x, _, path = trained(optimiser, total, jnp.full(3, 0.2), noise=0.3)
    assert np.float64(path).min() >= 0.1
    assert np.float64(path)[:, 2].max() <= 0.3
    assert_allclose(x, [0.6, 0.6, 0.3], atol=0.06)


@pytest.mark.long
def test_a_thousand_constraints_form_no_jacobian():
    optimiser, x = jaxbox.constrained(adam(), upper=np.ones(1000)), jnp.zeros(1000)
    run = lambda: trained(optimiser, lambda x, _: x**3 + x - 1, x, noise=0.1)[0]
    step = lambda x: optimiser.update(x, optimiser.init(x), x, constraint_fn=jnp.cumsum)
    sizes = [v.aval.size for e in equations(jax.make_jaxpr(step)(x).jaxpr) for v in e.outvars]
    assert max(sizes) <= 3000
    assert_allclose(run(), 1, atol=0.02)


@pytest.mark.long
def test_a_checkpoint_goes_on_exactly():
    optimiser = optax.MultiSteps(jaxbox.constrained(adam(), upper=1.5), 2)
    x, state, _ = trained(optimiser, total, steps=101)
    saved = flax.serialization.msgpack_restore(flax.serialization.to_bytes(state))
    restored = jaxbox.migrate_state(saved, optimiser.init(x))
    step = lambda state: optimiser.update(x, state, x, constraint_fn=jnp.sum)
    chex.assert_trees_all_equal(step(state), step(restored))
    assert np.any(step(state)[0] != 0)


@pytest.mark.long
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_parameters_take_the_same_steps(kind):
    def run(x):
        optimiser = jaxbox.constrained(optax.sgd(0.1), upper=1)
        return trained(optimiser, lambda x, _: x.mean(), x, noise=0, steps=50)[0]

    mesh, x = jax.make_mesh((4,), ("d",), (kind,)), jnp.linspace(0, 1, 1024)
    expected, sharding = run(x), NamedSharding(mesh, PartitionSpec("d"))
    with jax.set_mesh(mesh):
        found = jax.jit(run)(jax.device_put(x, sharding))
    assert_allclose(found, expected, 1e-4)
    assert found.sharding.is_equivalent_to(sharding, 1)


@pytest.mark.long
def test_an_equinox_model_in_half_precision_reaches_the_constraint_whole():
    model = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, dtype=jnp.bfloat16, key=jax.random.key(0))
    optimiser, at = jaxbox.constrained(optax.sgd(0.05), lower=1), jnp.ones(1, jnp.bfloat16)

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda model: model(at) ** 2)(model)
        updates, state = optimiser.update(grads, state, model, constraint_fn=lambda m: m(at))
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(1000):
        model, state = step(model, state)
    assert model(at).dtype == jnp.bfloat16
    assert float(model(at)) == pytest.approx(1, abs=0.05)


def test_flax_nnx():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, jaxbox.constrained(optax.sgd(0.1), lower=3), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        graph, params = nnx.split(model)
        output = lambda params: nnx.merge(graph, params)(jnp.ones(2))
        optimiser.update(model, params, constraint_fn=output)

    for _ in range(600):
        step(model, optimiser)
    assert_allclose(np.concatenate([model.kernel[:, 0], model.bias[:]]), 1, atol=0.01)


@pytest.mark.parametrize(
    ("limits", "constraint_fn", "error", "words"),
    [
        ({}, jnp.sum, ValueError, "no limit"),
        ({"lower": 1, "upper": 0}, jnp.sum, ValueError, "no feasible point"),
        ({"upper": 1}, jnp.sin, ValueError, "a limit for every entry"),
        ({"upper": {"a": 1}}, lambda x: {"b": x[0]}, ValueError, "a limit for every entry"),
        ({"upper": 1}, lambda x: x[0] > 0, TypeError, "must return floats"),
        ({"upper": 1}, None, TypeError, "constraint_fn="),
    ],
)
def test_bad_input(limits, constraint_fn, error, words):
    optimiser, x = jaxbox.constrained(optax.sgd(0.1), **limits), jnp.ones(2)
    with pytest.raises(error, match=words):
        optimiser.update(x, optimiser.init(x), x, constraint_fn=constraint_fn)


def distance(x, key=None):
    noise = 0 if key is None else jax.random.normal(key, x.shape)
    return jnp.sum((x - 2 - noise) ** 2) / 2


@pytest.mark.long
def test_minimize_with_a_key_trains_resumes_and_tells_what_cannot_be_met():
    @jax.jit
    def solve(limit, steps, state=None):
        limited = jaxbox.Constraint(lambda x, key: total(x, key), upper=limit)
        options = {"key": jax.random.key(0), "max_steps": steps, "state": state}
        return jaxbox.minimize(distance, jnp.ones(3), 0, constraints=limited, **options)

    result = solve(1.5, 10_000)
    assert result.status == jaxbox.Status.MAX_STEPS
    assert "Not met" not in result.message
    assert_allclose(result.x, 0.5, atol=0.1)
    assert result.multipliers == pytest.approx(-1.5, rel=0.1)
    assert_allclose(solve(1.5, 9900, solve(1.5, 100).state).x, result.x, atol=1e-3)

    impossible = solve(-1.0, 3000)
    assert impossible.status == jaxbox.Status.INFEASIBLE
    assert "Not met: constraints" in impossible.message
    assert_array_equal(impossible.x >= 0, True)


@pytest.mark.long
def test_minimize_with_an_optax_method_ends_with_the_finish():
    def solve(limit):
        budget = jaxbox.Constraint(jnp.sum, upper=limit)
        result = jaxbox.minimize(
            distance, jnp.ones(3), 0, [9, 9, 0.3], method=optax.adam(0.01), constraints=budget
        )
        return result.x, result

    slopes, results = jax.vmap(jax.jacfwd(solve, has_aux=True))(jnp.array([1.5, 20, -1]))
    assert results.status.tolist() == [0, 0, jaxbox.Status.INFEASIBLE]
    assert_allclose(results.x[:2], [[0.6, 0.6, 0.3], [2, 2, 0.3]], 1e-6)
    assert_allclose(results.multipliers[:2], [-1.4, 0], 1e-5)
    assert_allclose(slopes[:2], [[0.5, 0.5, 0], [0, 0, 0]], atol=1e-5)


@pytest.mark.long
def test_minimize_calls_no_slow_run_infeasible_and_no_overflow_met():
    @jax.jit
    def solve(start, fault):
        limited = jaxbox.Constraint(lambda x: x.sum() + fault, upper=1.5)
        fun = lambda x, key: distance(x)
        return jaxbox.minimize(fun, jnp.full(3, start), constraints=limited, key=jax.random.key(0))

    for start in (1.0, 2.0):
        result = solve(start, 0.0)
        assert result.status != jaxbox.Status.INFEASIBLE
        assert_allclose(result.x, 0.5, atol=0.01)
    for fault in (np.inf, np.nan):
        result = solve(1.0, fault)
        assert result.status == jaxbox.Status.NON_FINITE
        assert "Not finite" in result.message
