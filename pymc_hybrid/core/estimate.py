"""The one signature that every estimator has."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.finding import Finding, messages
from pymc_hybrid.core.modes import Modes
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target


@dataclass(frozen=True, eq=False)
class Overlap:
    """log(posterior / proposal) on each side of a bridge; all near 0 if the overlap is good."""

    at_proposal: Array  # −inf where the posterior is zero
    at_draws: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """One method's answer. If it is finite, it is reliable exactly when it has no warnings."""

    log_evidence: float
    mcse: float = math.nan
    findings: tuple[Finding, ...] = ()
    partition: Partition | None = None
    overlap: Overlap | None = None
    modes: Modes | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return messages(self.findings, is_warning=True)

    @property
    def reliable(self) -> bool:
        return math.isfinite(self.log_evidence) and not self.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        return messages(self.findings, is_warning=False)


@dataclass(frozen=True, eq=False)
class Run:
    """An estimate and what it cost."""

    method: str
    estimate: Estimate
    n_evaluations: int
    seconds: float


# An estimator that cannot run raises EvidenceError, before any costly work.
Estimator = Callable[[Target, Settings, np.random.Generator], Estimate]
