"""Points of a proposal that are spread more evenly than chance would spread them.

They are Sobol points under random digital shifts (L'Ecuyer and Lemieux, 2002).
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_hybrid.core.problem import Array
from pymc_hybrid.transport.proposal import Proposal

# Independent random shifts, whose scatter gives the error: good to 18%, and each still long enough
# to gain from its evenness.
N_REPLICATES = 16
# SciPy's Sobol sequence ends near here, and its gain has faded long before.
MAX_SOBOL_DIMENSION = 20_000
BITS = 30


class Replicates:
    """Independent sequences of points, each of which follows the proposal."""

    def __init__(
        self, proposal: Proposal, rng: np.random.Generator, *, quasi_random: bool = True
    ) -> None:
        self._proposal, self._rng = proposal, rng
        self._sobol = None
        if quasi_random and proposal.dimension <= MAX_SOBOL_DIMENSION:
            width = proposal.dimension + (len(proposal.pieces) > 1)
            # One scramble serves all: given it, digital shifts are independent and unbiased.
            self._sobol = qmc.Sobol(width, bits=BITS, rng=rng)
            self._shifts = rng.integers(2**BITS, size=(N_REPLICATES, 1, width), dtype=np.int32)

    def draw(self, count: int) -> tuple[Array, Array, Array]:
        """Return the next ``count`` points of each sequence in turn, log q there, and leaves."""
        dimension = self._proposal.dimension
        if self._sobol is None:
            leaves = self._proposal.choose_leaves(self._rng.random((N_REPLICATES, count)))
            normal = self._rng.standard_normal((N_REPLICATES, count, dimension))
        else:
            # One point first spares SciPy's warning about counts that are not powers of 2.
            shared = np.vstack([self._sobol.random(1), self._sobol.random(count - 1)])
            # The middle of each of Sobol's cells, so never 0.
            uniform = (((shared * 2**BITS).astype(np.int32) ^ self._shifts) + 0.5) / 2**BITS
            leaves = self._proposal.choose_leaves(uniform[..., 0])
            normal = ndtri(uniform[..., -dimension:])
        leaves = leaves.ravel()
        return *self._proposal.from_normal(normal.reshape(-1, dimension), leaves), leaves
