"""Bounds, and the geometry of the box that they make."""
