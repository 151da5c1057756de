"""Constraints for any Optax optimiser, on minibatches."""
