"""How `minimize` ends: by a Newton step on a Hessian from differences of gradients."""
