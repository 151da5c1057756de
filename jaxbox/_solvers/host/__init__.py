"""`jit=False`: the same loop on NumPy, with only the user's functions compiled."""
