"""Plots in matplotlib, which is imported only when one is drawn."""

from pymc_hybrid.result.plots.estimates import plot_compare, plot_evidence
from pymc_hybrid.result.plots.partition import plot_partition
from pymc_hybrid.result.plots.sensitivity import plot_sensitivity

__all__ = ["plot_compare", "plot_evidence", "plot_partition", "plot_sensitivity"]
