"""`quasi_newton` beside L-BFGS-B, one section a module."""
