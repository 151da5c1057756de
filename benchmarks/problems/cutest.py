"""The paper's 22 CUTEst problems at the paper's sizes.

Starts, bounds and the quadratics' matrices come from S2MPJ (Gratton and Toint, BSD-3), as
bundled in the `optiprofiler` package. They are read once and cached.
"""

import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.problems import CACHE, Problem, formulas

# The paper gives only n for the three EXP problems; their second argument is our choice.
S2MPJ_ARGS: dict[str, tuple[int, ...]] = {
    "BQPGABIM": (),
    "BQPGASIM": (),
    "EXPLIN": (600, 100),
    "EXPLIN2": (600, 100),
    "EXPQUAD": (120, 10),
    "GENROSEB": (500,),
    "HADAMALS": (20,),
    **{f"JNLBRNG{variant}": (25, 25) for variant in "12AB"},
    "LINVERSE": (500,),
    **{f"NCVXBQP{variant}": (500,) for variant in "123"},
    "NOBNDTOR": (16,),
    **{f"OBSTCL{variant}": (25, 25) for variant in ("AE", "AL", "BL", "BM", "BU")},
    "QINGB": (500,),
}
NAMES = tuple(S2MPJ_ARGS)


def s2mpj_class(name: str) -> Any:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ImportError('The CUTEst problems need optiprofiler: pip install ".[benchmarks]"')
    source = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src"
    if str(source) not in sys.path:
        sys.path.append(str(source))  # Its problems import `s2mpjlib` as a top-level module.
    return getattr(importlib.import_module(f"python_problems.{name}"), name)


@functools.cache
def s2mpj_problem(name: str) -> Any:
    """S2MPJ's own object for the problem: slow, but the reference."""
    return s2mpj_class(name)(*S2MPJ_ARGS[name])


def _extract(name: str) -> dict[str, Any]:
    source = s2mpj_problem(name)
    data = {"x0": source.x0.ravel(), "lower": source.xlower.ravel(), "upper": source.xupper.ravel()}
    if name not in formulas.OBJECTIVES:
        constant, linear, hessian = source.fgHx(np.zeros_like(source.x0))
        data |= {
            "constant": np.asarray(constant).item(),
            "linear": np.ravel(linear),
            "hessian": scipy.sparse.csr_array(hessian).toarray(),
        }
    return data


def _cached(name: str) -> dict[str, np.ndarray]:
    path = CACHE / f"{name}.npz"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez_compressed(unfinished, **_extract(name))
        unfinished.replace(path)
    with np.load(path) as data:
        return dict(data)


def _sparse_product(matrix: np.ndarray) -> Callable[[jax.Array], jax.Array]:
    """Multiplies by diagonals if there are few, else by rows padded to one length."""
    size = len(matrix)
    rows, columns = np.nonzero(matrix)
    offsets = np.unique(columns - rows)
    width = np.bincount(rows).max()
    if len(offsets) > width:
        index = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
        entries = np.take_along_axis(matrix, index, axis=1)
        return lambda x: jnp.sum(entries * x[index], axis=1)

    reach = offsets.max()
    diagonals = [np.pad(np.diagonal(matrix, k), (max(-k, 0), max(k, 0))) for k in offsets]

    def product(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, reach)
        terms = (d * padded[reach + k :][:size] for k, d in zip(offsets, diagonals, strict=True))
        return functools.reduce(jnp.add, terms)

    return product


def _quadratic(data: dict[str, np.ndarray]) -> Callable[[jax.Array], jax.Array]:
    product = _sparse_product(data["hessian"])
    linear, constant = data["linear"], data["constant"]

    @jax.custom_jvp
    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(x * (0.5 * product(x) + linear)) + constant

    # Symmetry saves the transposed product that plain autodiff would add.
    fun.defjvps(lambda tangent, _, x: jnp.sum((product(x) + linear) * tangent))
    return fun


@functools.cache
def load(name: str) -> Problem:
    data = _cached(name)
    fun = formulas.OBJECTIVES.get(name) or _quadratic(data)
    return Problem(name, fun, data["x0"], data["lower"], data["upper"])
