"""Checkpoints written by a release must load in every later one."""

from pathlib import Path

import jax
import numpy as np

import jaxbox
from tests.helpers import METHODS, rosenbrock


def layouts():
    for name in ("quasi_newton", "limited_memory", "astr1b", "astr1b_krylov", "trinf"):
        solve = lambda x, method=METHODS[name]: jaxbox.minimize(
            rosenbrock, x, 0, 1, method=method, history=4
        )
        state = jax.eval_shape(solve, np.zeros(5, np.float32)).state
        for path, leaf in jax.tree.leaves_with_path(state):
            where = jax.tree_util.keystr(path)
            if name == "quasi_newton" or where.startswith(".method"):
                yield f"{name}{where} {leaf.dtype}{list(leaf.shape)}"


def test_state_layouts_are_the_released_ones():
    assert list(layouts()) == (Path(__file__).parent / "state_layouts.txt").read_text().splitlines()
