"""Drawn problems, each built around its solution, in any units and from any start.

They are convex, unless they have bilinear equalities or squared slacks.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbox
from benchmarks.common import print_table
from benchmarks.constrained.judging import TOLERANCES, is_local_minimum
from benchmarks.constrained.peers import with_derivatives

RIGHT, DOUBTED, FAILED, DENIED, WRONG = OUTCOMES = (
    "right",
    "right, but doubted",
    "failed, and says so",
    "falsely infeasible",
    "silently wrong",
)
TRAITS = {
    "start": ("near", "far", "zeros", "tiny", "solution"),
    "decades": (0, 3),
    "curvature": ("quadratic", "quartic", "softened", "linear"),
    "twist": ("none", "dependent", "weak", "offset", "at zero", "infeasible", "near miss"),
    "open sides": ("infinite", "loose"),
    "origin": ("zero", "zero", "raw"),
    "rows": ("dense", "dense", "differences", "bilinear"),
}

_IMPOSSIBLE = "infeasible", "near miss"


class Data(NamedTuple):
    """With z = x / unit − solution, c = size · (base + rows z − bends |z|² + products zᵢ zᵢ₊₁).

    Any further variables are slacks, whose squares are subtracted from the outputs.
    """

    unit: Any
    solution: Any
    mixing: Any
    slope: Any
    powers: Any
    """The weights of the quadratic, the quartic and the softened term."""
    offset: Any
    value_size: Any
    rows: Any
    bends: Any
    products: Any
    base: Any
    sizes: Any


class DrawnProblem(NamedTuple):
    data: Data
    x0: Any
    lower: Any
    upper: Any
    low: Any
    high: Any


def fun(x: jax.Array, data: Data) -> jax.Array:
    z = (x / data.unit)[: len(data.solution)] - data.solution
    y = data.mixing @ z
    terms = jnp.stack([y**2, y**2 + y**4 / 100, jnp.hypot(1, y)])
    return data.value_size * (data.offset + data.slope @ z + data.powers @ terms.sum(1))


def constraint(x: jax.Array, data: Data) -> jax.Array:
    own, slacks = jnp.split(x / data.unit, [len(data.solution)])
    z, first = own - data.solution, np.arange(len(data.base)) % len(own)
    outputs = data.base + data.rows @ z - data.bends * (z @ z)
    outputs += data.products * z[first] * z[first - 1]
    return data.sizes * (outputs - slacks**2 if len(slacks) else outputs)


_derivatives = with_derivatives(fun, constraint)


def draw(
    rng: np.random.Generator, size: int, count: int, dtype: Any = float, **fixed: Any
) -> tuple[DrawnProblem, dict[str, Any]]:
    """The slope makes the first-order conditions hold at the solution. Needs two constraints."""
    traits = {name: kinds[rng.integers(len(kinds))] for name, kinds in TRAITS.items()} | fixed
    is_polyhedral = traits["rows"] == "differences"  # A bend could touch a parallel row.
    if is_polyhedral and traits["curvature"] == "linear":
        traits["curvature"] = "quadratic"
    twist, is_linear = traits["twist"], traits["curvature"] == "linear"
    units = lambda *shape: 10 ** rng.uniform(-traits["decades"], traits["decades"], shape)
    solution = rng.normal(size=size) * (rng.random(size) < 0.5 if twist == "at zero" else 1)
    rows, base = rng.normal(size=(count, size)), rng.normal(size=count)
    eps, is_impossible = float(np.finfo(dtype).eps), twist in _IMPOSSIBLE
    if traits["origin"] == "raw":
        solution = solution + eps ** -rng.uniform(0.25, 0.5)
    if is_polyhedral:
        rows = np.array([rng.permutation(np.r_[1.0, -1, np.zeros(size - 2)]) for _ in rows])

    active = np.arange(count) < rng.integers(1, min(count, size) + 1)
    sides = np.where(
        rng.permutation(size) < rng.integers(size - active.sum() + 1), rng.choice([-1, 1], size), 0
    )
    is_equality = active & (rng.random(count) < 0.4)
    is_equality[0] &= not (is_linear or is_impossible)
    bends = np.where(is_equality | is_polyhedral, 0, rng.choice([0, 0.3], count))
    bends[0] = 0.3 if is_linear else bends[0]  # Else the solution would not be unique.
    multipliers = (
        active * rng.uniform(0.3, 3, count) * np.where(is_equality, rng.choice([-1, 1], count), 1)
    )
    pressure = -sides * rng.uniform(0.3, 3, size)
    low = base - ~active * rng.uniform(0.1, 3, count)
    high = np.where(is_equality, base, np.inf)
    if twist == "weak":
        multipliers[1:], pressure = (
            multipliers[1:] * (rng.random(count - 1) < 0.5),
            pressure * (rng.random(size) < 0.5),
        )
    products = is_equality * rng.normal(size=count) * (traits["rows"] == "bilinear")
    if twist == "dependent" or is_impossible:
        products[[0, -1]] = 0
        for array in (rows, bends, base, low, high):
            array[-1] = array[0]
        multipliers[-1] = 0
    if is_impossible:
        terms = np.abs(rows[0]) @ (np.abs(solution) + 5) + abs(base[0])
        gap = 0.5 if twist == "infeasible" else eps * terms * 10 ** rng.uniform(2, 3)
        low[-1], high[-1], bends[0], bends[-1] = -np.inf, base[0] - gap, 0, 0

    far = np.inf if traits["open sides"] == "infinite" else 10 ** rng.uniform(2, 12)
    gaps = np.where(rng.random((2, size)) < 0.5, far, rng.uniform(0.2, 5, (2, size)))
    lower, upper = solution - gaps[0], solution + gaps[1]
    lower, upper = np.where(sides < 0, solution, lower), np.where(sides > 0, solution, upper)
    x0 = {
        "near": solution + rng.normal(size=size),
        "far": solution + rng.normal(size=size) * 10 ** rng.uniform(2, 6),
        "zeros": np.zeros(size),
        "tiny": rng.normal(size=size) * 10 ** rng.uniform(-8, 0, size),
        "solution": solution,
    }[traits["start"]]
    mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(
        -0.5, 0.5, (size, 1)
    )
    powers = np.array(TRAITS["curvature"][:3]) == traits["curvature"]
    unit, sizes, slope = units(size), units(count), multipliers @ rows + pressure
    offset = 1e3 * (twist == "offset")
    data = Data(
        unit, solution, mixing, slope, powers, offset, units(), rows, bends, products, base, sizes
    )
    return DrawnProblem(
        data, x0 * unit, lower * unit, upper * unit, low * sizes, high * sizes
    ), traits


def with_slacks(problem: DrawnProblem, rng: np.random.Generator) -> DrawnProblem:
    """Each lower limit becomes an equality with a squared slack, which may start at zero."""
    data, x0, lower, upper, low, high = problem
    reach = np.where(np.isinf(high), np.inf, 0)
    slacks = np.minimum(rng.choice([0, 1, rng.random()], len(low)), reach)
    data = data._replace(unit=np.r_[data.unit, np.ones(len(low))])
    vectors = np.r_[x0, slacks], np.r_[lower, -reach], np.r_[upper, reach]
    return DrawnProblem(data, *vectors, low, np.where(np.isinf(high), low, high))


def solve(problem: DrawnProblem, **options: Any) -> jaxbox.Result:
    data, x0, lower, upper, low, high = problem
    limited = jaxbox.Constraint(constraint, low, high)
    return jaxbox.minimize(
        fun, x0, lower, upper, args=(data,), constraints=limited, max_steps=5000, **options
    )


def _is_another_minimum(problem: DrawnProblem, x: np.ndarray, dtype: Any) -> bool:
    """Judged by SLSQP, in plain units and about the origin."""
    data, _, lower, upper, low, high = problem
    origin = np.r_[data.solution, np.zeros(len(x) - len(data.solution))]
    plain = data._replace(
        unit=1 + 0 * origin,
        solution=0 * data.solution,
        value_size=1.0,
        sizes=1 + 0 * low,
        offset=0.0,
    )
    moved = lambda vector: vector / data.unit - origin
    rounding = 50 * np.finfo(dtype).eps * np.abs(origin).max()
    limits = low / data.sizes, high / data.sizes
    centred = DrawnProblem(plain, None, moved(lower), moved(upper), *limits)
    functions = lambda x: tuple(map(np.asarray, _derivatives(x, plain)))
    with jax.enable_x64():
        return is_local_minimum(centred, functions, moved(x), TOLERANCES[dtype.name] + rounding)


def outcome_of(problem: DrawnProblem, traits: dict[str, Any], result: jaxbox.Result) -> str:
    is_denied, data, dtype = result.status == jaxbox.Status.INFEASIBLE, problem.data, result.x.dtype
    if traits["twist"] in _IMPOSSIBLE:
        return WRONG if result.success else RIGHT if is_denied else FAILED
    x = np.asarray(result.x, float)
    error = np.abs((x / data.unit)[: len(data.solution)] - data.solution).max()
    rounding = 50 * np.finfo(dtype).eps * np.abs(data.solution).max()
    is_near = error < (1e-6 if dtype == np.float64 else 3e-3) + rounding
    if not result.success:
        return DENIED if is_denied else DOUBTED if is_near else FAILED
    if not (is_near or (data.products.any() and _is_another_minimum(problem, x, dtype))):
        return WRONG
    return DOUBTED if result.undetermined.any() else RIGHT


def drawn(
    size: int, count: int, dtype: Any, seed: int, slacks: bool = False, **fixed: Any
) -> tuple[DrawnProblem, dict[str, Any]]:
    rng = np.random.default_rng([size, seed])
    problem, traits = draw(rng, size, count, dtype, **fixed)
    return with_slacks(problem, rng) if slacks else problem, traits


def outcomes(
    solver: Any, size: int, count: int, dtype: Any, seeds: range, **options: Any
) -> dict[str, list[Any]]:
    """For each outcome, the seeds, gradients and traits of the runs that had it."""
    found = collections.defaultdict(list)
    for seed in seeds:
        problem, traits = drawn(size, count, dtype, seed, **options)
        result = solver(jax.tree.map(functools.partial(np.asarray, dtype=dtype), problem))
        found[outcome_of(problem, traits, result)].append((seed, int(result.num_grads), traits))
    return found


_SHAPES = (3, 2, 500), (10, 6, 500), (6, 60, 150), (40, 10, 100), (150, 3, 30), (60, 40, 50)
_FIRST_SEED = 60_000


def main() -> None:
    rows, solver = [], jax.jit(solve)
    for size, count, runs, slacks in (*((*shape, False) for shape in _SHAPES), (6, 4, 300, True)):
        for dtype in ("float64", "float32"):
            seeds = range(_FIRST_SEED, _FIRST_SEED + runs)
            found = outcomes(solver, size, count, dtype, seeds, slacks=slacks)
            gradients = np.median([run[1] for runs in found.values() for run in runs])
            counts = (len(found[kind]) for kind in OUTCOMES)
            rows.append([f"{size}{' and slacks' * slacks}", count, dtype, *counts, gradients])
    print_table(["variables", "constraints", "dtype", *OUTCOMES, "median gradients"], rows)
