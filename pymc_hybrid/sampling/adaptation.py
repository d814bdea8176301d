"""Adaptive importance sampling, for an integrand of few dimensions whose values are costly.

The proposal starts from the draws and then follows its own weights. The draws never enter the
estimate, so it does not matter where the sampler failed to go.
"""

import numpy as np

from pymc_hybrid.core.numerics import evenly, log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.sampling.autocorrelation import effective_sample_size
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand, Unsuitable
from pymc_hybrid.sampling.surrogate import MAX_POINTS, fit_surrogate
from pymc_hybrid.sampling.weighted import clipped
from pymc_hybrid.transport.mixture import MixtureFit, fit_mixture

# In more dimensions the weights have a heavy tail, and it takes a bridge to the draws to tame it.
MAX_ADAPTED_DIMENSION = 20
# A proposal that has not settled by then is held back by its family, not by its points.
MAX_ROUNDS = 8
# The wide component's share of the final proposal bounds the weights, at a small cost in variance.
DEFENSIVE_SHARE = 0.125
# In more dimensions few wide points land anywhere useful, and a surrogate needs more points.
MANY_DIMENSIONS = 8
# Under a good proposal no weight is more than this many times the mean, plus one a dimension.
LARGEST_WEIGHT = 3.0
# The draws count this many times less after each round that finds mass which they lack.
DISCOUNT = 3.0
# So little work is well spent on looking further into the tails.
SPARE_SECONDS = 0.4


def least_round(dimension: int) -> int:
    """Enough points to fit a surrogate in so many dimensions."""
    return 128 * 2 ** ((dimension > 2) + (dimension > MANY_DIMENSIONS)) if dimension else 32


def can_adapt(integrand: Integrand) -> bool:
    """Whether it needs no draws in its estimate. Any other integrand is bridged to them."""
    is_small = integrand.dimension <= MAX_ADAPTED_DIMENSION
    return integrand.is_reduced and is_small and not integrand.discrete.any()


def adapt(
    integrand: Integrand, draws: Array, settings: Settings, rng: np.random.Generator
) -> ImportanceSampler:
    """Return a sampler with its first points. ``draws`` is (chain, draw, d), and may be poor."""
    least = least_round(integrand.dimension)
    spare = min(SPARE_SECONDS / integrand.point_seconds, integrand.remaining / 2) / least
    size = least * 2 ** int(np.clip(np.log2(spare / 4), 0, 2))
    pool, n_exploring = _Pool(draws), 2 if integrand.dimension and spare >= 4 else 1
    while True:
        fit, is_exploring = pool.fit(rng), len(pool.samplers) < n_exploring
        wide_share, n_points = DEFENSIVE_SHARE, max(len(pool.log_density), 2 * size)
        if is_exploring:
            wide_share, n_points = 0.5 if integrand.dimension <= MANY_DIMENSIONS else 0.25, size
        sampler = ImportanceSampler(integrand, fit.proposal(wide_share), n_points, rng)
        _allow_for_failures(sampler, fit, pool, settings)
        weights = np.exp(sampler.sample.log_weight - sampler.sample.log_weight.max())
        covers = (1 - wide_share) / weights.mean() < LARGEST_WEIGHT + integrand.dimension
        can_repeat = integrand.dimension and len(pool.samplers) < MAX_ROUNDS
        if is_exploring:
            if can_repeat and not covers and integrand.remaining >= 3 * size:
                n_exploring = max(n_exploring, len(pool.samplers) + 2)
        else:
            log_density = pool.log_density - log_sum_exp(pool.log_weight)
            sampler.control = fit_surrogate(fit, sampler.proposal, pool.points, log_density, rng)
            integral = sampler.estimate()
            # An error far from the target is cut faster by a better surrogate than by more points.
            can_learn = len(log_density) < MAX_POINTS and integral.mcse > 1.5 * settings.target_mcse
            has_room = can_repeat and sampler.allowance(integral, settings) > 4 * n_points
            if not (has_room and can_learn) and (
                covers or not can_repeat or integrand.remaining < 4 * n_points
            ):
                return sampler
        pool.add(sampler, covers)


def _allow_for_failures(
    sampler: ImportanceSampler, fit: MixtureFit, pool: "_Pool", settings: Settings
) -> None:
    """Count the fitted mass at points with no value. Refits shun those, so the most seen stands."""
    share = sampler.failed_share(fit.proposal(0))
    sampler.missing_mass = max([share, *(each.missing_mass for each in pool.samplers)])
    # Once half of the evaluations are spent, it is too late for another route.
    is_early = sampler.integrand.budget.remaining > sampler.integrand.budget.spent
    is_zero = not np.isfinite(sampler.sample.log_weight).any()
    # Nor would one that rests on the draws see the mass beyond them, as in a funnel's neck.
    is_among_draws = pool.spans(sampler.failures).any()
    if is_zero or (is_early and is_among_draws and share > settings.negligible_mass):
        raise Unsuitable("the integrand has no value where the posterior has mass")


class _Pool:
    """The draws, and all points so far, weighed against all proposals (Cornuet et al., 2012)."""

    def __init__(self, draws: Array) -> None:
        n_chains, n_draws, dimension = draws.shape
        flat = draws.reshape(n_chains * n_draws, dimension)
        self._draws = flat[evenly(len(flat), MAX_POINTS)]
        sizes = [effective_sample_size(draws[..., i]) for i in range(dimension)]
        self._draws_worth = min(float(np.median(sizes or [1])), len(self._draws))
        self.samplers: list[ImportanceSampler] = []
        self.points, self.log_density = np.empty((0, dimension)), np.empty(0)
        self.log_weight = np.empty(0)

    def spans(self, points: Array) -> Array:
        """Whether each point lies within the draws' range in every coordinate."""
        lowest, highest = self._draws.min(axis=0), self._draws.max(axis=0)
        return np.asarray(((lowest <= points) & (points <= highest)).all(axis=1))

    def add(self, sampler: ImportanceSampler, covers: bool) -> None:
        self.samplers.append(sampler)
        sample = sampler.sample
        self.points = np.vstack([self.points, sample.points])
        self.log_density = np.append(self.log_density, sample.log_weight + sample.log_proposal)
        each = [s.proposal.log_density(self.points) + np.log(s.sample.size) for s in self.samplers]
        self.log_weight = self.log_density - log_sum_exp(np.array(each), axis=0)
        self._draws_worth /= 1 if covers else DISCOUNT

    def fit(self, rng: np.random.Generator) -> MixtureFit:
        weights = np.full(len(self._draws), self._draws_worth / len(self._draws))
        if self.samplers:
            own = clipped(self.log_weight)
            weights = np.r_[weights, own / (own @ own)]
        return fit_mixture(np.vstack([self._draws, self.points]), weights, rng)
