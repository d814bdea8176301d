"""What a check is given, and what it returns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.sampling.fitting import Fitter
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.rejuvenation import Seeds
from pymc_hybrid.sampling.sample import Sample
from pymc_hybrid.transport.base import IDENTITY, Map

Check = Callable[["State", np.random.Generator], Iterable["Diagnosis"]]


class Fault(IntEnum):
    """How far the draws are from a good sample of the posterior. Any fault has them rejuvenated."""

    NONE = 0
    FEW = 1
    INCOMPLETE = 2  # They follow the posterior where they go, but may miss part of it.
    WRONG = 3  # They follow some other distribution.


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What a check found, and what may be done about it."""

    fault: Fault = Fault.NONE
    cause: str = ""  # Completes "The draws ...".
    seeds: Seeds | None = None
    maps: Sequence[Map] = ()  # For the proposal to start with.
    missing_mass: float = 0.0  # What the estimate may leave out. It is added to the error.
    allowance: float | None = None  # For a mild fault, that mass if the draws are used as they are.
    finding: Finding | None = None  # For the user, whatever is done.
    follow_up: Check | None = None  # To run once the proposal is final.


@dataclass(frozen=True, eq=False)
class State:
    """What is known of one mode's draws while its map is fitted."""

    integrand: Integrand
    settings: Settings
    sample: Sample
    chains: (
        Array | None
    )  # The sampler's (chain, draw, d) draws. None if the points are mere starts.
    divergent_share: float
    transport: Map = IDENTITY
    diagnoses: tuple[Diagnosis, ...] = ()
    is_rejuvenated: bool = False  # Whether new draws have settled, in place of faulty ones.

    @property
    def fault(self) -> Fault:
        return max((each.fault for each in self.diagnoses), default=Fault.NONE)

    @property
    def fitter(self) -> Fitter:
        maps = [step for each in self.diagnoses for step in each.maps]
        return Fitter(self.integrand, self.settings, maps)

    def plus(self, *diagnoses: Diagnosis) -> "State":
        """Add diagnoses. One that is made again replaces the earlier."""
        causes = {each.cause for each in diagnoses if each.cause}
        kept = (each for each in self.diagnoses if each.cause not in causes)
        return replace(self, diagnoses=(*kept, *diagnoses))

    def allowing_mild_faults(self) -> "State":
        """Keep the draws, and widen the error, if that can answer every fault."""
        if any(each.fault and each.allowance is None for each in self.diagnoses):
            return self
        allowed = (
            replace(each, fault=Fault.NONE, missing_mass=each.allowance or each.missing_mass)
            for each in self.diagnoses
        )
        return replace(self, diagnoses=tuple(allowed))

    def checked(self, checks: Iterable[Check], rng: np.random.Generator) -> "State":
        """Add each check's diagnoses in turn, so that a check sees those of the ones before it."""
        state = self
        for check in checks:
            state = state.plus(*check(state, rng))
        return state
