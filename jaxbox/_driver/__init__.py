"""The loop that runs a method until it ends."""
