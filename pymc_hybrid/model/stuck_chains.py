"""Find chains that a sampler left where the posterior has no mass."""

import numpy as np

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.numerics import evenly
from pymc_hybrid.core.problem import Problem

# The median of so many draws gives a chain's level far more closely than is needed.
N_PROBES = 5
# A shorter chain says little of its region's width.
MIN_DRAWS = 20
# In nats, once and for each coordinate. To make up for so low a density, a region would have to be
# 150 times wider in every direction than the chain shows.
MARGIN, MARGIN_PER_COORDINATE = 50.0, 5.0


def find_stuck(problem: Problem) -> list[int]:
    """The chains whose density is far below another's, both as it is and with their volume."""
    n_chains, n_draws, d = problem.draws.shape
    if n_chains == 1 or n_draws < MIN_DRAWS:
        return []
    probes = problem.draws[:, evenly(n_draws, N_PROBES)].reshape(-1, d)
    with np.errstate(all="ignore"):
        levels = np.median(problem.density(probes, gradient=False)[0].reshape(n_chains, -1), axis=1)
        masses = levels + np.log(problem.draws.std(axis=1) + np.finfo(float).tiny).sum(axis=1)
        best = masses.argmax()
        gaps = np.minimum(levels[best] - levels, masses[best] - masses)
    return np.flatnonzero(gaps > MARGIN + MARGIN_PER_COORDINATE * d).tolist()


def note_of_stuck(stuck: list[int]) -> Finding:
    which = f"chain{'s' * (len(stuck) > 1)} {', '.join(map(str, stuck))}"
    return Finding.note(
        "stuck-chains",
        f"The draws of {which} were left out, since they lie where the posterior has no mass. "
        "Leave them out of other summaries too.",
    )
