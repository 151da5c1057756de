"""Two peaks on a slope, which have 8 parameters: seconds, and memory beyond the data."""

import time
from typing import Any

import jax
import numpy as np

import jaxbox
from benchmarks.common import best_times, compile_timed, print_table
from benchmarks.problems.everyday import MODELS

MODEL, _, TRUTH, _ = MODELS["two peaks on a slope"]


def data_of(count: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(0, 10, count)
    return x, np.asarray(MODEL(x, *TRUTH)) + 0.05 * np.random.default_rng(0).standard_normal(count)


def first_call(count: int, p0: Any) -> float:
    """A new `count` shares no compile with the last."""
    data, start = data_of(count), time.perf_counter()
    assert jaxbox.curve_fit(MODEL, *data, p0).success
    return time.perf_counter() - start


def main() -> None:
    starts = {"with p0": TRUTH, "with a search": None}
    first_call(297, TRUTH)  # Loads LAPACK.
    firsts = [first_call(count, p0) for count, p0 in zip((298, 300), starts.values(), strict=True)]
    data = data_of(300)
    later = best_times([lambda p=p: jaxbox.curve_fit(MODEL, *data, p) for p in starts.values()], 5)
    print_table(["300 points", *starts], [["first call", *firsts], ["later calls", *later]])

    rows = []
    for count in (10**5, 10**6):
        data = data_of(count)
        call, _ = compile_timed(lambda x, y: jaxbox.curve_fit(MODEL, x, y).x, *data)
        (seconds,) = best_times([lambda c=call, d=data: c(*d)], 2)
        peaks = np.sort(np.asarray(call(*data))[[1, 4]])
        np.testing.assert_allclose(peaks, [TRUTH[1], TRUTH[4]], rtol=0.01)
        rows.append([count, seconds, call.memory_analysis().temp_size_in_bytes / 1e6])
    print_table(["points, with a search", "seconds", "MB"], rows)
    jax.clear_caches()
