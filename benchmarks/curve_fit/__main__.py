"""Fits: how often they are right, what they cost, and whether their error bars hold."""

from benchmarks.common import run_sections
from benchmarks.curve_fit import (
    cost,
    coverage,
    ends,
    everyday,
    kinks,
    minuit,
    poor,
    regressions,
    scipy_suite,
    tied,
)

run_sections(
    __doc__, regressions, everyday, cost, poor, ends, kinks, coverage, minuit, tied, scipy_suite
)
