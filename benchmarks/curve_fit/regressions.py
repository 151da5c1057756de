"""NIST's 27 regressions with no start and no bounds, by five keys."""

import collections

import jax
import numpy as np

from benchmarks.common import print_table
from benchmarks.curve_fit.judging import Judge
from benchmarks.problems import nist


def main() -> None:
    runs = collections.defaultdict(list)
    for name in nist.NAMES:
        regression = nist.load(name)
        x, y, best = regression.predictors, regression.response, regression.certified
        judge = Judge(regression.model, len(best))
        runs["SciPy from ones"].append(judge.is_as_good(x, y, judge.by_scipy(x, y), best))
        for dtype in (np.float64, np.float32):
            ends = [judge.by_jaxbox(x, y, dtype, seed) for seed in range(5)]
            right = [judge.is_as_good(x, y, end, best, dtype) for end in ends]
            runs[f"jaxbox, {dtype.__name__}"] += right
            if not all(right):
                print(f"{name}, {dtype.__name__}: {sum(right)} of 5")
        jax.clear_caches()
    print_table(["", "right", "of"], [[name, sum(r), len(r)] for name, r in runs.items()])
