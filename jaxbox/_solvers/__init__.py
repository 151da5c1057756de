"""The calls that users make: each checks its input and starts the driver."""
