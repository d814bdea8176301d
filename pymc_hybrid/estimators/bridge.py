"""Bridge sampling with a normal proposal (Meng and Wong, 1996) and Warp-III (Meng and Schilling,
2002). Both use the draws as R's bridgesampling does, and make as many evaluations.
"""

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit, logsumexp

from pymc_hybrid.autocorrelation import effective_sample_size
from pymc_hybrid.errors import EvidenceError
from pymc_hybrid.estimators.base import Budget, Estimate, Overlap
from pymc_hybrid.estimators.normal_proposal import NormalProposal
from pymc_hybrid.problem import Array
from pymc_hybrid.target import Points, Target

# The standard error is a large-sample one. It starts to mislead with fewer effective draws than
# this, or with fewer points where the posterior and the proposal both have mass.
MIN_EFFECTIVE_DRAWS = 50
MIN_SHARED_POINTS = 20
MAX_MCSE = 0.1  # Beyond this, a Bayes factor is uncertain by over 20%.
# Each of the two tests of the draws raises a false alarm in under 1 run of 1,000.
MAX_DISAGREEMENT = 4.0
MAX_SURPRISE = np.log(1000)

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
    The error is Frühwirth-Schnatter's (2004), with the draws' effective number.
    """
    if not np.isfinite(at_proposal).any():
        raise EvidenceError(
            "The posterior is zero at every point of the normal proposal. Declare the parameters' "
            "bounds, or use method='hybrid'."
        )
    # Repeats need not be neighbours, as after resampling, and then autocorrelation misses them.
    n_distinct = at_draws.size**2 / (np.unique(at_draws, return_counts=True)[1] ** 2).sum()
    n_effective = min(effective_sample_size(at_draws), n_distinct)
    log_prior_odds = np.log(n_effective / len(at_proposal))
    log_evidence = _solve(at_proposal, at_draws, log_prior_odds)
    overlap = Overlap(at_proposal - log_evidence, at_draws.ravel() - log_evidence)

    # The log odds that a point came from the posterior, had the two sides been pooled.
    proposal_odds = overlap.at_proposal + log_prior_odds
    draw_odds = at_draws - log_evidence + log_prior_odds
    proposal_terms, draw_terms = (
        _unit_mean(log_expit(proposal_odds)),
        _unit_mean(log_expit(-draw_odds)),
    )

    def standard_error(of_proposal: Array, of_draws: Array) -> float:
        n_draws = min(effective_sample_size(of_draws), n_distinct)
        return float(np.sqrt(of_proposal.var() / len(of_proposal) + of_draws.var() / n_draws))

    mcse = standard_error(proposal_terms, draw_terms)

    # Weighted by its terms, each side is a sample of one and the same bridge density, so a
    # bounded function of the ratio has the same mean on both, if the draws are the posterior's.
    proposal_score, draw_score = expit(proposal_odds), expit(draw_odds)
    proposal_mean = (proposal_terms * proposal_score).mean()
    draw_mean = (draw_terms * draw_score).mean()
    tolerance = MAX_DISAGREEMENT * standard_error(
        proposal_terms * (proposal_score - proposal_mean), draw_terms * (draw_score - draw_mean)
    )
    # A proposal point outdoes every draw, and has odds t, with probability below 1/t.
    missed_mass = proposal_odds.max() > max(draw_odds.max(), MAX_SURPRISE)

    n_shared = proposal_score.sum()
    if n_effective < MIN_EFFECTIVE_DRAWS:
        warning = (
            f"The estimate has not converged: it rests on about {n_effective:.0f} effective draws, "
            f"too few to judge its error. {MORE_DRAWS}"
        )
    elif n_shared < MIN_SHARED_POINTS:
        warning = (
            "The estimate has not converged: the normal proposal and the posterior barely overlap, "
            f"so it may be off by far more than its standard error. {MORE_DRAWS}"
        )
    elif abs(proposal_mean - draw_mean) > tolerance or missed_mass:
        warning = (
            "The draws and the proposal's points disagree about the posterior's shape, so the "
            "draws are approximate or miss part of it. Sample with MCMC until the chains mix, or "
            "use method='hybrid'."
        )
    else:
        return Estimate(log_evidence, mcse, large_error_warning(mcse), overlap=overlap)
    return Estimate(log_evidence, mcse, (warning,), overlap=overlap)


def large_error_warning(mcse: float) -> tuple[str, ...]:
    """A warning if the standard error is too large to be of use, else nothing."""
    if mcse <= MAX_MCSE:
        return ()
    return (
        f"The standard error is {mcse:.2f} nats, as a normal proposal fits this posterior poorly. "
        + MORE_DRAWS,
    )


def _solve(at_proposal: Array, at_draws: Array, log_prior_odds: float) -> float:
    """The fixed point of Meng and Wong's iteration.

    The iteration itself oscillates when the overlap is poor, but its equation is monotone in
    log Z, so bracketing always finds the root.
    """

    def imbalance(log_evidence: float) -> float:
        shift = log_prior_odds - log_evidence
        from_proposal = logsumexp(log_expit(at_proposal + shift), b=1 / at_proposal.size)
        from_draws = logsumexp(log_expit(-at_draws - shift), b=1 / at_draws.size)
        return float(from_proposal - from_draws - log_prior_odds)

    # Widen from the median, since single ratios can be as far out as 1e300.
    centre, reach = np.median(at_draws), 1.0
    while imbalance(centre - reach) < 0 or imbalance(centre + reach) > 0:
        reach *= 4
    return float(optimize.brentq(imbalance, centre - reach, centre + reach, maxiter=2000))


def _unit_mean(log_terms: Array) -> Array:
    terms = np.exp(log_terms - log_terms.max())
    return terms / terms.mean()
