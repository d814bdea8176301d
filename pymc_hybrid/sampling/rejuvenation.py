"""MCMC rejuvenation: turn draws that are few, or not the posterior's, into draws that are.

Many short chains start at the given points and move with the proposal's help; it is refitted to
where they went, and so on until they settle. Each move is exact, so chains stay where it is thin.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling import kernels
from pymc_hybrid.sampling.fitting import Fitter
from pymc_hybrid.sampling.sample import Sample, useful_size
from pymc_hybrid.sampling.space import Space
from pymc_hybrid.transport.proposal import Proposal
from pymc_hybrid.transport.selection import log_weight_variance

# More chains than this add little to the fit, and fewer could not show whether they have settled.
MAX_CHAINS, MIN_CHAINS = 240, 24
N_DISCARDED, N_KEPT = 6, 8  # Moves in each round.
# Draws from quite another posterior settle in about five rounds, and a curved tail in a dozen.
MAX_ROUNDS = 16
# Chains that were put into a gap hide what is left of it, until q has been refitted to them.
N_ROUNDS_AFTER_GAP = 3
# Acceptance rates of independence Metropolis. At the first, all but 1% of the chains take a fresh
# point before any is kept. Below the second, it wastes evaluations that HMC would put to use.
GOOD_ACCEPTANCE, USELESS_ACCEPTANCE = 0.75, 0.02


class Seeds(NamedTuple):
    """Places that the draws lack, where some of the chains should start."""

    position: Array
    mass: Array  # Of each, as a multiple of the mass that the draws cover.
    are_isolated: bool = False  # Too few to fit on, and where the proposal's own moves all fail.


class Rejuvenation(NamedTuple):
    sample: Sample
    proposal: Proposal
    is_settled: bool


def rejuvenate(
    rng: np.random.Generator,
    sample: Sample,
    proposal: Proposal,
    fitter: Fitter,
    seeds: Sequence[Seeds],
    find_gaps: Callable[[Sample, Proposal], Sequence[Seeds | None]],
    *,
    is_hard: bool = False,
) -> Rejuvenation:
    """Move and refit, on at most three fifths of the evaluations that remain.

    ``find_gaps`` gives an entry for each part of the posterior that new draws still lack. A
    posterior that a sampler failed to cover ``is_hard``, and must show no gap several times over.
    """
    space = fitter.space
    reserve = space.remaining * 2 // 5
    # Leave room for three rounds at least.
    affordable = (space.remaining - reserve) // (3 * (N_DISCARDED + N_KEPT))
    n_chains = min(MAX_CHAINS, useful_size(space.dimension) // N_KEPT, affordable)
    if n_chains < MIN_CHAINS:
        return Rejuvenation(sample, proposal, is_settled=False)
    points = _choose_starts(rng, sample, seeds, n_chains, space)
    angle, last_variance = kernels.FIRST_ANGLE, np.inf
    # Under a tight cap, further rounds would take the evaluations that the estimate needs.
    is_ample = affordable >= N_ROUNDS_AFTER_GAP * MAX_CHAINS
    n_doubts, has_no_gaps = N_ROUNDS_AFTER_GAP * (is_hard and is_ample), False
    for _ in range(MAX_ROUNDS):
        outcome = _run_chains(rng, points, space, proposal, angle, reserve, explore=n_doubts > 0)
        if outcome is None:
            break
        states, acceptance, angle = outcome
        has_drifted = _has_drifted(points, states[-1])
        # Shuffled, or a chain that is stuck where q is thin could be held out of every refit.
        points, sample = states[-1].take(rng.permutation(n_chains)), _collect(states)
        is_exact = acceptance > GOOD_ACCEPTANCE
        proposal = fitter.tree(sample, rng, from_posterior=is_exact or not has_drifted)
        variance = log_weight_variance(proposal.log_ratio(sample.held_out))
        # While refitting still halves the variance, another round pays for itself.
        is_still = is_exact or (not has_drifted and variance > last_variance / 2)
        gaps = find_gaps(sample, proposal) if is_still else [None]
        if ahead := [each for each in gaps if each and not each.are_isolated]:
            points = _choose_starts(rng, Sample(points, n_chains), ahead, n_chains, space)
            n_doubts = N_ROUNDS_AFTER_GAP
        has_no_gaps, last_variance = not gaps, variance
        n_doubts -= has_no_gaps
        if has_no_gaps and n_doubts <= 0:
            break
    return Rejuvenation(sample, proposal, is_settled=has_no_gaps)


def _choose_starts(
    rng: np.random.Generator, sample: Sample, seeds: Sequence[Seeds], n_chains: int, space: Space
) -> Points:
    """Give each set of seeds its share of the chains, and the draws at least half of them."""
    starts = sample.points.take(np.resize(rng.permutation(len(sample)), n_chains))
    total = sum(each.mass.sum() for each in seeds)
    for position, mass, are_isolated in seeds:
        count = int(np.ceil(n_chains * mass.sum() / (total + max(total, 1))))
        position = rng.choice(position, count, p=mass / mass.sum())
        if are_isolated:
            position = _spread(rng, position, sample.points.position.std(axis=0), space)
        starts = starts.take(slice(count, None)).join(space.evaluate(position, gradient=True))
    return starts


def _spread(rng: np.random.Generator, position: Array, scale: Array, space: Space) -> Array:
    """Spread copies of a few points, lest the proposal be refitted to a spike on each."""
    points = space.evaluate(position)
    step = np.where(space.discrete, 0, scale) / np.sqrt(space.dimension)
    # A random walk crosses a mode in about 5 d steps, once its step is tuned.
    for _ in range(min(20 + 5 * space.dimension, space.remaining // (10 * len(position)))):
        points, acceptance = kernels.random_walk_metropolis(rng, points, space, step)
        step = step * kernels.step_factor(acceptance, with_gradient=False)
    return points.position


def _run_chains(
    rng: np.random.Generator,
    starts: Points,
    space: Space,
    proposal: Proposal,
    angle: float,
    reserve: int,
    *,
    explore: bool,
) -> tuple[list[Points], float, float] | None:
    """Return the kept states, the acceptance of fresh points and the angle, if affordable."""
    particles = kernels.as_particles(starts, proposal)
    states, rates = [], [1.0]
    for step in range(N_DISCARDED + N_KEPT):
        cost = kernels.n_leapfrog_steps(space, angle) * len(particles.leaves)
        if space.remaining - reserve < cost:
            return None
        # Only Hamiltonian moves can carry a chain beyond q.
        is_enough = rates[-1] > GOOD_ACCEPTANCE and not explore
        if is_enough or (step % 2 == 0 and rates[-1] > USELESS_ACCEPTANCE):
            particles, rate = kernels.independence_metropolis(rng, particles, space, proposal)
            rates.append(rate)
        else:
            particles, rate = kernels.split_hmc(rng, particles, space, proposal, angle)
            angle = kernels.tune_angle(angle, rate, space)
        states.append(particles.points)
    # The first offer is made to points that may be far out, and so flatters the proposal.
    return states[N_DISCARDED:], float(np.mean(rates[2:] or rates[1:])), angle


def _collect(states: list[Points]) -> Sample:
    def by_chain(arrays: Sequence[Array]) -> Array:
        stacked = np.stack(arrays, axis=1)
        return stacked.reshape(-1, *stacked.shape[2:])

    position, log_density, gradient = zip(*states, strict=True)
    gradients = None if gradient[0] is None else by_chain(gradient)
    return Sample(Points(by_chain(position), by_chain(log_density), gradients), len(position[0]))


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
