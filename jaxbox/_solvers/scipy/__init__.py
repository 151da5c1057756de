"""`quasi_newton` for NumPy functions, behind SciPy's interface."""
