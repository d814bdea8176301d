"""The default method: fit a transport-map proposal to the draws, and bridge to the posterior."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.base import Check, Diagnosis, Fault, State, run_checks
from pymc_hybrid.checks.divergences import check_divergences
from pymc_hybrid.checks.funnels import check_funnels
from pymc_hybrid.checks.gradient import without_misleading_gradient
from pymc_hybrid.checks.mixing import MIN_EFFECTIVE_DRAWS, check_mixing
from pymc_hybrid.checks.origin import check_origin
from pymc_hybrid.checks.overlap import sides_disagree
from pymc_hybrid.checks.retention import check_retention
from pymc_hybrid.checks.stein import NOT_POSTERIOR, check_stein_identities
from pymc_hybrid.checks.tail_decay import check_tail_decay
from pymc_hybrid.checks.tails import check_tails
from pymc_hybrid.checks.undersampling import check_undersampling
from pymc_hybrid.checks.verdict import judge, missing_mass
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling import annealing, stopping
from pymc_hybrid.sampling.bridge import solve_bridge
from pymc_hybrid.sampling.importance import ImportanceWeights
from pymc_hybrid.sampling.rejuvenation import Seeds, rejuvenate
from pymc_hybrid.sampling.sample import Sample, read_draws
from pymc_hybrid.sampling.space import Space
from pymc_hybrid.transport.proposal import Proposal

# Checks of the draws alone; checks that bring maps to the fit; and checks that need the proposal,
# which new draws must pass too.
DRAW_CHECKS: tuple[Check, ...] = (
    check_origin,
    check_mixing,
    check_retention,
    check_divergences,
    check_stein_identities,
)
SHAPE_CHECKS: tuple[Check, ...] = (check_funnels,)
COVERAGE_CHECKS: tuple[Check, ...] = (check_undersampling, check_tail_decay, check_tails)


# Far-out points overflow by design, and every result is checked for being finite.
@np.errstate(all="ignore")
def hybrid(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Check the draws, fit a proposal, rejuvenate if need be, and bridge or anneal."""
    state = _check_draws(target, settings, rng)
    state = run_checks(COVERAGE_CHECKS, _fit_proposal(state, rng), rng)
    if state.fault:
        state = _rejuvenate(state, rng)
    plain = ImportanceWeights(state.space, state.sample, state.fitted, settings, rng)
    # Without a gradient, wrong draws show only now.
    if sides_disagree(solve_bridge(plain.at_proposal, plain.at_draws)) and _has_budget(state):
        state = _rejuvenate(state if state.fault > Fault.FEW else state.plus(NOT_POSTERIOR), rng)
        plain = ImportanceWeights(state.space, state.sample, state.fitted, settings, rng)
    state = run_checks([each.follow_up for each in state.diagnoses if each.follow_up], state, rng)

    weights, notes = _anneal_if_needed(plain, state, rng)
    bridge = stopping.bridge_to_target(weights, missing_mass(state), state.space, settings)
    findings = (*judge(state, bridge), *notes)
    leaves = _describe_leaves(state, weights)
    return Estimate(
        bridge.log_evidence, bridge.mcse, findings, leaves, bridge.overlap, weighted=plain.weighted
    )


def _check_draws(target: Target, settings: Settings, rng: np.random.Generator) -> State:
    space = Space.of(target, settings.max_evaluations or stopping.DEFAULT_MAX_EVALUATIONS)
    sample = read_draws(space)
    state = State(space, settings, sample, float(np.median(sample.n_effective)))
    state = run_checks(DRAW_CHECKS, state, rng)
    if state.fault and (afresh := without_misleading_gradient(state, rng)):
        return run_checks(DRAW_CHECKS, afresh, rng)
    return state


def _fit_proposal(state: State, rng: np.random.Generator) -> State:
    if state.fault and state.sample.n_effective.max() < MIN_EFFECTIVE_DRAWS:
        return replace(state, proposal=state.fitter.normal(state.sample, rng))
    state = run_checks(SHAPE_CHECKS, state, rng)
    proposal = state.fitter.tree(state.sample, rng, from_posterior=state.fault < Fault.WRONG)
    return replace(state, proposal=proposal)


def _rejuvenate(state: State, rng: np.random.Generator) -> State:
    gaps: list[Diagnosis] = []

    def find_gaps(sample: Sample, proposal: Proposal) -> list[Seeds | None]:
        moved = replace(state, sample=sample, proposal=proposal, diagnoses=())
        gaps.extend(found := run_checks(COVERAGE_CHECKS, moved, rng).diagnoses)
        return [each.seeds for each in found]

    if not state.settings.rejuvenate:
        return state
    seeds = [each.seeds for each in state.diagnoses if each.seeds]
    is_hard = any(each.fault == Fault.INCOMPLETE for each in state.diagnoses)
    sample, proposal, is_settled = rejuvenate(
        rng, state.sample, state.fitted, state.fitter, seeds, find_gaps, is_hard=is_hard
    )
    state = state.plus(*[each for each in gaps if each.missing_mass][-1:])
    spent = tuple(replace(each, seeds=None) for each in state.diagnoses)
    state = replace(
        state, sample=sample, proposal=proposal, diagnoses=spent, is_rejuvenated=is_settled
    )
    # Faulty draws may have been too far from a funnel to show it.
    if is_settled and not state.fitter.maps:
        state = run_checks(SHAPE_CHECKS, state, rng)
        if state.fitter.maps:
            proposal = state.fitter.tree(sample, rng, from_posterior=True)
            return _rejuvenate(replace(state, proposal=proposal), rng)
    return state


def _has_budget(state: State) -> bool:
    return state.space.remaining > stopping.FIRST_BATCH


def _anneal_if_needed(
    plain: ImportanceWeights, state: State, rng: np.random.Generator
) -> tuple[stopping.Weights, list[Finding]]:
    if not (state.settings.anneal and annealing.would_pay(plain, state.space)):
        return plain, []
    weights = annealing.AnnealedWeights(
        state.space, state.sample.held_out, state.fitted, annealing.divergence(plain), rng
    )
    message = (
        "The proposal overlapped the posterior poorly, so the two were joined by annealing, in "
        f"{weights.n_steps} steps."
    )
    return weights, [Finding.note("annealed", message)]


def _describe_leaves(state: State, weights: stopping.Weights) -> Partition:
    pieces, to_original = state.fitted.pieces, state.space.unbounded.inverse
    position, log_density, _ = state.sample.points
    psi = to_original(position)[1] - log_density
    homes = state.fitted.find_leaves(position)
    shares = softmax(weights.at_proposal.ravel())
    return Partition(
        lower=to_original(np.array([piece.lower for piece in pieces]))[0],
        upper=to_original(np.array([piece.upper for piece in pieces]))[0],
        mass=np.bincount(weights.leaves.ravel(), shares, len(pieces)),
        value=np.array([np.median(psi[homes == leaf]) for leaf in range(len(pieces))]),
    )
