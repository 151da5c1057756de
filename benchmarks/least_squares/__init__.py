"""`least_squares` and `covariance`, beside SciPy, Optimistix and statsmodels."""
