"""Where q overlaps the posterior poorly, cross the gap along Proposition 1's path.

The path is π_t ∝ q × (posterior / q)ᵗ. Particles go up it from q (Neal, 2001) and others go down it
from held-out draws. Their log weights stand to each other as log(posterior / q) does on the two
sides of a plain bridge (Crooks, 2000), so the same bridge, error and checks apply.
"""

from itertools import pairwise

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.sampling.kernels import Mover, Particles
from pymc_hybrid.sampling.sample import Sample

# The fewest particles in each direction and batch: enough for an error, and for workers to share.
MIN_BATCH = 96
# More are moved together, up to this many values, since each move has a fixed cost too.
BATCH_VALUES = 8000
N_TUNING_MOVES = 8
# The weights' variance is about the divergence × the moves' memory (2 or 3) over the number of
# steps. This brings it near 1, past which more particles serve as well as more steps.
STEPS_PER_NAT = 3
MIN_STEPS = 8


class Annealer:
    """Log weights of particles that went up the path, as (particle, 1), and down, as (1, n)."""

    def __init__(self, mover: Mover, sample: Sample, divergence: float) -> None:
        """Tune on particles that are then discarded, so that the path is fixed in advance."""
        self._mover, self._draws = mover, sample.held_out
        self._rows: Array = np.empty(0, dtype=int)
        particles = mover.adopt(self._draws.take(self._spread_rows(MIN_BATCH // 2)))
        for _ in range(N_TUNING_MOVES):
            particles = mover.glide(particles, adapt=True)
        affordable = mover.space.remaining // (2 * MIN_BATCH * mover.n_leaps) - 1
        wanted = STEPS_PER_NAT * divergence / min(mover.angle * mover.n_leaps, 1) ** 2
        n_steps = int(min(max(wanted, MIN_STEPS), affordable))
        # Short steps at both ends, where a tail that only one side has makes the ratio wildest.
        self._powers = np.sin(np.linspace(0, np.pi / 2, max(n_steps, 1) + 1)) ** 2
        self.log_ratio: Array = np.empty((0, 1))
        self.leaves: Array = np.empty((0, 1), dtype=int)
        self.at_draws: Array = np.empty((1, 0))

    @property
    def n_steps(self) -> int:
        return len(self._powers) - 1

    @property
    def least_cost(self) -> int:
        return MIN_BATCH * self._pair_cost

    @property
    def _pair_cost(self) -> int:
        return 2 * self.n_steps * self._mover.n_leaps

    def extend(self, n_evaluations: int) -> None:
        """Send one more batch each way, on up to ``n_evaluations``, or else the least cost."""
        most = min(n_evaluations // self._pair_cost, BATCH_VALUES // self._mover.proposal.dimension)
        size = max(most, MIN_BATCH)
        particles = self._mover.draw(size)
        self.leaves = np.vstack([self.leaves, particles.leaves[:, None]])
        self.log_ratio = np.vstack([self.log_ratio, self._travel(particles, self._powers)[:, None]])
        rows = self._spread_rows(size)
        going_down = -self._travel(self._mover.adopt(self._draws.take(rows)), self._powers[::-1])
        # In the draws' own order, so that their autocorrelation, or their reuse, shows.
        rows = np.r_[self._rows, rows]
        order = rows.argsort(kind="stable")
        self._rows, self.at_draws = rows[order], np.r_[self.at_draws[0], going_down][None, order]

    def _spread_rows(self, size: int) -> Array:
        """Return the next rows of a sequence that covers the draws evenly at every length."""
        golden = (np.sqrt(5) - 1) / 2 * (len(self._rows) + np.arange(size)) % 1
        return (golden * len(self._draws.position)).astype(int)

    def _travel(self, particles: Particles, powers: Array) -> Array:
        log_weight = (powers[1] - powers[0]) * particles.log_ratio
        for power, following in pairwise(powers[1:]):
            particles = self._mover.glide(particles, power)
            log_weight += (following - power) * particles.log_ratio
        return log_weight
