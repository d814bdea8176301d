"""Markov kernels: each takes a generator and a state, and returns a state and its acceptance rate.

Two of them work in the proposal's normal coordinates, and leave q × (posterior / q)ᵗ invariant.
"""

from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.space import Space
from pymc_hybrid.transport.base import log_ratio_to_normal
from pymc_hybrid.transport.proposal import Proposal

# The acceptance rates at which Hamiltonian and random-walk moves travel fastest.
ACCEPTANCE_WITH_GRADIENT = 0.7
ACCEPTANCE_WITHOUT_GRADIENT = 0.3
# A quarter turn forgets the starting point entirely. Tuning starts from about half of that.
MAX_ANGLE, FIRST_ANGLE = np.pi / 2, 0.7
# Longer paths would leave too few moves to adapt or anneal between.
MAX_LEAPFROG_STEPS = 6


class Particles(NamedTuple):
    points: Points
    leaves: Array
    normal: Array
    log_ratio: Array  # log(posterior / q), unnormalised
    gradient: Array  # Of log_ratio, in normal coordinates; 0 where there is none.


def as_particles(points: Points, proposal: Proposal) -> Particles:
    leaves = proposal.find_leaves(points.position)
    mapped = proposal.to_normal(points, leaves)
    log_ratio = np.nan_to_num(log_ratio_to_normal(mapped), nan=-np.inf, neginf=-np.inf)
    return Particles(points, leaves, mapped.position, log_ratio, _ratio_gradient(mapped))


def draw_particles(
    rng: np.random.Generator, n_particles: int, space: Space, proposal: Proposal
) -> Particles:
    leaves = proposal.choose_leaves(rng.random(n_particles))
    return _place(rng.standard_normal((n_particles, space.dimension)), leaves, space, proposal)


def independence_metropolis(
    rng: np.random.Generator, particles: Particles, space: Space, proposal: Proposal
) -> tuple[Particles, float]:
    """Offer each particle a fresh draw of q (Tierney, 1994), at t = 1."""
    offers = draw_particles(rng, len(particles.leaves), space, proposal)
    accepted = _accept(rng, offers.log_ratio - particles.log_ratio)
    return _choose_particles(accepted, offers, particles), float(accepted.mean())


def split_hmc(
    rng: np.random.Generator,
    particles: Particles,
    space: Space,
    proposal: Proposal,
    angle: float,
    power: float = 1.0,
) -> tuple[Particles, float]:
    """Make one Hamiltonian move within each particle's leaf, at t = ``power``.

    The dynamics of q are a rotation by ``angle``, done exactly, so only the log ratio limits the
    step (Shahbaba et al., 2014). With no gradient this is the preconditioned Crank-Nicolson move.
    """
    # Shorter steps now and then let a particle leave a stiff corner.
    angles = angle * np.exp(0.2 - rng.exponential(0.4, (len(particles.leaves), 1)))
    angles = np.minimum(angles, MAX_ANGLE)
    cos, sin, step = np.cos(angles), np.sin(angles), power * np.tan(angles / 2)
    momentum = rng.standard_normal(particles.normal.shape)
    before = _energy(particles, momentum, power)
    moved = particles
    for _ in range(n_leapfrog_steps(space, angle)):
        momentum = momentum + step * moved.gradient
        normal = cos * moved.normal + sin * momentum
        momentum = cos * momentum - sin * moved.normal
        moved = _place(normal, particles.leaves, space, proposal)
        momentum += step * moved.gradient
    accepted = _accept(rng, before - _energy(moved, momentum, power))
    return _choose_particles(accepted, moved, particles), float(accepted.mean())


def random_walk_metropolis(
    rng: np.random.Generator, points: Points, space: Space, step: Array
) -> tuple[Points, float]:
    """Move by normal steps with standard deviations ``step``. This needs nothing of q."""
    offers = space.evaluate(points.position + step * rng.standard_normal(points.position.shape))
    accepted = _accept(rng, offers.log_density - points.log_density)
    return _choose_points(accepted, offers, points), float(accepted.mean())


def n_leapfrog_steps(space: Space, angle: float) -> int:
    """Return the evaluations for each particle and move: with gradients, a radian's worth."""
    return int(np.clip(round(1 / angle), 1, MAX_LEAPFROG_STEPS)) if space.uses_gradient else 1


def step_factor(acceptance: float, *, with_gradient: bool) -> float:
    """Return what to multiply a step by, to bring its acceptance rate nearer the best one."""
    aim = ACCEPTANCE_WITH_GRADIENT if with_gradient else ACCEPTANCE_WITHOUT_GRADIENT
    return float(np.exp(1.5 * (acceptance - aim)))


def tune_angle(angle: float, acceptance: float, space: Space) -> float:
    return min(angle * step_factor(acceptance, with_gradient=space.uses_gradient), MAX_ANGLE)


def _place(normal: Array, leaves: Array, space: Space, proposal: Proposal) -> Particles:
    position, log_q = proposal.from_normal(normal, leaves)
    points = space.evaluate(position, gradient=True)
    log_ratio = np.where(np.isfinite(log_q), points.log_density - log_q, -np.inf)
    gradient = np.zeros_like(normal)
    if points.gradient is not None:
        gradient = _ratio_gradient(proposal.to_normal(points, leaves))
    return Particles(points, leaves, normal, log_ratio, gradient)


def _ratio_gradient(mapped: Points) -> Array:
    if mapped.gradient is None:
        return np.zeros_like(mapped.position)
    gradient = mapped.gradient + mapped.position
    # Any function of the position keeps the move exact, so a failed gradient may be dropped.
    gradient[~np.isfinite(gradient)] = 0
    return gradient


def _energy(particles: Particles, momentum: Array, power: float) -> Array:
    squares = np.einsum("ij,ij->i", particles.normal, particles.normal)
    return (squares + np.einsum("ij,ij->i", momentum, momentum)) / 2 - power * particles.log_ratio


def _accept(rng: np.random.Generator, log_odds: Array) -> Array:
    return -rng.exponential(size=len(log_odds)) < log_odds


def _choose(accepted: Array, new: Array, old: Array) -> Array:
    return np.where(accepted if new.ndim == 1 else accepted[:, None], new, old)


def _choose_points(accepted: Array, new: Points, old: Points) -> Points:
    gradient = None
    if new.gradient is not None and old.gradient is not None:
        gradient = _choose(accepted, new.gradient, old.gradient)
    position = _choose(accepted, new.position, old.position)
    return Points(position, _choose(accepted, new.log_density, old.log_density), gradient)


def _choose_particles(accepted: Array, new: Particles, old: Particles) -> Particles:
    others = (_choose(accepted, *pair) for pair in zip(new[1:], old[1:], strict=True))
    return Particles(_choose_points(accepted, new.points, old.points), *others)
