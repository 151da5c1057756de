"""`quasi_newton` beside SciPy's and JAXopt's L-BFGS-B, all stopped by the same test."""

import argparse

import jax

from benchmarks.common import print_setting
from benchmarks.headline import large, minibatch, noise, oscillation, speed, tuning

SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (speed, noise, tuning, oscillation, minibatch, large)
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
sections = parser.parse_args().only
jax.config.update("jax_enable_x64", True)
print_setting()
for name in sections:
    print(f"\n## {SECTIONS[name].__doc__}")
    SECTIONS[name].main()
