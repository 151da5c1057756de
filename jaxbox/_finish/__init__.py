"""Newton's method after the descent, and the local model that says what the point is."""
