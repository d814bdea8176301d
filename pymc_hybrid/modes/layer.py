"""The estimator that searches for modes and has another integrate over each."""

from dataclasses import replace

import numpy as np

from pymc_hybrid.core.estimate import Estimate, Estimator
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target


def over_modes(inner: Estimator) -> Estimator:
    def estimate(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
        found, mirrors = inner(target, settings, rng), target.problem.mirrors
        return replace(found, findings=found.findings + (mirrors.warnings if mirrors else ()))

    return estimate
