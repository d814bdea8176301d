"""Markov moves, most in q's normal coordinates, that leave q × (posterior / q)ᵗ unchanged."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.space import Space
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.base import log_ratio_to_normal
from pymc_hybrid.transport.proposal import Proposal

# The acceptance rates at which Hamiltonian and random-walk moves travel fastest.
ACCEPTANCE_WITH_GRADIENT = 0.7
ACCEPTANCE_WITHOUT_GRADIENT = 0.3
# A quarter turn forgets the starting point entirely.
MAX_ANGLE = np.pi / 2
# Longer paths would leave too few moves to adapt or anneal between.
MAX_LEAPS = 6


class Particles(NamedTuple):
    points: Points
    leaves: Array
    normal: Array
    log_ratio: Array  # log(posterior / q), unnormalised
    force: Array  # Its gradient in normal coordinates; 0 where there is none.

    def where(self, chosen: Array, other: "Particles") -> "Particles":
        """Return these particles where ``chosen``, and the others elsewhere."""

        def pick(mine: Array, theirs: Array) -> Array:
            return np.where(chosen if mine.ndim == 1 else chosen[:, None], mine, theirs)

        mine, theirs = self.points, other.points
        points = Points(
            pick(mine.position, theirs.position),
            pick(mine.log_density, theirs.log_density),
            None
            if mine.gradient is None or theirs.gradient is None
            else pick(mine.gradient, theirs.gradient),
        )
        return Particles(points, *map(pick, self[1:], other[1:]))


@dataclass(eq=False)
class Mover:
    space: Space
    proposal: Proposal
    rng: np.random.Generator
    angle: float = 0.7  # Of one leap, in radians.

    @property
    def n_leaps(self) -> int:
        """Evaluations for each particle and move: with gradients, enough to turn a radian."""
        return int(np.clip(round(1 / self.angle), 1, MAX_LEAPS)) if self.space.uses_gradient else 1

    def adopt(self, points: Points) -> Particles:
        """Make particles of points that are already evaluated."""
        leaves = self.proposal.find_leaves(points.position)
        mapped = self.proposal.to_normal(points, leaves)
        log_ratio = np.nan_to_num(log_ratio_to_normal(mapped), nan=-np.inf, neginf=-np.inf)
        return Particles(points, leaves, mapped.position, log_ratio, _force(mapped))

    def draw(self, n_particles: int) -> Particles:
        """Draw particles from q."""
        leaves = self.proposal.choose_leaves(self.rng.random(n_particles))
        return self._place(self.rng.standard_normal((n_particles, self.proposal.dimension)), leaves)

    def jump(self, particles: Particles) -> tuple[Particles, float]:
        """Offer each particle a fresh draw of q, at t = 1. Also return the share accepted."""
        offers = self.draw(len(particles.leaves))
        accepted = self._accept(offers.log_ratio - particles.log_ratio)
        return offers.where(accepted, particles), float(accepted.mean())

    def glide(self, particles: Particles, power: float = 1.0, *, adapt: bool = False) -> Particles:
        """Make one Hamiltonian move within each particle's leaf, at t = ``power``.

        q's own dynamics are a rotation, done exactly, so only the misfit limits the step. With no
        gradient this is the preconditioned Crank-Nicolson move.
        """
        # Shorter steps now and then let a particle leave a stiff corner.
        angle = self.angle * np.exp(0.2 - self.rng.exponential(0.4, (len(particles.leaves), 1)))
        angle = np.minimum(angle, MAX_ANGLE)
        cos, sin, kick = np.cos(angle), np.sin(angle), power * np.tan(angle / 2)
        momentum = self.rng.standard_normal(particles.normal.shape)
        before = _energy(particles, momentum, power)
        moved = particles
        for _ in range(self.n_leaps):
            momentum = momentum + kick * moved.force
            normal = cos * moved.normal + sin * momentum
            momentum = cos * momentum - sin * moved.normal
            moved = self._place(normal, particles.leaves)
            momentum += kick * moved.force
        accepted = self._accept(before - _energy(moved, momentum, power))
        if adapt:
            with_gradient = self.space.uses_gradient
            aim = ACCEPTANCE_WITH_GRADIENT if with_gradient else ACCEPTANCE_WITHOUT_GRADIENT
            self.angle = min(self.angle * np.exp(1.5 * (accepted.mean() - aim)), MAX_ANGLE)
        return moved.where(accepted, particles)

    def _place(self, normal: Array, leaves: Array) -> Particles:
        position, log_q = self.proposal.from_normal(normal, leaves)
        points = self.space.evaluate(position, gradient=True)
        log_ratio = np.where(np.isfinite(log_q), points.log_density - log_q, -np.inf)
        force = np.zeros_like(normal)
        if points.gradient is not None:
            force = _force(self.proposal.to_normal(points, leaves))
        return Particles(points, leaves, normal, log_ratio, force)

    def _accept(self, log_odds: Array) -> Array:
        return -self.rng.exponential(size=len(log_odds)) < log_odds


def scatter(
    space: Space, position: Array, scale: Array, n_steps: int, rng: np.random.Generator
) -> Points:
    """Spread copies of a few points by a plain random walk, which needs nothing of q.

    Far from q its own moves all fail, and it would be refitted to a spike on each point.
    """
    position, log_density = position.copy(), space.evaluate(position).log_density
    step = np.where(space.discrete, 0, scale) / np.sqrt(len(scale))
    for _ in range(n_steps):
        offers = space.evaluate(position + step * rng.standard_normal(position.shape))
        accepted = -rng.exponential(size=len(position)) < offers.log_density - log_density
        position[accepted] = offers.position[accepted]
        log_density = np.where(accepted, offers.log_density, log_density)
        step *= np.exp(1.5 * (accepted.mean() - ACCEPTANCE_WITHOUT_GRADIENT))
    return space.evaluate(position, gradient=True)


def _force(mapped: Points) -> Array:
    if mapped.gradient is None:
        return np.zeros_like(mapped.position)
    force = mapped.gradient + mapped.position
    # Any function of the position keeps the move exact, so a failed gradient may be dropped.
    force[~np.isfinite(force)] = 0
    return force


def _energy(particles: Particles, momentum: Array, power: float) -> Array:
    squares = np.einsum("ij,ij->i", particles.normal, particles.normal)
    return (squares + np.einsum("ij,ij->i", momentum, momentum)) / 2 - power * particles.log_ratio
