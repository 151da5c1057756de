"""`quasi_newton` beside SciPy's and JAXopt's L-BFGS-B, all stopped by the same test."""

from benchmarks.common import run_sections
from benchmarks.headline import active, large, minibatch, noise, oscillation, speed, tuning

run_sections(__doc__, speed, noise, tuning, active, oscillation, minibatch, large)
