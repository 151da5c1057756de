"""Weights, curvature and steps, from which the trust-region methods are put together."""
