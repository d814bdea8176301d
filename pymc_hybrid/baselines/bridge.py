"""Bridge sampling (Meng and Wong, 1996) and its Warp-III form (Meng and Schilling, 2002).

Both use the draws as R's bridgesampling does, and make as many evaluations.
"""

import numpy as np

from pymc_hybrid.baselines.normal_proposal import NormalProposal
from pymc_hybrid.checks.overlap import judge_bridge
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.sampling.bridge import solve_bridge

# The standard error is a large-sample one, and starts to mislead with fewer effective draws.
MIN_EFFECTIVE_DRAWS = 50

MORE_DRAWS = "Sample for longer, or use method='hybrid'."


def bridge(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Bridge between the posterior and a normal."""
    proposal = NormalProposal.fit(target)
    at_draws = proposal.log_ratio(proposal.at_held_out())
    at_proposal = proposal.log_ratio(proposal.sample(rng, len(at_draws)))
    return optimal_bridge(at_proposal, at_draws.reshape(proposal.held_out.shape), settings)


def warp_bridge(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """The same after averaging the posterior with its mirror image, which removes its skew."""
    proposal = NormalProposal.fit(target)

    def log_ratio(points: Points) -> Array:
        mirrored = proposal.unbounded.evaluate(target, 2 * proposal.mean - points.position)
        average = np.logaddexp(points.log_density, mirrored.log_density) - np.log(2)
        return proposal.log_ratio(points._replace(log_density=average))

    at_draws = log_ratio(proposal.at_held_out())
    at_proposal = log_ratio(proposal.sample(rng, len(at_draws)))
    return optimal_bridge(at_proposal, at_draws.reshape(proposal.held_out.shape), settings)


def optimal_bridge(at_proposal: Array, at_draws: Array, settings: Settings) -> Estimate:
    """Estimate log Z from log(unnormalised posterior / proposal) on both sides.

    ``at_proposal`` is at independent points of the proposal, and ``at_draws`` is (chain, draw).
    """
    if not np.isfinite(at_proposal).any():
        raise EvidenceError(
            "The posterior is zero at every point of the normal proposal. Declare the parameters' "
            "bounds, or use method='hybrid'."
        )
    # Repeats need not be neighbours, as after resampling, and then autocorrelation misses them.
    n_distinct = at_draws.size**2 / (np.unique(at_draws, return_counts=True)[1] ** 2).sum()
    solved = solve_bridge(at_proposal[:, None], at_draws, n_distinct)
    findings = judge_bridge(solved, settings, MORE_DRAWS)
    if solved.n_effective_draws < MIN_EFFECTIVE_DRAWS:
        message = (
            f"The estimate rests on about {solved.n_effective_draws:.0f} effective draws, too few "
            f"to judge its error. {MORE_DRAWS}"
        )
        findings = (Finding.warning("few-effective-draws", message),)
    return Estimate(solved.log_evidence, solved.mcse, findings, overlap=solved.overlap)
