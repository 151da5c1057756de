"""The first solve of a process, with and without JAX's persistent compilation cache."""

import subprocess
import sys
import tempfile

from benchmarks.common import print_setting, print_table

PROGRAM = """
import sys, time
import jax, jax.numpy as jnp, jaxbox

if sys.argv[1:]:
    jax.config.update("jax_compilation_cache_dir", sys.argv[1])
rosenbrock = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
x0 = jnp.zeros(10)
start = time.perf_counter()
assert jaxbox.minimize(rosenbrock, x0, -2, 0.8, jit=True).success
print(time.perf_counter() - start)
"""


def seconds(*folder: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", PROGRAM, *folder]))


if __name__ == "__main__":
    print_setting()
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            ["no cache", min(seconds() for _ in range(3))],
            ["filling it", seconds(folder)],
            ["a later process", min(seconds(folder) for _ in range(3))],
        ]
    print_table(["", "seconds to the first result"], rows)
