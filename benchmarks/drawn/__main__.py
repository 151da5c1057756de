"""Counts the outcomes of drawn problems, beside L-BFGS-B's."""

import argparse
import collections
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from benchmarks.common import geometric_mean, print_setting, print_table
from benchmarks.drawn import judge, problems, solvers, wells

SIZES, DTYPES = (2, 5, 13, 40, 100, 300, 2000), (np.float32, np.float64)
# Large problems take far longer, and so are fewer. The slow methods get only the two smallest.
SHARES = dict(zip(SIZES, (1, 1, 1, 0.5, 0.15, 0.1, 0.02), strict=True))
PEER = "L-BFGS-B"


class Record(NamedTuple):
    solver: str
    size: int
    dtype: str
    units: str
    outcome: str
    gradients: int


def _solver(name: str) -> solvers.Solver:
    return solvers.by_scipy if name == PEER else solvers.by_jaxbox(name)


def _records(name: str, seed: int, count: int, most: int, verbose: bool) -> list[Record]:
    solve, records = _solver(name), []
    sizes = SIZES[:2] if name in solvers.SLOW else [size for size in SIZES if size <= most]
    for size, dtype in itertools.product(sizes, DTYPES):
        for number in range(round(count * SHARES[size])):
            rng = np.random.default_rng([seed, size, np.dtype(dtype).itemsize, number])
            problem = problems.draw(rng, size, dtype, **solvers.traits_for(name, rng))
            end = solve(problem)
            outcome, units = judge.outcome_of(problem, end), problem.traits["units"]
            records.append(Record(name, size, dtype.__name__, units, outcome, end.gradients))
            is_grave = outcome in (judge.SILENT, judge.OUTSIDE) and name != PEER
            if is_grave or (verbose and outcome not in judge.TRUTHFUL):
                print(f"{name}, {size}, {dtype.__name__}, {number}: {outcome}. {problem.traits}")
    jax.clear_caches()
    return records


def _row(title: str, records: list[Record]) -> list[Any]:
    counts = collections.Counter(record.outcome for record in records)
    share = sum(counts[outcome] for outcome in judge.TRUTHFUL) / len(records)
    gradients = geometric_mean(record.gradients for record in records)
    return [
        title,
        len(records),
        *map(counts.__getitem__, judge.OUTCOMES),
        f"{share:.1%}",
        gradients,
    ]


def show_outcomes(names: list[str], seed: int, count: int, most: int, verbose: bool) -> None:
    groups = {name: _records(name, seed, count, most, verbose) for name in names}
    ours = [record for name in solvers.DEFAULT for record in groups.get(name, [])]
    splits = {"dtype": "{}", "units": "{} units", "size": "{} variables"}
    parts = collections.defaultdict(list, {"no options": ours} if ours else {})
    for (field, title), record in itertools.product(splits.items(), ours):
        parts[title.format(getattr(record, field))].append(record)
    header = ["", "runs", *judge.OUTCOMES, "first three", "gradients"]
    print_table(header, itertools.starmap(_row, (groups | parts).items()))


def show_wells(names: list[str], seed: int, count: int) -> None:
    def staying(solve: solvers.Solver, units: str) -> int:
        cases = itertools.product(SIZES[:2], DTYPES, range(count))
        rng = np.random.default_rng(seed)
        drawn = (wells.draw(rng, size, dtype, units) for size, dtype, _ in cases)
        return sum(wells.stays(problem, solve(problem).x) for problem in drawn)

    chosen = {name: _solver(name) for name in names if name not in solvers.SLOW}
    rows = ([name, staying(s, "plain"), staying(s, "random")] for name, s in chosen.items())
    print_table([f"end in the start's well, of {4 * count}", "plain units", "random units"], rows)


if __name__ == "__main__":
    every = [*solvers.DEFAULT, *solvers.SLOW, PEER]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=150, help="for a solver, small size and dtype")
    parser.add_argument("--only", nargs="+", choices=every, default=every)
    parser.add_argument("--most", type=int, default=SIZES[-1], help="variables in a problem")
    parser.add_argument("--verbose", action="store_true", help="list every run that is not right")
    options = parser.parse_args()
    threadpoolctl.threadpool_limits(1, "blas")  # SciPy is slower on several.
    print_setting()
    show_outcomes(options.only, options.seed, options.count, options.most, options.verbose)
    show_wells(options.only, options.seed, options.count)
