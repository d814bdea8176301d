"""Plots in matplotlib, which is imported only when one is drawn."""

from pymc_hybrid.result.plots.estimates import plot_compare, plot_evidence
from pymc_hybrid.result.plots.partition import plot_partition

__all__ = ["plot_compare", "plot_evidence", "plot_partition"]
