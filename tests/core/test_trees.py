import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbox._core import trees


@pytest.mark.parametrize("size", [0, 5, 40, 9001])
def test_every_way_to_reduce_agrees_with_numpy_and_keeps_nan(size):
    @jax.jit
    def totals(v):
        mixed = lambda count: trees.totals([v] * 3, [abs(v), v * v][:count], dtype=v.dtype)[2:]
        return [*mixed(1), *mixed(2), trees.max_abs(v)]

    for last in (0.5, -9, np.inf, np.nan):
        v = np.random.default_rng(size).standard_normal(size, np.float32)
        v[-1:] = last
        total, largest = v.sum(), np.abs(v).max(initial=0)
        assert_allclose(totals(v), [total, largest, total, largest, largest**2, largest], rtol=1e-4)
