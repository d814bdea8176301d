"""Latent Gaussian fields."""
