"""Packing, tree arithmetic, checks, tracing and the compile cache. Nothing here knows of bounds."""
