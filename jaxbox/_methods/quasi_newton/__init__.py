"""The default method, and its helpers."""
