"""Reading from a model's graph which variables are latent, and which terms each element enters."""

from pymc_hybrid.model.structure.reader import structure_reader

__all__ = ["structure_reader"]
