"""Hock and Schittkowski's problems, in their own units, in random units and in float32."""

import collections
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxbox
from benchmarks.common import best_times, compile_timed, geometric_mean, print_table
from benchmarks.constrained import peers
from benchmarks.constrained.judging import Units, is_minimum, units_for
from benchmarks.problems import hock_schittkowski
from benchmarks.problems.hock_schittkowski import ConstrainedProblem

OWN, RANDOM, SINGLE = "own units", "random units", "float32"
_SEEDS = {"float64": {0: OWN, 1: RANDOM, 2: RANDOM, 3: RANDOM}, "float32": {0: SINGLE}}


class Record(NamedTuple):
    name: str
    is_right: bool
    success: bool
    evaluations: int
    seconds: float


def vectors_in(problem: ConstrainedProblem, units: Units) -> list[np.ndarray]:
    of_x = np.clip(problem.x0, problem.lower, problem.upper), problem.lower, problem.upper
    return [*(vector * units.x for vector in of_x), problem.low * units.c, problem.high * units.c]


def _records(
    name: str, dtype: str, compile_times: list[float] | None
) -> Iterator[tuple[Any, Record]]:
    """Without `compile_times` the solves run on NumPy, and are not timed."""
    problem = hock_schittkowski.load(name)
    fun = lambda x, units: units.f * problem.fun(x / units.x)
    constraint = lambda x, units: units.c * problem.constraint(x / units.x)

    def solve(units: Units, x0: Any, lower: Any, upper: Any, *limits: Any) -> peers.Outcome:
        limited = jaxbox.Constraint(constraint, *limits)
        options = {"args": (units,), "constraints": limited, "jit": compile_times is not None}
        result = jaxbox.minimize(fun, x0, lower, upper, **options)
        return peers.Outcome(result.x, result.success, result.num_grads)

    def inputs(units: Units) -> Any:
        cast = functools.partial(np.asarray, dtype=dtype)
        return jax.device_put(jax.tree.map(cast, (units, *vectors_in(problem, units))))

    ours, derivatives = solve, peers.with_derivatives(fun, constraint)
    if compile_times is not None:
        ours, seconds = compile_timed(solve, *inputs(units_for(problem, 0)))
        compile_times.append(seconds)

    def by_peer(peer: Any, units: Units, vectors: list[np.ndarray]) -> peers.Outcome:
        return peer(peers.Functions(lambda x: derivatives(x, units), dtype), *vectors)

    for seed, setting in _SEEDS[dtype].items():
        units = units_for(problem, seed)
        given, vectors = inputs(units), vectors_in(problem, units)
        calls = {"jaxbox": functools.partial(ours, *given)} | {
            label: functools.partial(by_peer, peer, given[0], vectors)
            for label, peer in peers.PEERS.items()
        }
        times = best_times(list(calls.values()), 3 if setting == OWN and compile_times else 0)
        for (label, call), seconds in zip(calls.items(), times, strict=True):
            x, success, evaluations = call()
            is_right = is_minimum(problem, np.asarray(x) / units.x, dtype)
            yield (setting, label), Record(name, is_right, bool(success), int(evaluations), seconds)


def _row(records: list[Record], slsqp: list[Record], names: list[str]) -> list[Any]:
    pairs = [pair for pair in zip(records, slsqp, strict=True) if pair[0].name in names]
    solved = [(a, b) for a, b in pairs if a.is_right and a.success and b.is_right and b.success]
    return [
        len(pairs),
        sum(a.success and a.is_right for a, _ in pairs),
        sum(a.success and not a.is_right for a, _ in pairs),
        geometric_mean(a.evaluations / b.evaluations for a, b in solved),
        geometric_mean(a.seconds / b.seconds for a, b in solved),
    ]


def counts() -> None:
    """The same on NumPy, with no times, which is far sooner done."""
    main(is_timed=False)


def main(is_timed: bool = True) -> None:
    records, compile_times = collections.defaultdict(list), list[float]() if is_timed else None
    for name in hock_schittkowski.NAMES:
        for dtype in _SEEDS:
            for label, record in _records(name, dtype, compile_times):
                records[label].append(record)
                if label[1] == "jaxbox" and not (record.is_right and record.success):
                    print(label[0], record, flush=True)
        jax.clear_caches()  # Else the compiled code of all the problems runs out of memory maps.
    halves = {"tuned": hock_schittkowski.TUNED, "unseen": hock_schittkowski.UNSEEN}
    print_table(
        ["setting", "solver", "half", "runs", "right", "wrong successes", "evaluations", "time"],
        (
            [setting, label, half, *_row(found, records[setting, "SLSQP"], names)]
            for (setting, label), found in records.items()
            for half, names in (halves | {"both": hock_schittkowski.NAMES}).items()
        ),
    )
    print("\nEvaluations and time are over SLSQP's, where both are right and say so.")
    if compile_times:
        print(f"A compile takes {np.median(compile_times):.1f} s (median).")
