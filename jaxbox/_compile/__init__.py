"""Tracing a user's function, and the cache of compiled solvers."""
