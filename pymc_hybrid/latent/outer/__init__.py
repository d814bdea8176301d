"""The integral over the hyperparameters."""
