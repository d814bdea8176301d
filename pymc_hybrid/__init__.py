"""The marginal likelihood of a PyMC model, from the posterior you already sampled."""

from pymc_hybrid.analysis.comparison import bayes_factor, compare
from pymc_hybrid.analysis.inclusion import inclusion
from pymc_hybrid.analysis.resampling import resample
from pymc_hybrid.analysis.restriction import restrict
from pymc_hybrid.analysis.sensitivity import prior_sensitivity
from pymc_hybrid.analysis.sequence import sequential
from pymc_hybrid.api import compute_log_evidence, estimate_log_evidence, register
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.old_pickles import register_aliases as _register_aliases
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.result.plots.estimates import plot_compare, plot_evidence, plot_inclusion
from pymc_hybrid.result.plots.partition import plot_partition
from pymc_hybrid.result.plots.sensitivity import plot_sensitivity, plot_sequential

__all__ = [
    "Evidence",
    "EvidenceError",
    "EvidenceWarning",
    "Finding",
    "bayes_factor",
    "compare",
    "compute_log_evidence",
    "estimate_log_evidence",
    "inclusion",
    "plot_compare",
    "plot_evidence",
    "plot_inclusion",
    "plot_partition",
    "plot_sensitivity",
    "plot_sequential",
    "prior_sensitivity",
    "register",
    "resample",
    "restrict",
    "sequential",
]

_register_aliases()
