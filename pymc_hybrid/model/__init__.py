"""All that knows PyMC, PyTensor or Bambi."""

from pymc_hybrid.model.build import build_problem

__all__ = ["build_problem"]
