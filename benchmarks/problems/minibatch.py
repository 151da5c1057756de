"""Non-negative least squares whose gradients come from minibatches."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize


@dataclasses.dataclass(frozen=True, eq=False)
class LeastSquares:
    matrix: np.ndarray
    targets: np.ndarray
    batch_size: int

    def error(self, x: jax.Array) -> float:
        """f − f*, with f* from SciPy's exact solver."""
        least = scipy.optimize.nnls(self.matrix, self.targets)[1]
        residual = self.matrix @ np.asarray(x, float) - self.targets
        return float((residual @ residual - least**2) / (2 * len(residual)))

    def batch_loss(self, x: jax.Array, key: jax.Array) -> jax.Array:
        rows = jax.random.randint(key, (self.batch_size,), 0, len(self.targets))
        matrix, targets = (jnp.asarray(a, x.dtype)[rows] for a in (self.matrix, self.targets))
        return jnp.mean((matrix @ x - targets) ** 2) / 2


def least_squares(noise: float, scale: float = 1.0, signed: bool = False) -> LeastSquares:
    """4096 × 100 with batches of 32. Half of the true weights are 0, or negative if `signed`."""
    rng = np.random.default_rng(0)
    matrix, truth = rng.standard_normal((4096, 100)), rng.standard_normal(100)
    targets = matrix @ (truth if signed else np.maximum(truth, 0)) + noise * rng.standard_normal(
        4096
    )
    return LeastSquares(matrix, scale * targets, 32)
