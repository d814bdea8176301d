"""Annealed importance sampling, for a proposal q that overlaps the posterior poorly.

The path is π_t ∝ q × (posterior / q)ᵗ. Particles go up it from q (Neal, 2001) and others go down it
from held-out draws. Their log weights stand to each other as log(posterior / q) does on the two
sides of a plain bridge (Crooks, 2000), so the same bridge, error and checks apply.
"""

from itertools import pairwise

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling import kernels
from pymc_hybrid.sampling.space import Space
from pymc_hybrid.sampling.stopping import Weights
from pymc_hybrid.transport.proposal import Proposal

# Past this divergence, in nats, annealing needs fewer evaluations than plain weights do.
MAX_PLAIN_DIVERGENCE = 5.0
# The fewest particles in each direction and batch: enough for an error, and for workers to share.
MIN_BATCH = 96
# More are moved together, up to this many values, since each move has a fixed cost too.
BATCH_VALUES = 8000
N_TUNING_MOVES = 8
# The weights' variance is about the divergence × the moves' memory (2 or 3) over the number of
# steps. This brings it near 1, past which more particles serve as well as more steps.
STEPS_PER_NAT = 3
MIN_STEPS = 8


def divergence(weights: Weights) -> float:
    """Return a robust Kullback-Leibler divergence between q and the posterior, both ways added."""
    inside = weights.at_proposal[weights.at_proposal > -np.inf]
    return float(np.median(weights.at_draws) - np.median(inside))


def would_pay(weights: Weights, space: Space) -> bool:
    least_cost = (N_TUNING_MOVES + 2 * (MIN_STEPS + 1)) * MIN_BATCH * kernels.MAX_LEAPFROG_STEPS
    return divergence(weights) > MAX_PLAIN_DIVERGENCE and space.remaining >= least_cost


class AnnealedWeights:
    """Log weights of particles that went up the path, as (particle, 1), and down, as (1, n)."""

    def __init__(
        self,
        space: Space,
        draws: Points,
        proposal: Proposal,
        divergence: float,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._draws, self._proposal, self._rng = space, draws, proposal, rng
        self._rows: Array = np.empty(0, dtype=int)
        self._angle = self._tune()
        self._move_cost = kernels.n_leapfrog_steps(space, self._angle)
        affordable = space.remaining // (2 * MIN_BATCH * self._move_cost) - 1
        wanted = STEPS_PER_NAT * divergence / min(self._angle * self._move_cost, 1) ** 2
        self.n_steps = max(int(min(max(wanted, MIN_STEPS), affordable)), 1)
        # Short steps at both ends, where a tail that only one side has makes the ratio wildest.
        self._powers = np.sin(np.linspace(0, np.pi / 2, self.n_steps + 1)) ** 2
        self._pair_cost = 2 * self.n_steps * self._move_cost
        self.at_proposal: Array = np.empty((0, 1))
        self.leaves: Array = np.empty((0, 1), dtype=int)
        self.at_draws: Array = np.empty((1, 0))
        self.extend(space.remaining // 8)  # A first look, which may be enough.

    @property
    def cost(self) -> int:
        return len(self._rows) * self._pair_cost

    @property
    def least_cost(self) -> int:
        return MIN_BATCH * self._pair_cost

    def extend(self, n_evaluations: int) -> None:
        """Send one more batch each way, on up to ``n_evaluations``, or else the least cost."""
        most = min(n_evaluations // self._pair_cost, BATCH_VALUES // self._space.dimension)
        size = max(most, MIN_BATCH)
        particles = kernels.draw_particles(self._rng, size, self._space, self._proposal)
        self.leaves = np.vstack([self.leaves, particles.leaves[:, None]])
        going_up = self._travel(particles, self._powers)
        self.at_proposal = np.vstack([self.at_proposal, going_up[:, None]])
        rows = self._spread_rows(size)
        particles = kernels.as_particles(self._draws.take(rows), self._proposal)
        going_down = -self._travel(particles, self._powers[::-1])
        # In the draws' own order, so that their autocorrelation, or their reuse, shows.
        rows = np.r_[self._rows, rows]
        order = rows.argsort(kind="stable")
        self._rows, self.at_draws = rows[order], np.r_[self.at_draws[0], going_down][None, order]

    def _tune(self) -> float:
        """Tune on particles that are then discarded, so that the path is fixed in advance."""
        starts = self._draws.take(self._spread_rows(MIN_BATCH // 2))
        particles, angle = kernels.as_particles(starts, self._proposal), kernels.FIRST_ANGLE
        for _ in range(N_TUNING_MOVES):
            particles, acceptance = kernels.split_hmc(
                self._rng, particles, self._space, self._proposal, angle
            )
            angle = kernels.tune_angle(angle, acceptance, self._space)
        return angle

    def _spread_rows(self, size: int) -> Array:
        """Return the next rows of a sequence that covers the draws evenly at every length."""
        golden = (np.sqrt(5) - 1) / 2 * (len(self._rows) + np.arange(size)) % 1
        return (golden * len(self._draws.position)).astype(int)

    def _travel(self, particles: kernels.Particles, powers: Array) -> Array:
        log_weight = (powers[1] - powers[0]) * particles.log_ratio
        for power, following in pairwise(powers[1:]):
            particles, _ = kernels.split_hmc(
                self._rng, particles, self._space, self._proposal, self._angle, power
            )
            log_weight += (following - power) * particles.log_ratio
        return log_weight
