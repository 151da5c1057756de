"""`curve_fit` beside SciPy's."""
