"""Where q overlaps the posterior poorly, cross the gap along Proposition 1's path.

The path is π_t ∝ q × (posterior / q)ᵗ. Particles go up it from q (Neal, 2001) and others go down it
from held-out draws. Their log weights stand to each other as log(posterior / q) does on the two
sides of a plain bridge (Crooks, 2000), so the same bridge, error and checks apply.
"""

import numpy as np

from pymc_hybrid.estimators.hybrid.moves import Mover, Particles
from pymc_hybrid.estimators.hybrid.sample import Sample
from pymc_hybrid.problem import Array

# Particles in each direction and batch: enough for an error, and for workers to share.
BATCH = 96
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
        particles = mover.adopt(self._draws.take(self._spread_rows(0)[::2]))
        for _ in range(N_TUNING_MOVES):
            particles = mover.glide(particles, adapt=True)
        affordable = mover.space.remaining // (2 * BATCH * mover.n_leaps) - 1
        wanted = STEPS_PER_NAT * divergence / min(mover.angle * mover.n_leaps, 1) ** 2
        n_steps = int(min(max(wanted, MIN_STEPS), affordable))
        # Short steps at both ends, where a tail that only one side has makes the ratio wildest.
        self._powers = np.sin(np.linspace(0, np.pi / 2, max(n_steps, 1) + 1)) ** 2
        self.log_ratio: Array = np.empty((0, 1))
        self.leaves: Array = np.empty((0, 1), dtype=int)
        self.at_draws: Array = np.empty((1, 0))
        self._rows: Array = np.empty(0, dtype=int)

    @property
    def n_steps(self) -> int:
        return len(self._powers) - 1

    @property
    def batch_cost(self) -> int:
        return 2 * BATCH * self.n_steps * self._mover.n_leaps

    def extend(self) -> None:
        """Send one more batch each way."""
        particles = self._mover.draw(BATCH)
        self.leaves = np.vstack([self.leaves, particles.leaves[:, None]])
        self.log_ratio = np.vstack([self.log_ratio, self._travel(particles, self._powers)[:, None]])
        rows = self._spread_rows(len(self._rows) // BATCH)
        going_down = -self._travel(self._mover.adopt(self._draws.take(rows)), self._powers[::-1])
        # In the draws' own order, so that their autocorrelation, or their reuse, shows.
        rows = np.r_[self._rows, rows]
        order = rows.argsort(kind="stable")
        self._rows, self.at_draws = rows[order], np.r_[self.at_draws[0], going_down][None, order]

    def _spread_rows(self, batch: int) -> Array:
        n_draws = len(self._draws.position)
        return (np.arange(BATCH) * n_draws // BATCH + batch) % n_draws

    def _travel(self, particles: Particles, powers: Array) -> Array:
        log_weight = (powers[1] - powers[0]) * particles.log_ratio
        for power, following in zip(powers[1:-1], powers[2:], strict=True):
            particles = self._mover.glide(particles, power)
            log_weight += (following - power) * particles.log_ratio
        return log_weight
