"""Whether the chains are long enough, and agree."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_hybrid.checks.base import Diagnosis, Fault, State
from pymc_hybrid.checks.lone_mode import check_lone_mode
from pymc_hybrid.core.problem import Problem

# Gelman and Rubin's classic limit. Below it, the effective sample size accounts for slow mixing.
MAX_RHAT = 1.1
# Below this, the splines and the bridge both gain more from new draws than those cost.
MIN_EFFECTIVE_DRAWS = 300
# Any one coordinate with fewer has hardly been explored.
MIN_EFFECTIVE_DRAWS_OF_ANY = 60


def check_mixing(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    n_effective = state.sample.n_effective
    if (name := find_unmixed(state.problem)) is not None:
        cause = f"disagree between chains about '{name}'"
        yield Diagnosis(Fault.INCOMPLETE, cause, follow_up=check_lone_mode)
    elif len(state.sample) < MIN_EFFECTIVE_DRAWS:
        yield Diagnosis(Fault.FEW, "are too few to fit on")
    elif np.median(n_effective) < MIN_EFFECTIVE_DRAWS:
        yield Diagnosis(Fault.INCOMPLETE, "are too repetitive to fit on")
    elif n_effective.min() < MIN_EFFECTIVE_DRAWS_OF_ANY:
        name = state.problem.names[n_effective.argmin()]
        yield Diagnosis(Fault.INCOMPLETE, f"mix too slowly in '{name}'")


def find_unmixed(problem: Problem) -> str | None:
    """Name the coordinate with the worst split R-hat, if that is too high.

    ArviZ's R-hat makes no allowance for chance, which among thousands of coordinates is common.
    """
    draws = problem.draws[:, :: max(problem.draws.shape[1] // 1000, 1)]
    half = draws.shape[1] // 2
    if half < 2:
        return None
    halves = [part for chain in draws for part in (chain[:half], chain[-half:])]
    between = np.var([part.mean(axis=0) for part in halves], axis=0, ddof=1)
    within = np.mean([part.var(axis=0, ddof=1) for part in halves], axis=0)
    # Short chains differ by chance: allow for the largest of many such differences.
    chance = stats.f.isf(1e-3 / len(between), len(halves) - 1, len(halves) * (half - 1)) / half
    excess = between / np.maximum(within + 1e-12 * between, np.finfo(float).tiny)
    worst = int(excess.argmax())
    return problem.names[worst] if excess[worst] > MAX_RHAT**2 - 1 + chance else None
