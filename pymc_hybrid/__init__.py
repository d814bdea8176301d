"""The marginal likelihood of a PyMC model, from the posterior you already sampled."""

from pymc_hybrid.errors import EvidenceError, EvidenceWarning

__all__ = ["EvidenceError", "EvidenceWarning"]
