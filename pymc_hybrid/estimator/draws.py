"""Fit a map to one mode's draws, which are first checked and, if faulty, rejuvenated."""

from dataclasses import replace

import numpy as np

from pymc_hybrid.checks import gradient, mixing, tails
from pymc_hybrid.checks.funnels import check_funnels
from pymc_hybrid.checks.state import Diagnosis, Fault, State
from pymc_hybrid.checks.verdict import sides_disagree
from pymc_hybrid.sampling.importance import FIRST_BATCH, ImportanceSampler
from pymc_hybrid.sampling.rejuvenation import Seeds, rejuvenate
from pymc_hybrid.sampling.sample import Sample
from pymc_hybrid.transport.base import Map, log_ratio
from pymc_hybrid.transport.proposal import Proposal
from pymc_hybrid.transport.search import log_weight_variance

# Checks of the draws alone, and of their coverage, which new draws must pass too.
DRAW_CHECKS = (
    mixing.check_mixing,
    tails.check_retention,
    mixing.check_divergences,
    gradient.check_stein_identities,
)
COVERAGE_CHECKS = (tails.check_tail_decay, tails.check_far_tails)
# Past this variance of the log weights, moves that lean on the map are weaker than the sampler's,
# and a few hundred short chains are worth less than its draws. A gradient makes them stronger.
POOR_FOR_MOVES = {False: 0.3, True: 1.0}


def fit_to_draws(
    state: State, n_points: int, rng: np.random.Generator
) -> tuple[ImportanceSampler, State]:
    """Return a sampler with its first points, which is bridged to held-out draws."""
    n_given = float(np.median(state.sample.n_effective))
    state = state.checked(DRAW_CHECKS, rng)
    if state.fault and (afresh := gradient.without_misleading_gradient(state, rng)):
        state = afresh.checked(DRAW_CHECKS, rng)
    state = _with_transport(state, rng)
    if state.fault and _is_poor_for_moves(state):
        state = state.allowing_mild_faults()
    state = state.checked(COVERAGE_CHECKS, rng)
    if state.fault:
        state = _rejuvenated(state, rng)
    sampler = _first_points(state, n_points, rng)
    # Without a gradient, wrong draws show only now.
    is_wrong = any(map(sides_disagree, sampler.estimate().bridges.values()))
    if is_wrong and state.integrand.remaining > FIRST_BATCH:
        state = state if state.fault > Fault.FEW else state.plus(gradient.NOT_POSTERIOR)
        state = _rejuvenated(state, rng)
        sampler = _first_points(state, n_points, rng)
    state = state.checked([each.follow_up for each in state.diagnoses if each.follow_up], rng)
    sampler.missing_mass = _mass_beyond(state, n_given, float(sampler.at_draws[0].std()))
    return sampler, state


def _is_poor_for_moves(state: State) -> bool:
    variance = log_weight_variance(log_ratio(state.transport, state.sample.held_out))
    return variance > POOR_FOR_MOVES[state.integrand.uses_gradient]


def _mass_beyond(state: State, n_given: float, misfit: float) -> float:
    """Return the mass that may lie where neither the draws nor the map have been."""
    # Rejuvenation leaves what is too small to count as a truncated tail.
    beyond = (state.fault > Fault.FEW) * state.settings.negligible_mass / 2
    if state.sample.points.gradient is None:
        # The map is a guess beyond the draws, and chains that it moves seldom go further. This is
        # the median mass beyond so many draws.
        beyond = np.log(2) / max(n_given, state.sample.n_runs)
    if state.fault and not state.is_rejuvenated:
        # Each side of each coordinate hides a draw's worth, unless the map is as good as exact.
        beyond = max(beyond, min(2 * state.integrand.dimension / len(state.sample), misfit))
    return float(beyond + sum(each.missing_mass for each in state.diagnoses))


def _with_transport(state: State, rng: np.random.Generator) -> State:
    if state.fault and state.sample.n_effective.max() < mixing.MIN_EFFECTIVE_DRAWS:
        return replace(state, transport=state.fitter.normal(state.sample, rng))
    state = state.checked([check_funnels], rng)
    is_posterior = state.fault < Fault.WRONG
    return replace(
        state, transport=state.fitter.transport(state.sample, rng, from_posterior=is_posterior)
    )


def _first_points(state: State, n_points: int, rng: np.random.Generator) -> ImportanceSampler:
    integrand, sample = state.integrand, state.sample
    proposal = Proposal.of(integrand.dimension, [state.transport])
    sampler = ImportanceSampler(
        integrand, proposal, n_points, rng, quasi_random=state.settings.quasi_random
    )
    sampler.at_draws[0] = sample.by_held_out_run(log_ratio(state.transport, sample.held_out))
    return sampler


def _rejuvenated(state: State, rng: np.random.Generator) -> State:
    gaps: list[Diagnosis] = []

    def find_gaps(sample: Sample, transport: Map) -> list[Seeds | None]:
        moved = replace(state, sample=sample, transport=transport, diagnoses=())
        gaps.extend(found := moved.checked(COVERAGE_CHECKS, rng).diagnoses)
        return [each.seeds for each in found]

    if not state.settings.rejuvenate:
        return state
    seeds = [each.seeds for each in state.diagnoses if each.seeds]
    is_hard = any(each.fault == Fault.INCOMPLETE for each in state.diagnoses)
    sample, transport, is_settled = rejuvenate(
        rng, state.sample, state.transport, state.fitter, seeds, find_gaps, is_hard=is_hard
    )
    # A tail leaves a doubt only if the new chains, too, had to be sent along it.
    spent = [replace(each, seeds=None, missing_mass=0.0) for each in state.diagnoses]
    spent += [replace(each, fault=Fault.NONE, seeds=None) for each in gaps[-1:]]
    state = replace(
        state, sample=sample, transport=transport, diagnoses=tuple(spent), is_rejuvenated=is_settled
    )
    # Faulty draws may have been too far from a funnel to show it.
    if is_settled and not state.fitter.maps:
        state = state.checked([check_funnels], rng)
        if state.fitter.maps:
            transport = state.fitter.transport(sample, rng, from_posterior=True)
            return _rejuvenated(replace(state, transport=transport), rng)
    return state
