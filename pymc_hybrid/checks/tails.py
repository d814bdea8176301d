"""Look for a truncated tail: far more mass beyond the draws than chance would leave.

The proposal reaches there if gradients say that the posterior goes on, as in a funnel that a
sampler shuns. Evaluating the few of its points that land there tells whether it does.
"""

from collections.abc import Iterator

import numpy as np

from pymc_hybrid.checks.base import Diagnosis, Fault, State
from pymc_hybrid.sampling.sample import useful_size

# Points of the proposal, which cost no evaluation, to find where it reaches past the draws.
N_TRIAL_POINTS = 2000


def check_tails(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    space, sample, proposal = state.space, state.sample, state.fitted
    if sample.points.gradient is None:
        return
    n_points = min(N_TRIAL_POINTS, useful_size(proposal.dimension) // 2)
    leaves = proposal.choose_leaves(rng.random(n_points))
    normal = rng.standard_normal((n_points, proposal.dimension))
    trials, log_q = proposal.from_normal(normal, leaves)
    position = sample.points.position
    beyond = np.hstack([trials < position.min(axis=0), trials > position.max(axis=0)])
    # The mass beyond n draws is exponential with mean 1 / n: allow for the largest of many.
    expected = n_points * max(
        (np.log(beyond.shape[1]) + 5) / len(sample), state.settings.negligible_mass
    )
    edge = int(beyond.sum(axis=0).argmax())
    rows = np.flatnonzero(beyond[:, edge])
    if not expected + 3 * np.sqrt(expected) < len(rows) < space.remaining // 4:
        return
    log_ratio = space.evaluate(trials[rows]).log_density - log_q[rows]
    typical = np.median(proposal.log_ratio(sample.held_out))
    # Capped, so that no one point decides.
    found = np.nansum(np.exp(np.minimum(log_ratio - typical, 1)))
    if found > expected:
        name = state.problem.names[edge % space.dimension]
        yield Diagnosis(Fault.INCOMPLETE, f"stop short of the posterior's tail in '{name}'")
