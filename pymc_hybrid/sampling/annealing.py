"""Annealed importance sampling, for a proposal q that overlaps the posterior poorly.

The path is π_t ∝ q × (posterior / q)ᵗ. Particles go up it from q (Neal, 2001) and others go down it
from held-out draws. Their log weights stand to each other as log(posterior / q) does on the two
sides of a plain bridge (Crooks, 2000), so the same bridge, error and checks apply. Each step is one
leapfrog step, and the momentum carries on to the next (Sohl-Dickstein and Culpepper, 2012).
"""

import numpy as np
from scipy.special import expit

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling import kernels
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.weighted import N_REPLICATES, WeightedSample

# The fewest particles in each direction: enough for an error, and for workers to share.
MIN_PARTICLES = 96
# The log ratio forgets its past once the particles have turned through about so many radians.
MEMORY = 4.0
# A step has a gradient, and passes through the maps twice, so it costs so many plain points.
STEP_COST = 2.5
# The powers at which the pilot tunes its angle: it first settles at 1, and then goes down.
PILOT_POWERS = np.r_[np.ones(12), np.sin(np.linspace(np.pi / 2, 0, 20)) ** 2]
# A rejection turns a particle back, so few may be rejected.
BEST_ACCEPTANCE = 0.85


def anneal_if_better(
    plain: ImportanceSampler, draws: Points, settings: Settings, rng: np.random.Generator
) -> ImportanceSampler:
    """Return the sampler that would end with the smaller error, as far as a pilot can tell."""
    integral, at_draws = plain.estimate(), plain.at_draws[0]
    n_points = plain.allowance(integral, settings)
    if not integral.bridges or n_points < 2 * STEP_COST * MIN_PARTICLES * len(PILOT_POWERS):
        return plain
    # Meng and Wong's variance needs only the draws' side, and so can be had for any effort.
    n_draws, ratios = integral.bridges[0].n_effective_draws, at_draws - integral.log_value
    shared = n_draws * expit(np.log(n_points / n_draws) - ratios).mean()
    variance = 1 / (shared + 1e-300) - 1 / n_draws - 1 / n_points
    # Points of q with no weight are cheap to waste, so only the draws' side counts here too.
    divergence = 2 * float(np.median(ratios))

    def is_better(angle: float) -> bool:
        return STEP_COST * divergence * MEMORY / angle / n_points < variance

    if integral.mcse < settings.max_mcse / 2 or not is_better(kernels.FIRST_ANGLE):
        return plain
    angles = tune_angles(plain, draws, rng)
    if not is_better(angle := float(angles[: len(angles) // 2].mean())):
        return plain
    # This brings the weights' variance near 1, past which more particles serve as well.
    n_steps = min(divergence * MEMORY / angle, n_points / (2 * STEP_COST * MIN_PARTICLES))
    return AnnealedSampler(plain, draws, angles, max(int(n_steps), len(angles)), rng)


def tune_angles(plain: ImportanceSampler, draws: Points, rng: np.random.Generator) -> Array:
    """Return an angle for each of the pilot's powers.

    Its particles are then discarded, so that the path is fixed in advance.
    """
    (transport,), rows = plain.proposal.maps, _spread(0, MIN_PARTICLES // 2, len(draws.position))
    state = kernels.Moving.start(kernels.as_particles(draws.take(rows), transport), rng)
    angles = [kernels.FIRST_ANGLE / 2]
    for power in PILOT_POWERS:
        state, rate = kernels.persistent_hmc(
            rng, state, plain.integrand, transport, angles[-1], power
        )
        angles.append(min(angles[-1] * np.exp(2 * max(rate - BEST_ACCEPTANCE, -0.5)), np.pi / 2))
    return np.array(angles[1:])


class AnnealedSampler(ImportanceSampler):
    """Its points are the particles that went up the path, where they ended."""

    def __init__(
        self,
        plain: ImportanceSampler,
        draws: Points,
        angles: Array,
        n_steps: int,
        rng: np.random.Generator,
    ) -> None:
        (self._map,), self._draws, self._rng = plain.proposal.maps, draws, rng
        self._rows: Array = np.empty(0, dtype=int)
        self._going_down: Array = np.empty(0)
        # Short steps at both ends, where a tail that only one side has makes the ratio wildest.
        powers = np.sin(np.linspace(0, np.pi / 2, n_steps + 1)) ** 2
        self._path = np.c_[powers, np.interp(powers, PILOT_POWERS[::-1], angles[::-1])]
        self.n_steps, self.point_cost = n_steps, int(2 * n_steps * STEP_COST)
        super().__init__(plain.integrand, plain.proposal, MIN_PARTICLES, rng)
        self.missing_mass = plain.missing_mass

    def draw(self, count: int) -> WeightedSample:
        """Send as many particles each way."""
        rows = _spread(len(self._rows), count * N_REPLICATES, len(self._draws.position))
        self._going_down = np.r_[self._going_down, self.log_weight_at(self._draws.take(rows))]
        self._rows = np.r_[self._rows, rows]
        # In the draws' own order, so that their autocorrelation, or their reuse, shows.
        self.at_draws = {0: self._going_down[None, self._rows.argsort(kind="stable")]}
        normal = self._rng.standard_normal((len(rows), self.integrand.dimension))
        starts = kernels.place(normal, self.integrand, self._map)
        (position, log_density, _), log_weight = self._travel(starts, self._path)
        return WeightedSample.of(position, log_density - log_weight, log_weight, 0 * rows)

    def log_weight_at(self, draws: Points) -> Array:
        """Send the draws down the path."""
        return -self._travel(kernels.as_particles(draws, self._map), self._path[::-1])[1]

    def _travel(self, particles: kernels.Particles, path: Array) -> tuple[Points, Array]:
        state, changes = kernels.Moving.start(particles, self._rng), np.diff(path[:, 0])
        log_weight = changes[0] * particles.log_ratio
        for (power, angle), change in zip(path[1:-1], changes[1:], strict=True):
            state, _ = kernels.persistent_hmc(
                self._rng, state, self.integrand, self._map, angle, power
            )
            log_weight += change * state.particles.log_ratio
        return state.particles.points, log_weight


def _spread(first: int, size: int, n_rows: int) -> Array:
    """Return part of a sequence that covers the rows evenly at every length."""
    return ((np.sqrt(5) - 1) / 2 * np.arange(first, first + size) % 1 * n_rows).astype(int)
