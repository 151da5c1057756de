"""Fits with no start: how often they are right, what they cost, and their intervals."""

from benchmarks.common import run_sections
from benchmarks.curve_fit import cost, coverage, everyday, regressions, scipy_suite

run_sections(__doc__, regressions, everyday, cost, coverage, scipy_suite)
