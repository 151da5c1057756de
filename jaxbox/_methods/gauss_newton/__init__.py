"""The method of `least_squares`, and its helpers."""
