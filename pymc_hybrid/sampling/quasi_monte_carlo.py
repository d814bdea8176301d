"""Weigh points of q that are spread more evenly than chance would spread them."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.space import Space
from pymc_hybrid.transport.proposal import Proposal

# Independent random shifts, whose scatter gives the error: good to 18%, and each still long enough
# to gain from its evenness.
N_REPLICATES = 16
# SciPy's Sobol sequence ends near here, and its gain has faded long before.
MAX_SOBOL_DIMENSION = 20_000
BITS = 30
# Points × parameters in one batch: 16 MB an array.
BATCH_VALUES = 2_000_000


class Replicates:
    """log(posterior / q), and the leaf, at (replicate, point) draws of q that can be added to."""

    def __init__(self, space: Space, proposal: Proposal, rng: np.random.Generator) -> None:
        self._space, self._proposal, self._rng = space, proposal, rng
        self._sobol = None
        if proposal.dimension <= MAX_SOBOL_DIMENSION:
            width = proposal.dimension + (len(proposal.pieces) > 1)
            # One scramble serves all: given it, digital shifts are independent and unbiased.
            self._sobol = qmc.Sobol(width, bits=BITS, rng=rng)
            self._shifts = rng.integers(2**BITS, size=(N_REPLICATES, 1, width), dtype=np.int32)
        self.log_ratio: Array = np.empty((N_REPLICATES, 0))
        self.leaves: Array = np.empty((N_REPLICATES, 0), dtype=int)

    def extend(self, n_points: int) -> None:
        """Add up to ``n_points`` points."""
        count = n_points // N_REPLICATES
        most = max(BATCH_VALUES // (N_REPLICATES * self._proposal.dimension), 1)
        for done in range(0, count, most):
            normal, leaves = self._draw(min(most, count - done))
            position, log_q = self._proposal.from_normal(
                normal.reshape(leaves.size, -1), leaves.ravel()
            )
            log_ratio = self._space.evaluate(position).log_density - log_q
            log_ratio[~np.isfinite(log_ratio)] = -np.inf
            self.log_ratio = np.hstack([self.log_ratio, log_ratio.reshape(leaves.shape)])
            self.leaves = np.hstack([self.leaves, leaves])

    def _draw(self, count: int) -> tuple[Array, Array]:
        dimension = self._proposal.dimension
        if self._sobol is None:
            leaves = self._proposal.choose_leaves(self._rng.random((N_REPLICATES, count)))
            return self._rng.standard_normal((N_REPLICATES, count, dimension)), leaves
        # Asking for one point first spares SciPy's warning about counts that are not powers of 2.
        shared = np.vstack([self._sobol.random(1), self._sobol.random(count - 1)])
        # The middle of each of Sobol's cells, so never 0.
        uniform = (((shared * 2**BITS).astype(np.int32) ^ self._shifts) + 0.5) / 2**BITS
        return ndtri(uniform[..., -dimension:]), self._proposal.choose_leaves(uniform[..., 0])
