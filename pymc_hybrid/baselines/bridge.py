"""Bridge sampling (Meng and Wong, 1996) and its Warp-III form (Meng and Schilling, 2002).

Both use the draws as R's bridgesampling does, and make as many evaluations.
"""

import numpy as np

from pymc_hybrid.baselines.normal_proposal import NormalProposal
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Budget, Estimate
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.sampling.bridge import solve_bridge

# The standard error is a large-sample one. It starts to mislead with fewer effective draws than
# this, or with fewer points where the posterior and the proposal both have mass.
MIN_EFFECTIVE_DRAWS = 50
MIN_SHARED_POINTS = 20
MAX_MCSE = 0.1  # Beyond this, a Bayes factor is uncertain by over 20%.

MORE_DRAWS = "Sample for longer, or use method='hybrid'."


def bridge(target: Target, budget: Budget, rng: np.random.Generator) -> Estimate:
    """Bridge between the posterior and a normal."""
    proposal = NormalProposal.fit(target)
    at_draws = proposal.log_ratio(proposal.at_held_out())
    at_proposal = proposal.log_ratio(proposal.sample(rng, len(at_draws)))
    return optimal_bridge(at_proposal, at_draws.reshape(proposal.held_out.shape))


def warp_bridge(target: Target, budget: Budget, rng: np.random.Generator) -> Estimate:
    """The same after averaging the posterior with its mirror image, which removes its skew."""
    proposal = NormalProposal.fit(target)

    def log_ratio(points: Points) -> Array:
        mirrored = proposal.unbounded.evaluate(target, 2 * proposal.mean - points.position)
        average = np.logaddexp(points.log_density, mirrored.log_density) - np.log(2)
        return proposal.log_ratio(points._replace(log_density=average))

    at_draws = log_ratio(proposal.at_held_out())
    at_proposal = log_ratio(proposal.sample(rng, len(at_draws)))
    return optimal_bridge(at_proposal, at_draws.reshape(proposal.held_out.shape))


def optimal_bridge(at_proposal: Array, at_draws: Array) -> Estimate:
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
    gap = solve_bridge(at_proposal[:, None], at_draws, n_distinct)
    if gap.n_effective_draws < MIN_EFFECTIVE_DRAWS:
        warning = (
            f"The estimate has not converged: it rests on about {gap.n_effective_draws:.0f} "
            f"effective draws, too few to judge its error. {MORE_DRAWS}"
        )
    elif gap.n_shared < MIN_SHARED_POINTS:
        warning = (
            "The estimate has not converged: the normal proposal and the posterior barely overlap, "
            f"so it may be off by far more than its standard error. {MORE_DRAWS}"
        )
    elif gap.disagreement > 0:
        warning = (
            "The draws and the proposal's points disagree about the posterior's shape, so the "
            "draws are approximate or miss part of it. Sample with MCMC until the chains mix, or "
            "use method='hybrid'."
        )
    else:
        return Estimate(
            gap.log_evidence, gap.mcse, large_error_warning(gap.mcse), overlap=gap.overlap
        )
    return Estimate(gap.log_evidence, gap.mcse, (warning,), overlap=gap.overlap)


def large_error_warning(mcse: float) -> tuple[str, ...]:
    """A warning if the standard error is too large to be of use, else nothing."""
    if mcse <= MAX_MCSE:
        return ()
    return (
        f"The standard error is {mcse:.2f} nats, as a normal proposal fits this posterior poorly. "
        + MORE_DRAWS,
    )
