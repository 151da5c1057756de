"""What a solve tells its user, while it runs and at its end."""
