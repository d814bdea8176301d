"""Whether the chains are long enough, agree, and went everywhere without diverging."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_hybrid.checks.gradient import has_walls
from pymc_hybrid.checks.state import Diagnosis, Fault, State
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.sampling.sample import MIN_RUNS

# Gelman and Rubin's classic limit. Below it, the effective sample size accounts for slow mixing.
MAX_RHAT = 1.1
# Below this, the splines and the bridge both gain more from new draws than those cost.
MIN_EFFECTIVE_DRAWS = 300
# Any one coordinate with fewer has hardly been explored.
MIN_EFFECTIVE_DRAWS_OF_ANY = 60
# Chains that are stuck show one effective draw for each run, or a few more by chance.
STUCK_DRAWS = 1.4 * MIN_RUNS
# Well-behaved fits often have a stray divergence or two. ArviZ's centred eight schools, which
# misses the neck of its funnel, has about 1%.
MAX_DIVERGENT_SHARE = 0.004
# So many divergences mean that a region is out of reach, for our moves as for the sampler's.
MAX_CURABLE_SHARE = 0.05
# The mass that they may stand for, such that the error alone would be flagged from that share on.
MASS_PER_DIVERGENCE = 2.0


def check_mixing(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    n_effective, name = state.sample.n_effective, state.integrand.name
    is_mild = n_effective.min() > STUCK_DRAWS and np.median(n_effective) >= MIN_EFFECTIVE_DRAWS
    # This is the median mass beyond the slowest coordinate's independent draws.
    allowance = np.log(2) / n_effective.min() if is_mild else None
    if state.chains is None:
        yield Diagnosis(Fault.WRONG, "were only starting points")
    elif (column := find_unmixed(state.chains)) is not None:
        cause = f"disagree between chains about '{name(column)}'"
        yield Diagnosis(Fault.INCOMPLETE, cause, allowance=allowance)
    elif len(state.sample) < MIN_EFFECTIVE_DRAWS:
        yield Diagnosis(Fault.FEW, "are too few to fit on")
    elif np.median(n_effective) < MIN_EFFECTIVE_DRAWS:
        yield Diagnosis(Fault.INCOMPLETE, "are too repetitive to fit on")
    elif n_effective.min() < MIN_EFFECTIVE_DRAWS_OF_ANY:
        cause = f"mix too slowly in '{name(n_effective.argmin())}'"
        yield Diagnosis(Fault.INCOMPLETE, cause, allowance=allowance)


def check_divergences(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    if (share := state.divergent_share) > MAX_DIVERGENT_SHARE:
        # A sampler diverges whenever it hits a wall, which does not trouble the moves here.
        # Nor need a funnel of latent variables, once they are integrated out.
        is_grave = share > MAX_CURABLE_SHARE and not state.integrand.is_reduced
        is_grave = is_grave and not has_walls(state, rng)
        cause = f"include divergences ({share:.1%} of them)"
        warning, allowance = _warn(share) if is_grave else None, MASS_PER_DIVERGENCE * share
        yield Diagnosis(Fault.INCOMPLETE, cause, allowance=allowance, finding=warning)


def warn_of_draws(problem: Problem) -> tuple[Finding, ...]:
    """Return the faults of the draws that mislead a method which takes them as they are."""
    share = problem.divergent_share
    warnings = [_warn(share)] if share > MAX_DIVERGENT_SHARE else []
    if (column := find_unmixed(problem.draws)) is not None:
        message = (
            f"The chains disagree about '{problem.names[column]}' (R-hat is above {MAX_RHAT}), so "
            "the draws do not follow the posterior. Sample for longer, or use method='hybrid'."
        )
        warnings.append(Finding.warning("unmixed-chains", message))
    return tuple(warnings)


def _warn(share: float) -> Finding:
    return Finding.warning(
        "divergences",
        f"{share:.1%} of the draws diverged, so part of the posterior may be out of reach. "
        "Reparametrise the model (non-centred, say), or raise target_accept.",
    )


def find_unmixed(chains: Array) -> int | None:
    """Return the coordinate with the worst split R-hat, if that is too high.

    ArviZ's R-hat makes no allowance for chance, which among thousands of coordinates is common.
    """
    draws = chains[:, :: max(chains.shape[1] // 1000, 1)]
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
    return worst if excess[worst] > MAX_RHAT**2 - 1 + chance else None
