"""Benchmarks of jaxbox. Run each as `python -m benchmarks.NAME` from the clone."""
