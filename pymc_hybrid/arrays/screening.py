"""Checks of plain arrays against their density, made around the main method's run."""

import math
from dataclasses import replace

import numpy as np

from pymc_hybrid.arrays.ignored import check_ignored_columns
from pymc_hybrid.arrays.probe import Probe
from pymc_hybrid.arrays.surfaces import refuse_surfaces
from pymc_hybrid.arrays.undefined import report_undefined
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.estimate import Estimate, Estimator
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target

# The most of a cap on evaluations that goes on the columns. They usually take d + 4.
BUDGET_SHARE = 0.2


def screened(estimator: Estimator, evaluator: Evaluator) -> Estimator:
    """Refuse columns that are not free parameters beforehand, and report NaN afterwards."""

    def run(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
        cap = settings.max_evaluations or math.inf
        probe = Probe(target, BUDGET_SHARE * cap)
        findings = check_ignored_columns(probe)
        refuse_surfaces(probe)
        estimate = estimator(target, settings, rng)
        findings += report_undefined(target, evaluator, cap - target.n_evaluations)
        return replace(estimate, findings=(*estimate.findings, *findings))

    return run
