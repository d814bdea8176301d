"""MCMC rejuvenation: turn draws that are few, or not the posterior's, into draws that are.

Many short chains start at the given points and move with a map's help; it is refitted to where they
went, and so on until they settle. Each move is exact, so chains stay where its pullback q is thin.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.budget import OutOfEvaluations
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling import kernels
from pymc_hybrid.sampling.fitting import Fitter
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.sample import MIN_RUNS, Sample, useful_size
from pymc_hybrid.transport.base import Map, log_ratio
from pymc_hybrid.transport.search import log_weight_variance

# More chains than this add little to the fit.
MAX_CHAINS = 240
# Moves in each round: those that forget the start, and those whose states are kept.
N_DISCARDED, N_KEPT = 6, 8
# Draws from quite another posterior settle in about five rounds, and a curved tail in a dozen.
MAX_ROUNDS = 16
# Chains that were put into a gap hide what is left of it, until q has been refitted to them.
N_CONFIRMING_ROUNDS = 3
# Acceptance rates of independence Metropolis. At the first, all but 1% of the chains take a fresh
# point before any is kept. Below the second, it wastes evaluations that HMC would put to use.
GOOD_ACCEPTANCE, USELESS_ACCEPTANCE = 0.75, 0.02


class Seeds(NamedTuple):
    """Places that the draws lack, where some of the chains should start."""

    position: Array
    mass: Array  # Of each, as a multiple of the mass that the draws cover.


class Round(NamedTuple):
    sample: Sample
    last: Points
    acceptance: float  # Of fresh points of q.
    angle: float


def rejuvenate(
    rng: np.random.Generator,
    sample: Sample,
    transport: Map,
    fitter: Fitter,
    seeds: Sequence[Seeds],
    find_gaps: Callable[[Sample, Map], Sequence[Seeds | None]],
    *,
    is_hard: bool = False,
) -> tuple[Sample, Map, bool]:
    """Move and refit, on at most three fifths of the budget, and say whether the chains settled.

    ``find_gaps`` gives an entry for each part of the posterior that new draws still lack. A
    posterior that a sampler failed to cover ``is_hard``, and must show no gap several times over.
    """
    integrand = fitter.integrand.within(fitter.integrand.budget.share(3 / 5, is_optional=True))
    # Leave room for three rounds at least.
    affordable = integrand.remaining // (3 * (N_DISCARDED + N_KEPT))
    n_chains = min(MAX_CHAINS, useful_size(integrand.dimension) // N_KEPT, affordable)
    if n_chains < MIN_RUNS:
        return sample, transport, False
    points, angle, last_variance, is_settled = sample.points, kernels.FIRST_ANGLE, np.inf, False
    # Under a tight cap, further rounds would take the evaluations that the estimate needs.
    is_ample = affordable >= N_CONFIRMING_ROUNDS * MAX_CHAINS
    n_unconfirmed = N_CONFIRMING_ROUNDS * (is_hard and is_ample)
    for _ in range(MAX_ROUNDS):
        try:
            starts = _choose_starts(rng, points, seeds, n_chains, integrand)
            sample, points, acceptance, angle = run_chains(
                rng, starts, integrand, transport, angle, explore=n_unconfirmed > 0
            )
        except OutOfEvaluations:
            break
        is_exact, has_drifted = acceptance > GOOD_ACCEPTANCE, _has_drifted(starts, points)
        transport = fitter.transport(sample, rng, from_posterior=is_exact or not has_drifted)
        variance = log_weight_variance(log_ratio(transport, sample.held_out))
        # While refitting still halves the variance, another round pays for itself.
        is_still = is_exact or (not has_drifted and variance > last_variance / 2)
        gaps = find_gaps(sample, transport) if is_still else [None]
        seeds, is_settled, last_variance = [each for each in gaps if each], not gaps, variance
        n_unconfirmed = N_CONFIRMING_ROUNDS if seeds else n_unconfirmed - is_settled
        if is_settled and n_unconfirmed <= 0:
            break
    return sample, transport, is_settled


def run_chains(
    rng: np.random.Generator,
    starts: Points,
    integrand: Integrand,
    transport: Map,
    angle: float,
    *,
    explore: bool,
) -> Round:
    """Alternate fresh points of q with Hamiltonian moves, which alone can ``explore`` beyond it."""
    particles = kernels.as_particles(starts, transport)
    states, rates = [], [1.0]
    for step in range(N_DISCARDED + N_KEPT):
        is_enough = rates[-1] > GOOD_ACCEPTANCE and not explore
        if is_enough or (step % 2 == 0 and rates[-1] > USELESS_ACCEPTANCE):
            particles, rate = kernels.independence_metropolis(rng, particles, integrand, transport)
            rates.append(rate)
        else:
            particles, rate = kernels.split_hmc(rng, particles, integrand, transport, angle)
            angle = kernels.tune(angle, rate, integrand)
        states.append(particles.points)
    n_chains = len(starts.position)
    by_chain = np.arange(N_KEPT * n_chains).reshape(N_KEPT, n_chains).T.ravel()
    sample = Sample(reduce(Points.join, states[N_DISCARDED:]).take(by_chain), n_chains)
    # The first offer is made to points that may be far out, and so flatters the proposal.
    return Round(sample, states[-1], float(np.mean(rates[2:] or rates[1:])), angle)


def _choose_starts(
    rng: np.random.Generator,
    points: Points,
    seeds: Sequence[Seeds],
    n_chains: int,
    integrand: Integrand,
) -> Points:
    """Give each set of seeds its share of the chains, and the points at least half of them."""
    # Shuffled, or a chain that is stuck where q is thin could be held out of every refit.
    starts = points.take(np.resize(rng.permutation(len(points.position)), n_chains))
    total = sum(each.mass.sum() for each in seeds)
    for position, mass in seeds:
        count = int(np.ceil(n_chains * mass.sum() / (total + max(total, 1))))
        chosen = integrand.evaluate(rng.choice(position, count, p=mass / mass.sum()), gradient=True)
        starts = starts.take(slice(count, None)).join(chosen)
    return starts


def _has_drifted(before: Points, after: Points) -> bool:
    """Say whether the chains, taken together, moved or spread by more than chance allows."""
    centre = np.median(after.position, axis=0)
    change = np.column_stack(
        [
            after.log_density - before.log_density,
            after.position - before.position,
            np.abs(after.position - centre) - np.abs(before.position - centre),
        ]
    )
    # The largest of that many normal scores, with a margin.
    limit = np.sqrt(2 * np.log(change.shape[1])) + 1.5
    return bool((np.abs(change.sum(axis=0)) > limit * np.sqrt((change**2).sum(axis=0))).any())
