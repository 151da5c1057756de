"""The installed SciPy's own tests of `curve_fit`, with jaxbox's in its place."""

import collections
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbox
from benchmarks.common import print_table


class EitherNumpy:
    """NumPy, but `jax.numpy` for traced arguments, which puts the tests' models in JAX."""

    def __getattr__(self, name: str) -> Any:
        plain = getattr(np, name)
        if isinstance(plain, type) or not (callable(plain) and hasattr(jnp, name)):
            return plain

        def call(*args: Any, **options: Any) -> Any:
            is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(args))
            return (getattr(jnp, name) if is_traced else plain)(*args, **options)

        return call


class Swap:
    """A pytest plugin."""

    def __init__(self) -> None:
        self.outcomes: collections.Counter[str] = collections.Counter()
        self.failures: dict[str, str] = {}

    def pytest_runtest_setup(self, item: Any) -> None:
        vars(item.module).update(np=EitherNumpy(), curve_fit=self.curve_fit)

    @staticmethod
    def curve_fit(f: Any, *args: Any, **options: Any) -> Any:
        return jaxbox.curve_fit(f, *args, **options)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call":
            self.outcomes[report.outcome] += 1
            if report.failed:
                name = report.nodeid.rpartition("::")[2].partition("[")[0]
                self.failures[name] = " ".join(report.longrepr.reprcrash.message.split())[:170]


def main() -> None:
    swap, path = Swap(), Path(scipy.optimize.__file__).parent / "tests" / "test_minpack.py"
    with tempfile.TemporaryDirectory() as root:
        settings = ["-c", "/dev/null", "--rootdir", root, "--noconftest", "-p", "no:cacheprovider"]
        quiet = ["-qq", "--tb=no", "--no-summary", "-W", "ignore::pytest.PytestUnknownMarkWarning"]
        pytest.main([*settings, *quiet, f"{path}::TestCurveFit"], [swap])
    print_table(["tests", "count"], swap.outcomes.items())
    print_table(["failure", "why"], swap.failures.items())
