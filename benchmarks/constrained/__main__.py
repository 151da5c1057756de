"""General constraints, beside SLSQP, and beside Ipopt if `cyipopt` is installed."""

from benchmarks.common import run_sections
from benchmarks.constrained import drawn, equalities, large, standard

run_sections(__doc__, standard, large, equalities, drawn, counts=standard.counts)
