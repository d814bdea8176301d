"""Integrate a model's latent variables for each value of its hyperparameters, and then those."""

from pymc_hybrid.latent.estimator import with_latents

__all__ = ["with_latents"]
