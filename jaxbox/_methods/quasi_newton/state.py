"""What `quasi_newton` carries from one update to the next."""

from typing import NamedTuple

import jax
import optax

from jaxbox._core import trees
from jaxbox._core.packing import Packed
from jaxbox._core.types import Tree
from jaxbox._methods.protocol import Verdict
from jaxbox._methods.quasi_newton.fallback import Fallback
from jaxbox._methods.quasi_newton.inverse_hessian import InverseHessian
from jaxbox._methods.quasi_newton.scaling import Scaling
from jaxbox._methods.quasi_newton.sizes import Sizes
from jaxbox._methods.quasi_newton.watchdog import Watchdog


class QuasiNewtonState(NamedTuple):
    verdict: Verdict
    accepted_params: Tree
    """A tree between updates, and packed during one."""
    accepted_grads: Packed
    radius: jax.Array
    length: jax.Array
    """The ∞-norm of the last proposed step."""
    overshoot: jax.Array
    """The last trial's slope ratio if it was rejected, else 0."""
    gain: jax.Array
    """The factor on the diagonal scaling, in units of an inverse curvature."""
    scaling: Scaling
    inverse: InverseHessian
    watchdog: Watchdog
    fallback: Fallback
    sizes: Sizes
    """They give the units of every field but the two accepted ones."""

    @property
    def initial(self) -> Packed:
        """The diagonal from which H starts."""
        return optax.tree.scale(self.gain, trees.cast(self.scaling.diagonal, self.gain.dtype))
