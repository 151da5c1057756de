"""`curve_fit`: its arguments, the search for a start, and what a `Fit` can tell."""
