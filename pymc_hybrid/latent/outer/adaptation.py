"""Integrate over θ, with a proposal that starts from the draws and then follows its own weights.

The draws never enter the estimate, so it does not matter where the sampler failed to go.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.latent.integrator import Unsuitable, log_sum_exp
from pymc_hybrid.latent.marginal import Marginal
from pymc_hybrid.latent.outer.proposal import Proposal, fit_proposal
from pymc_hybrid.latent.outer.stage import N_REPLICATES, Stage
from pymc_hybrid.latent.outer.surrogate import MAX_POINTS, fit_surrogate
from pymc_hybrid.sampling.autocorrelation import effective_sample_size

MAX_FITTED_DRAWS = 2000
MAX_ROUNDS = 8
# Under a proposal that covers the posterior, no weight is more than this many times the mean.
# Each dimension adds a little misfit that no refitting removes.
LARGEST_WEIGHT, LARGEST_WEIGHT_PER_DIMENSION = 4.0, 1.0


def round_size(dimension: int) -> int:
    """Enough points to fit a surrogate in so many dimensions."""
    return (
        2 * N_REPLICATES
        if dimension == 0
        else 128
        if dimension <= 2
        else 256
        if dimension <= 8
        else 512
    )


def exploring_share(dimension: int) -> float:
    """The wide component's share of the first round, which looks for mass beyond the draws."""
    return 0.5 if dimension <= 8 else 0.25


def integrate_outer(
    marginal: Marginal,
    draws: Array,
    settings: Settings,
    allowance: Callable[[float], int],
    rng: np.random.Generator,
) -> Stage:
    """``draws`` is (chain, draw, θ). Given an error, ``allowance`` says how many points are left."""
    size = round_size(draws.shape[2])
    pool = _Pool(draws)
    proposal = replace(pool.fit_proposal(rng), wide_share=exploring_share(draws.shape[2]))
    for _ in range(MAX_ROUNDS):
        stage = Stage(marginal, proposal, None, -np.inf, rng)
        stage.extend(size)
        if not np.isfinite(stage.log_weights).any():
            raise Unsuitable("the marginal density is zero near the draws")
        pool.add(stage)
        is_covered = _covers(stage)
        proposal = pool.fit_proposal(rng)
        if is_covered or allowance(np.inf) < 3 * size:
            break

    while True:
        log_scale = pool.log_evidence()
        surrogate = fit_surrogate(proposal, pool.points, pool.log_density - log_scale)
        stage = Stage(marginal, proposal, surrogate, log_scale, rng)
        stage.extend(min(max(len(pool.points), 2 * size), allowance(np.inf)))
        error = stage.estimate()[1]
        # A better surrogate is worth these points if the target is more than twice as many away.
        can_improve = len(pool.points) < MAX_POINTS or not _covers(stage)
        is_affordable = allowance(error) > 4 * len(stage.points) and pool.n_rounds < MAX_ROUNDS
        if error <= 1.5 * settings.target_mcse and _covers(stage):
            break
        if not (can_improve and is_affordable and draws.shape[2]):
            break
        pool.add(stage)
        proposal = pool.fit_proposal(rng)

    while not (error := stage.estimate()[1]) <= settings.target_mcse or not settings.target_mcse:
        if (left := allowance(error)) < N_REPLICATES or error == 0:
            break
        stage.extend(min(len(stage.points), left))
    return stage


def _covers(stage: Stage) -> bool:
    weights = np.exp(stage.log_weights - stage.log_weights.max())
    dimension = stage.points.shape[1]
    limit = LARGEST_WEIGHT + LARGEST_WEIGHT_PER_DIMENSION * dimension
    return dimension == 0 or (1 - stage.proposal.wide_share) / weights.mean() < limit


class _Pool:
    """The draws, and all the points so far under the balance weights of Cornuet et al. (2012)."""

    def __init__(self, draws: Array) -> None:
        n_chains, n_draws, dimension = draws.shape
        flat = draws.reshape(n_chains * n_draws, dimension)
        self._draws = flat[:: -(-len(flat) // MAX_FITTED_DRAWS)]
        sizes = [effective_sample_size(draws[..., i]) for i in range(dimension)]
        self._draws_worth = min(float(np.median(sizes or [1])), len(self._draws))
        self._stages: list[Stage] = []
        self.points, self.log_density = np.empty((0, dimension)), np.empty(0)
        self._log_weights = np.empty(0)

    @property
    def n_rounds(self) -> int:
        return len(self._stages)

    def add(self, stage: Stage) -> None:
        self._stages.append(stage)
        self.points = np.vstack([self.points, stage.points])
        self.log_density = np.r_[self.log_density, stage.log_density]
        each = [s.proposal.log_density(self.points) + np.log(len(s.points)) for s in self._stages]
        self._log_weights = self.log_density - log_sum_exp(np.array(each), axis=0)
        if not _covers(stage):
            self._draws_worth /= 3  # They have been shown to miss something.

    def log_evidence(self) -> float:
        return float(log_sum_exp(self._log_weights, axis=0))

    def fit_proposal(self, rng: np.random.Generator) -> Proposal:
        weights = np.full(len(self._draws), self._draws_worth / len(self._draws))
        if not self._stages:
            return fit_proposal(self._draws, weights, self._draws_worth, rng)
        # Capping the few largest keeps the fit from collapsing onto them (Koblents and Míguez, 2015).
        finite = np.sort(self._log_weights[np.isfinite(self._log_weights)])
        cap = finite[-min(self.points.shape[1] + 3, len(finite))]
        own = np.exp(np.minimum(self._log_weights, cap) - cap)
        weights = np.r_[weights, own * own.sum() / (own**2).sum()]
        return fit_proposal(np.vstack([self._draws, self.points]), weights, weights.sum(), rng)
