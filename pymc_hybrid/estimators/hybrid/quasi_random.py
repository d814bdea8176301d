"""Weigh points of q that are spread more evenly than chance would spread them."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_hybrid.estimators.hybrid.space import Space
from pymc_hybrid.partition.proposal import Proposal
from pymc_hybrid.problem import Array

# Independent scrambles, whose scatter gives the error: good to 18%, and each still long enough
# to gain from its evenness.
N_REPLICATES = 16
# Points come in mirrored pairs, which cancel whatever skew the maps have left.
POINTS_PER_STEP = 2 * N_REPLICATES
# Past this, scrambling takes longer than its small gain is worth.
MAX_SOBOL_DIMENSION = 1200
# Points × parameters in one batch: 16 MB an array.
BATCH_VALUES = 2_000_000


class Replicates:
    """log(posterior / q), and the leaf, at (replicate, point) draws of q that can be added to."""

    def __init__(self, space: Space, proposal: Proposal, rng: np.random.Generator) -> None:
        self._space, self._proposal, self._rng = space, proposal, rng
        self._engines = []
        if proposal.dimension <= MAX_SOBOL_DIMENSION:
            width = proposal.dimension + (len(proposal.pieces) > 1)
            self._engines = [qmc.Sobol(width, rng=rng) for _ in range(N_REPLICATES)]
        self.log_ratio: Array = np.empty((N_REPLICATES, 0))
        self.leaves: Array = np.empty((N_REPLICATES, 0), dtype=int)

    def extend(self, n_points: int) -> None:
        """Add up to ``n_points`` points."""
        n_steps = n_points // POINTS_PER_STEP
        most = max(BATCH_VALUES // (POINTS_PER_STEP * self._proposal.dimension), 1)
        for done in range(0, n_steps, most):
            normal, leaves = self._draw(min(most, n_steps - done))
            normal, leaves = np.hstack([normal, -normal]), np.hstack([leaves, leaves])
            position, log_q = self._proposal.from_normal(
                normal.reshape(leaves.size, -1), leaves.ravel()
            )
            log_ratio = self._space.evaluate(position).log_density - log_q
            log_ratio[~np.isfinite(log_ratio)] = -np.inf
            self.log_ratio = np.hstack([self.log_ratio, log_ratio.reshape(leaves.shape)])
            self.leaves = np.hstack([self.leaves, leaves])

    def _draw(self, count: int) -> tuple[Array, Array]:
        dimension = self._proposal.dimension
        if not self._engines:
            leaves = self._proposal.choose_leaves(self._rng.random((N_REPLICATES, count)))
            return self._rng.standard_normal((N_REPLICATES, count, dimension)), leaves
        # Asking for one point first spares SciPy's warning about counts that are not powers of 2.
        uniform = np.stack([np.vstack([e.random(1), e.random(count - 1)]) for e in self._engines])
        uniform += 2.0**-31  # The middle of each of Sobol's cells, so never 0.
        return ndtri(uniform[..., -dimension:]), self._proposal.choose_leaves(uniform[..., 0])
