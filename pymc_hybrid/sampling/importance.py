"""Importance weights at the proposal's own points and at the held-out draws."""

from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Weighted
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.quasi_monte_carlo import N_REPLICATES, Replicates
from pymc_hybrid.sampling.sample import Sample, useful_size
from pymc_hybrid.sampling.space import Space
from pymc_hybrid.sampling.stopping import FIRST_BATCH
from pymc_hybrid.transport.proposal import Proposal

# Points × parameters in one batch: 16 MB an array.
BATCH_VALUES = 2_000_000


class ImportanceWeights:
    """log(posterior / q) on both sides. ``weighted`` keeps the points of the first batch."""

    least_cost = N_REPLICATES

    def __init__(
        self,
        space: Space,
        sample: Sample,
        proposal: Proposal,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._proposal = space, proposal
        self._replicates = Replicates(proposal, rng, quasi_random=settings.quasi_random)
        self.weighted: Weighted | None = None
        self.at_draws = proposal.log_ratio(sample.held_out).reshape(sample.n_held_out_runs, -1)
        self.at_proposal: Array = np.empty((N_REPLICATES, 0))
        self.leaves: Array = np.empty((N_REPLICATES, 0), dtype=int)
        self.extend(min(FIRST_BATCH, 2 * useful_size(space.dimension), space.remaining))
        if not np.isfinite(self.at_proposal).any():
            raise EvidenceError(
                "The density is zero at every point tried near the draws, so they lie on a surface "
                "or in a sliver. Remove the constraint by a change of variables, or declare bounds."
            )

    @property
    def cost(self) -> int:
        return self.at_proposal.size

    def extend(self, n_evaluations: int) -> None:
        count = n_evaluations // N_REPLICATES
        most = max(BATCH_VALUES // (N_REPLICATES * self._space.dimension), 1)
        for done in range(0, count, most):
            position, log_q, leaves = self._replicates.draw(min(most, count - done))
            log_ratio = self._space.evaluate(position).log_density - log_q
            log_ratio = np.where(np.isfinite(log_ratio), log_ratio, -np.inf)
            log_ratio = log_ratio.reshape(N_REPLICATES, -1)
            self.at_proposal = np.hstack([self.at_proposal, log_ratio])
            self.leaves = np.hstack([self.leaves, leaves.reshape(log_ratio.shape)])
            if self.weighted is None:
                bounded = _BoundedProposal(self._proposal, self._space.unbounded)
                self.weighted = Weighted(*bounded.carry(position, log_q), log_ratio, bounded)


@dataclass(frozen=True, eq=False)
class _BoundedProposal:
    """The proposal in the problem's own coordinates."""

    proposal: Proposal
    unbounded: Unbounded

    def draw(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            count = max(n_points // N_REPLICATES, 1)
            return self.carry(*Replicates(self.proposal, rng).draw(count)[:2])

    def log_density(self, position: Array) -> Array:
        with np.errstate(all="ignore"):
            points = self.unbounded.forward(Points(position, np.zeros(len(position)), None))
            return -self.proposal.log_ratio(points)

    def carry(self, position: Array, log_q: Array) -> tuple[Array, Array]:
        position, log_jacobian = self.unbounded.inverse(position)
        log_q = (log_q - log_jacobian).reshape(N_REPLICATES, -1)
        return position.reshape(*log_q.shape, -1), log_q
