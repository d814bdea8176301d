"""Whether to trust an estimate, and if not, why and what to do."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.base import Fault, State
from pymc_hybrid.checks.divergences import MAX_DIVERGENT_SHARE, warn_of_divergences
from pymc_hybrid.checks.mixing import MAX_RHAT, find_unmixed
from pymc_hybrid.checks.overlap import judge_bridge
from pymc_hybrid.checks.pareto import pareto_k
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Problem
from pymc_hybrid.sampling.bridge import BridgeEstimate
from pymc_hybrid.sampling.stopping import reachable_mcse

# A heavy tail is harmless while no one weight has this share of their sum.
HARMLESS_WEIGHT_SHARE = 0.02
# A variance of the log weights at which 80% of the proposal's points are effective.
NEARLY_EXACT = 0.2

MORE_EFFORT = "Raise max_evaluations, sample with NUTS until the chains mix, or reparametrise."


def missing_mass(state: State) -> float:
    """Return the mass that may lie where neither the draws nor the proposal have been."""
    if state.sample.points.gradient is None:
        # The proposal is a guess beyond the draws, and chains that it moves seldom go further.
        n_draws = max(state.n_effective_draws, state.sample.n_runs)
        beyond = np.log(2) / n_draws  # The median mass beyond so many draws.
    else:
        # Rejuvenation leaves what is too small to count as a truncated tail.
        beyond = state.settings.negligible_mass / 2 if state.fault > Fault.FEW else 0.0
    return float(beyond + sum(each.missing_mass for each in state.diagnoses))


def judge(state: State, bridge: BridgeEstimate) -> Iterator[Finding]:
    """Yield the warnings and notes of the default estimator."""
    settings = state.settings
    causes = " and ".join(each.cause for each in state.diagnoses if each.fault)
    yield from _judge_weights(state, bridge, causes)
    if state.is_rejuvenated:
        yield Finding.note(
            "draws-rejuvenated",
            f"The draws {causes}, so they served only as starting points for new ones.",
        )
    yield from (each.finding for each in state.diagnoses if each.finding)
    least = reachable_mcse(settings, missing_mass(state))
    if settings.target_mcse and least < bridge.mcse <= settings.max_mcse:
        yield Finding.note(
            "target-not-met",
            f"The evaluations ran out before the error reached {settings.target_mcse:g}; "
            "raise max_evaluations for a smaller one.",
        )


def _judge_weights(state: State, bridge: BridgeEstimate, causes: str) -> Iterator[Finding]:
    at_proposal = bridge.overlap.at_proposal
    warnings = judge_bridge(bridge, state.settings, MORE_EFFORT)
    # However few the draws, they hardly matter if the proposal is nearly exact on both sides.
    if (
        state.fault == Fault.FEW
        and np.r_[at_proposal, bridge.overlap.at_draws].var() < NEARLY_EXACT
    ):
        yield from (each for each in warnings if each.code != "poor-overlap")
    elif state.fault and not state.is_rejuvenated:
        yield Finding.warning(
            "unsettled-draws",
            f"The draws {causes}, and moving them did not settle within the evaluations allowed. "
            "Sample with NUTS until the chains mix, or raise max_evaluations.",
        )
    elif warnings:
        yield from warnings
    # Sound draws make up for a tail that the proposal lacks. Draws made with its help may not.
    elif (
        state.fault
        and softmax(at_proposal).max() > HARMLESS_WEIGHT_SHARE
        and (shape := pareto_k(at_proposal)) > state.settings.max_pareto_k
    ):
        yield Finding.warning(
            "heavy-tailed-weights",
            f"The draws {causes}, and the importance weights have a heavy tail (Pareto k is "
            f"{shape:.2f}), so some of the posterior may still be missing. {MORE_EFFORT}",
        )


def warn_of_draws(problem: Problem) -> tuple[Finding, ...]:
    """Return the faults of the draws that mislead a method which takes them as they are."""
    warnings = []
    if problem.divergent_share > MAX_DIVERGENT_SHARE:
        warnings.append(warn_of_divergences(problem.divergent_share))
    if (name := find_unmixed(problem)) is not None:
        message = (
            f"The chains disagree about '{name}' (R-hat is above {MAX_RHAT}), so the draws do "
            "not follow the posterior. Sample for longer, or use method='hybrid'."
        )
        warnings.append(Finding.warning("unmixed-chains", message))
    return tuple(warnings)
