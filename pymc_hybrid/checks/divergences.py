"""Divergent transitions mean that the sampler could not enter some region."""

from collections.abc import Iterator

import numpy as np

from pymc_hybrid.checks.base import Diagnosis, Fault, State
from pymc_hybrid.core.finding import Finding

# Well-behaved fits often have a stray divergence or two. ArviZ's centred eight schools, which
# misses the neck of its funnel, has about 1%.
MAX_DIVERGENT_SHARE = 0.004
# So many divergences mean that a region is out of reach, for our moves as for the sampler's.
MAX_CURABLE_SHARE = 0.05


def check_divergences(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    share = state.problem.divergent_share
    if share > MAX_DIVERGENT_SHARE:
        finding = warn_of_divergences(share) if share > MAX_CURABLE_SHARE else None
        cause = f"include divergences ({share:.1%} of them)"
        yield Diagnosis(Fault.INCOMPLETE, cause, finding=finding)


def warn_of_divergences(share: float) -> Finding:
    return Finding.warning(
        "divergences",
        f"{share:.1%} of the draws diverged, so part of the posterior may be out of reach. "
        "Reparametrise the model (non-centred, say), or raise target_accept.",
    )
