"""The corrected arithmetic mean (Pajor, 2017): importance sampling within the draws' box."""

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_hybrid.baselines.bridge import MORE_DRAWS, optimal_bridge
from pymc_hybrid.baselines.normal_proposal import NormalProposal
from pymc_hybrid.checks.overlap import judge_error
from pymc_hybrid.checks.pareto import pareto_k
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate, Overlap
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.autocorrelation import effective_sample_size

# An error this small stays harmless even if a heavy tail makes it five times larger.
NEGLIGIBLE_ERROR = 0.01


def came(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Estimate Z = ∫_A exp(−Ψ) / P(A | data), for the box A around half of the draws.

    The other half estimates P(A | data). Taking it to be 1 would lose about 2d/J nats.
    """
    proposal = NormalProposal.fit(target)
    lower, upper = proposal.fitted.min(axis=0), proposal.fitted.max(axis=0)

    def in_box(position: Array) -> Array:
        return ((position >= lower) & (position <= upper)).all(axis=1)

    draws = proposal.at_held_out()
    draw_inside = in_box(draws.position).reshape(proposal.held_out.shape)
    points = proposal.sample(rng, len(draws.position) + len(proposal.fitted))
    at_draws, at_proposal = proposal.log_ratio(draws), proposal.log_ratio(points)
    log_weights = np.where(in_box(points.position), at_proposal, -np.inf)
    if not (draw_inside.any() and np.isfinite(log_weights).any()):
        raise EvidenceError(
            "The box around half of the draws holds none of the others, or no point of the "
            "proposal. Sample for longer, or use method='hybrid'."
        )

    box_mass = draw_inside.mean()
    log_evidence = float(logsumexp(log_weights) - np.log(len(log_weights) * box_mass))
    variance = len(log_weights) * softmax(log_weights).var()
    variance += (1 - box_mass) / (box_mass * effective_sample_size(draw_inside))
    mcse = float(np.sqrt(variance))

    # The draws show what the weights cannot: the mass that lies beyond the largest weight.
    unreached = (at_draws[draw_inside.ravel()] > log_weights.max()).mean()
    # A bridge on the same points tests the overlap, and whether the draws are the posterior's.
    warnings = optimal_bridge(at_proposal, at_draws.reshape(draw_inside.shape), settings).findings
    is_heavy = mcse > NEGLIGIBLE_ERROR and pareto_k(log_weights) > settings.max_pareto_k
    if not warnings and (is_heavy or unreached > max(mcse, NEGLIGIBLE_ERROR)):
        warnings = (
            Finding.warning(
                "heavy-tailed-weights",
                "The importance weights are heavy-tailed, so the corrected arithmetic mean is "
                "likely too low and its standard error too small. Use method='hybrid'.",
            ),
        )
    overlap = Overlap(at_proposal - log_evidence, at_draws - log_evidence)
    return Estimate(
        log_evidence, mcse, warnings or judge_error(mcse, settings, MORE_DRAWS), overlap=overlap
    )
