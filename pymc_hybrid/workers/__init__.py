"""Evaluation of a density in chunks: here, on this machine's cores, or on the user's executor."""

from pymc_hybrid.workers.evaluator import spread

__all__ = ["spread"]
