"""All that is known of the posterior of θ: the draws, and the weighted points so far."""

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.integrator import log_sum_exp
from pymc_hybrid.latent.outer.proposal import Proposal, fit_proposal
from pymc_hybrid.latent.outer.stage import Stage
from pymc_hybrid.sampling.autocorrelation import effective_sample_size

# More draws make the fit slower, and hardly better.
MAX_DRAWS = 2000
# The draws count this many times less after each round that finds mass which they lack.
DISCOUNT = 3.0


class Pool:
    """Points are weighed against the mixture of all the proposals (Cornuet et al., 2012)."""

    def __init__(self, draws: Array) -> None:
        n_chains, n_draws, dimension = draws.shape
        flat = draws.reshape(n_chains * n_draws, dimension)
        self._draws = flat[:: -(-len(flat) // MAX_DRAWS)]
        sizes = [effective_sample_size(draws[..., i]) for i in range(dimension)]
        self._draws_worth = min(float(np.median(sizes or [1])), len(self._draws))
        self._stages: list[Stage] = []
        self.points, self.log_density = np.empty((0, dimension)), np.empty(0)
        self._log_weights = np.empty(0)

    def __len__(self) -> int:
        return len(self._stages)

    def add(self, stage: Stage) -> None:
        self._stages.append(stage)
        self.points = np.vstack([self.points, stage.points])
        self.log_density = np.r_[self.log_density, stage.log_density]
        each = [s.proposal.log_density(self.points) + np.log(len(s.points)) for s in self._stages]
        self._log_weights = self.log_density - log_sum_exp(np.array(each), axis=0)
        if not stage.covers:
            self._draws_worth /= DISCOUNT

    def log_evidence(self) -> float:
        return float(log_sum_exp(self._log_weights, axis=0))

    def fit_proposal(self, rng: np.random.Generator) -> Proposal:
        weights = np.full(len(self._draws), self._draws_worth / len(self._draws))
        if self._stages:
            # A cap keeps the fit from collapsing onto a few points (Koblents and Míguez, 2015).
            finite = np.sort(self._log_weights[np.isfinite(self._log_weights)])
            cap = finite[-min(self.points.shape[1] + 3, len(finite))]
            own = np.exp(np.minimum(self._log_weights, cap) - cap)
            weights = np.r_[weights, own * own.sum() / (own**2).sum()]
        return fit_proposal(np.vstack([self._draws, self.points]), weights, weights.sum(), rng)
