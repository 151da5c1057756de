"""The 44 bounded CUTEst problems of `sif2jax` on which the defaults were tuned."""

import functools

import numpy as np

from benchmarks.problems import Problem

NAMES = (
    "AIRCRFTB", "BIGGS3", "BOX2", "BRANIN", "DEVGLA1B", "DGOSPEC",
    "DIAGIQE", "DIAGNQB", "DIAGNQT", "DIAGPQE", "EGGCRATEB", "EXP2B",
    "HART6", "HATFLDB", "HS1", "HS2", "HS3", "HS3MOD",
    "HS45", "JUDGEB", "LEVYMONT", "LEVYMONT5", "LEVYMONT7", "LEVYMONT9",
    "PALMER1", "PALMER2", "PALMER2B", "PALMER3", "PALMER3B", "PALMER4",
    "PALMER4E", "PALMER6A", "PALMER7E", "PALMER8E", "PFIT2LS", "PFIT4LS",
    "QUDLIN", "S368", "TORSION2", "TORSION4", "TORSION6", "TORSIONB",
    "TORSIOND", "TORSIONF",
)  # fmt: skip


@functools.cache
def load(name: str) -> Problem:
    import sif2jax  # Takes a minute and turns float64 on.

    source = next(p for p in sif2jax.bounded_minimisation_problems if p.name == name)
    x0, lower, upper = (np.asarray(a, float) for a in (source.y0, *source.bounds))
    return Problem(name, lambda x: source.objective(x, source.args), x0, lower, upper)
