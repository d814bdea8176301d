"""Turn draws that are few, or not the posterior's, into draws that are.

Many short chains start at the given points and move with q's help; q is refitted to where they
went, and so on until they settle. Each move is exact, so chains stay where q lacks mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.checks import funnels
from pymc_hybrid.checks.vetting import find_truncated_tail, find_undersampled
from pymc_hybrid.core.space import Space
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.kernels import Mover, Particles, scatter
from pymc_hybrid.sampling.sample import Sample, useful_size
from pymc_hybrid.transport.proposal import Proposal
from pymc_hybrid.transport.selection import log_weight_variance
from pymc_hybrid.transport.tree import grow_tree

MAX_CHAINS = 240
MIN_CHAINS = 24  # Fewer could not show whether they have settled.
N_DISCARDED, N_KEPT = 6, 8  # Moves in each round.
# Draws from quite another posterior settle in about five rounds.
MAX_ROUNDS = 12
# At this rate, all but 1% of the chains take a fresh point before any is kept.
GOOD_JUMP_RATE = 0.75
# Below this rate, jumps waste evaluations that glides would put to use.
USELESS_JUMP_RATE = 0.02


@dataclass(frozen=True, eq=False)
class Repair:
    sample: Sample
    proposal: Proposal
    settled: bool


def repair(
    space: Space,
    sample: Sample,
    proposal: Proposal,
    soundings: Sequence[funnels.Sounding],
    good_enough: float,
    rng: np.random.Generator,
) -> Repair:
    """Move and refit, on at most three fifths of the evaluations that remain."""
    reserve = space.remaining * 2 // 5
    # Leave room for three rounds at least.
    affordable = (space.remaining - reserve) // (3 * (N_DISCARDED + N_KEPT))
    n_chains = min(MAX_CHAINS, useful_size(proposal.dimension) // N_KEPT, affordable)
    if n_chains < MIN_CHAINS:
        return Repair(sample, proposal, settled=False)
    points = funnels.seed(
        space, _choose_starts(space, sample, proposal, n_chains, rng), soundings, rng
    )
    mover, last_misfit = Mover(space, proposal, rng), np.inf
    for _ in range(MAX_ROUNDS):
        outcome = _run_chains(mover, mover.adopt(points), reserve)
        if outcome is None:
            break
        states, jump_rate = outcome
        has_drifted = _has_drifted(points, states[-1].points)
        points, sample = states[-1].points, _collect(states)
        is_exact = jump_rate > GOOD_JUMP_RATE
        standard = sample.standard(good_enough, rng, from_posterior=is_exact or not has_drifted)
        proposal = mover.proposal = grow_tree(sample.region(space), standard)
        misfit = log_weight_variance(proposal.log_ratio(sample.held_out))
        # While refitting still halves the misfit, another round pays for itself.
        is_still = is_exact or (not has_drifted and misfit > last_misfit / 2)
        is_covered = is_still and not len(find_undersampled(space, sample, proposal, rng))
        if is_covered and find_truncated_tail(space, sample, proposal, rng) is None:
            return Repair(sample, proposal, settled=True)
        last_misfit = misfit
    return Repair(sample, proposal, settled=False)


def _choose_starts(
    space: Space, sample: Sample, proposal: Proposal, n_chains: int, rng: np.random.Generator
) -> Points:
    starts = sample.points.take(np.resize(rng.permutation(len(sample)), n_chains))
    if not len(stranded := find_undersampled(space, sample, proposal, rng)):
        return starts
    position = sample.points.position
    n_copies = n_chains // 6  # Enough for the tree to give them a leaf, if they stay.
    copies = position[np.resize(rng.permutation(stranded), n_copies)]
    # A random walk crosses a mode in about 5 d steps, once its step is tuned.
    n_steps = min(20 + 5 * proposal.dimension, space.remaining // (10 * n_copies))
    scattered = scatter(space, copies, position.std(axis=0), n_steps, rng)
    return scattered.join(starts.take(slice(n_copies, None)))


def _run_chains(
    mover: Mover, particles: Particles, reserve: int
) -> tuple[list[Particles], float] | None:
    """Return the kept states and the rate of accepted jumps, or None if the budget ran out."""
    states, jump_rates = [], [1.0]
    for step in range(N_DISCARDED + N_KEPT):
        if mover.space.remaining - reserve < mover.n_leaps * len(particles.leaves):
            return None
        rate = jump_rates[-1]
        if rate > GOOD_JUMP_RATE or (step % 2 == 0 and rate > USELESS_JUMP_RATE):
            particles, rate = mover.jump(particles)
            jump_rates.append(rate)
        else:
            particles = mover.glide(particles, adapt=True)
        states.append(particles)
    # The first jump starts from points that may be far out, and so flatters q.
    return states[N_DISCARDED:], float(np.mean(jump_rates[2:] or jump_rates[1:]))


def _collect(states: list[Particles]) -> Sample:
    def by_chain(arrays: list[np.ndarray]) -> np.ndarray:
        stacked = np.stack(arrays, axis=1)
        return stacked.reshape(-1, *stacked.shape[2:])

    position, log_density, gradient = zip(*(state.points for state in states), strict=True)
    points = Points(
        by_chain(list(position)),
        by_chain(list(log_density)),
        None if gradient[0] is None else by_chain(list(gradient)),
    )
    return Sample(points, len(states[0].leaves))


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
