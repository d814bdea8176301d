"""The one signature that every estimator has."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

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


class Sampler(Protocol):
    """A normalised density q in a problem's own coordinates."""

    def draw(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return about so many points as (replicate, point, d), and log q at each.

        Replicates are independent, while the points of one may be quasi-random.
        """

    def log_density(self, position: Array) -> Array:
        """Return log q at (n, d) points inside the problem's bounds."""


@dataclass(frozen=True, eq=False)
class Weighted:
    """A fitted proposal and a first batch of its points, from which to reweight."""

    position: Array  # (replicate, point, d)
    log_proposal: Array  # (replicate, point)
    log_weight: Array  # log(density / proposal), without the problem's corrections
    proposal: Sampler


@dataclass(frozen=True, eq=False)
class WeightedHyperparameters:
    """Points of a proposal for some columns, with the others integrated out at each."""

    columns: Array
    position: Array  # (replicate, point, column)
    log_density: Array  # (replicate, point): the log of an unbiased estimate of that integral
    log_proposal: Callable[[Array], Array]  # At (n, column) points.
    error: float  # Of those integrals, beyond what their scatter shows.


@dataclass(frozen=True, eq=False)
class Estimate:
    """One method's answer. It is reliable exactly when it has no warnings."""

    log_evidence: float
    mcse: float = math.nan
    findings: tuple[Finding, ...] = ()
    partition: Partition | None = None
    overlap: Overlap | None = None
    modes: Modes | None = None
    # These two serve the analyses, and are not kept in an Evidence.
    weighted: Weighted | None = None
    hyperparameters: WeightedHyperparameters | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return messages(self.findings, is_warning=True)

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
