"""Whether rejuvenation kept all that well-mixed draws had found.

Its chains are few and lean on the proposal, so they can lose a thin tail that NUTS did explore.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import expit

from pymc_hybrid.checks.base import Diagnosis, Fault, State
from pymc_hybrid.core.target import Points

# Where the posterior is over 20 times the proposal, the bridge rests on the draws.
THIN_LOG_RATIO = 3.0


def check_retention(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    if not state.fault:
        yield Diagnosis(follow_up=partial(_measure_loss, state.sample.points))


def _measure_loss(given: Points, state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    if state.is_rejuvenated and state.fault < Fault.WRONG:
        old, new = map(state.fitted.log_ratio, (given, state.sample.held_out))
        level = np.median(new) + THIN_LOG_RATIO
        yield Diagnosis(missing_mass=max(expit(old - level).mean() - expit(new - level).mean(), 0))
