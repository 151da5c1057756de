"""Starts inside one of several wells, where the function is convex all the way to its minimum."""

from typing import Any

import numpy as np

from benchmarks.drawn import problems
from benchmarks.drawn.judge import plain
from benchmarks.drawn.problems import Drawn


def draw(rng: np.random.Generator, size: int, dtype: Any, units: str) -> Drawn:
    family = str(rng.choice(["waves", "double well"]))
    traits = {"family": family, "shape": "regular", "start": "near", "box": "none", "units": units}
    problem = problems.draw(rng, size, dtype, **traits)
    if family == "waves":
        z = 2 * np.pi * rng.integers(-3, 4, size) + rng.uniform(-1.5, 1.5, size)
    else:
        z = rng.choice([-1, 1], size) * rng.uniform(0.6, 1.6, size) - 1
    data = problem.data
    start = z @ data.rotation + data.centre
    below, above = rng.uniform(5, 30, (2, size)) * rng.choice([1, np.inf])
    vectors = (np.asarray(v * data.units, dtype) for v in (start, start - below, start + above))
    return Drawn(problem.traits, data, *vectors)


def stays(problem: Drawn, x: np.ndarray) -> bool:
    """Whether `x` is in the well of the start."""
    z = plain(np.stack([problem.x0, x]), problem.data) @ problem.data.rotation.T
    wells = np.round(z / (2 * np.pi)) if problem.traits["family"] == "waves" else z > -1
    return bool(np.all(wells[0] == wells[1]))
