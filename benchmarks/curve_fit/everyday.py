"""30 everyday models with no start and no bounds, five times each in random units."""

import collections

import jax
import numpy as np

from benchmarks.common import print_table
from benchmarks.curve_fit.judging import Judge
from benchmarks.problems.everyday import MODELS, simulated


def main() -> None:
    runs, rng = collections.defaultdict(list), np.random.default_rng(19)
    for name, model in MODELS.items():
        judge = Judge(model.function, len(model.typical))
        for x, y, truth in (simulated(name, rng) for _ in range(5)):
            ends = {
                "SciPy from ones": judge.by_scipy(x, y),
                "jaxbox": judge.by_jaxbox(x, y, np.float64),
            }
            for solver, end in ends.items():
                runs[solver].append(judge.is_as_good(x, y, end, judge.by_scipy(x, y, truth)))
            if not runs["jaxbox"][-1]:
                print(f"jaxbox misses {name}")
        jax.clear_caches()
    print_table(["", "right", "of"], [[name, sum(r), len(r)] for name, r in runs.items()])
