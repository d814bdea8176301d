"""Markov kernels: each takes a generator and a state, and returns a state and its acceptance rate.

The particles live in the normal coordinates of a map, whose pullback is q. Each kernel leaves
q × (integrand / q)ᵗ invariant, where t is 1 unless it is given.
"""

from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.transport.base import Map, from_normal, log_ratio_to_normal

# The acceptance rates at which moves travel fastest, without a gradient and with one.
BEST_ACCEPTANCE = {False: 0.3, True: 0.7}
# Tuning starts from about half of the quarter turn that forgets the starting point entirely.
FIRST_ANGLE = 0.7
# Longer paths would leave too few moves to adapt between.
MAX_LEAPFROG_STEPS = 6
# The share of differential moves that span a whole gap, and so can carry a particle between modes.
LEAP_SHARE = 0.15


class Particles(NamedTuple):
    points: Points
    normal: Array
    log_ratio: Array  # log(integrand / q), unnormalised
    gradient: Array  # Of log_ratio, in normal coordinates; 0 where there is none.


class Moving(NamedTuple):
    particles: Particles
    momentum: Array
    level: Array  # Uniform on (−1, 1). A move is accepted if its odds exceed the size of this.

    @classmethod
    def start(cls, particles: Particles, rng: np.random.Generator) -> "Moving":
        shape = particles.normal.shape
        return cls(particles, rng.standard_normal(shape), 2 * rng.random(shape[:1]) - 1)


def as_particles(points: Points, transport: Map) -> Particles:
    mapped = transport.forward(points)
    log_ratio = np.nan_to_num(log_ratio_to_normal(mapped), nan=-np.inf, neginf=-np.inf)
    return Particles(points, mapped.position, log_ratio, _ratio_gradient(mapped))


def place(normal: Array, integrand: Integrand, transport: Map) -> Particles:
    position, log_q = from_normal(transport, normal)
    points = integrand.evaluate(position, gradient=True)
    log_ratio = np.where(np.isfinite(log_q), points.log_density - log_q, -np.inf)
    gradient = np.zeros_like(normal)
    if points.gradient is not None:
        gradient = _ratio_gradient(transport.forward(points))
    return Particles(points, normal, log_ratio, gradient)


def independence_metropolis(
    rng: np.random.Generator, particles: Particles, integrand: Integrand, transport: Map
) -> tuple[Particles, float]:
    """Offer each particle a fresh draw of q (Tierney, 1994)."""
    offers = place(rng.standard_normal(particles.normal.shape), integrand, transport)
    return _metropolis(rng, offers.log_ratio - particles.log_ratio, offers, particles)


def split_hmc(
    rng: np.random.Generator,
    particles: Particles,
    integrand: Integrand,
    transport: Map,
    angle: float,
) -> tuple[Particles, float]:
    """Make one Hamiltonian move. With no gradient it is the preconditioned Crank-Nicolson move."""
    angles, moved = _jittered(angle, len(particles.normal), rng), particles
    before = _energy(particles, momentum := rng.standard_normal(particles.normal.shape), 1.0)
    for _ in range(n_leapfrog_steps(integrand, angle)):
        moved, momentum = _leapfrog(moved, momentum, integrand, transport, angles, 1.0)
    return _metropolis(rng, before - _energy(moved, momentum, 1.0), moved, particles)


def persistent_hmc(
    rng: np.random.Generator,
    state: Moving,
    integrand: Integrand,
    transport: Map,
    angle: float,
    power: float,
) -> tuple[Moving, float]:
    """Make one leapfrog step at t = ``power``, with most of the last momentum (Horowitz, 1991).

    The uniform number that decides acceptance drifts too, so rejections come together, and the
    runs between them are long (Neal, 2020).
    """
    particles, kept = state.particles, np.exp(-angle)
    fresh = rng.standard_normal(state.momentum.shape)
    momentum = kept * state.momentum + np.sqrt(1 - kept**2) * fresh
    level = (state.level + 1 + (1 - kept**2) / 2) % 2 - 1
    angles = _jittered(angle, len(level), rng)
    moved, onward = _leapfrog(particles, momentum, integrand, transport, angles, power)
    log_odds = _energy(particles, momentum, power) - _energy(moved, onward, power)
    accepted = np.log(np.abs(level)) < log_odds
    state = Moving(
        _choose(accepted, moved, particles),
        np.where(accepted[:, None], onward, -momentum),
        level * np.exp(-np.where(accepted, log_odds, 0)),
    )
    return state, float(np.nan_to_num(np.exp(np.minimum(log_odds, 0))).mean())


def differential_evolution(
    rng: np.random.Generator,
    particles: Particles,
    integrand: Integrand,
    transport: Map,
    step: float,
    columns: Array | slice = slice(None),
) -> tuple[Particles, float]:
    """Move some columns along the gaps between particles, as suits any shape (ter Braak, 2006)."""
    position, n = particles.points.position.copy(), len(particles.normal)
    length = np.where(rng.random(n) < LEAP_SHARE, 1, step * rng.lognormal(size=n))
    gaps = position[rng.permutation(n)] - position[rng.permutation(n)]
    position[:, columns] += length[:, None] * gaps[:, columns]
    offers = as_particles(integrand.evaluate(position, gradient=True), transport)
    log_odds = offers.points.log_density - particles.points.log_density
    return _metropolis(rng, log_odds, offers, particles)


def n_leapfrog_steps(integrand: Integrand, angle: float) -> int:
    """Return the evaluations for each particle and move: with gradients, a radian's worth."""
    return int(np.clip(round(1 / angle), 1, MAX_LEAPFROG_STEPS)) if integrand.uses_gradient else 1


def tune(step: float, acceptance: float, integrand: Integrand) -> float:
    """Return a step, or an angle, whose acceptance rate is nearer the best one."""
    change = acceptance - BEST_ACCEPTANCE[integrand.uses_gradient]
    return min(step * float(np.exp(1.5 * change)), np.pi / 2)


def _jittered(angle: float, n_particles: int, rng: np.random.Generator) -> Array:
    """Shorter steps now and then let a particle leave a stiff corner."""
    return np.minimum(angle * np.exp(0.2 - rng.exponential(0.4, (n_particles, 1))), np.pi / 2)


def _leapfrog(
    particles: Particles,
    momentum: Array,
    integrand: Integrand,
    transport: Map,
    angles: Array,
    power: float,
) -> tuple[Particles, Array]:
    """q's own dynamics are an exact rotation, so only the log ratio limits the step.

    The splitting is that of Shahbaba et al. (2014).
    """
    cos, sin, step = np.cos(angles), np.sin(angles), power * np.tan(angles / 2)
    momentum = momentum + step * particles.gradient
    moved = place(cos * particles.normal + sin * momentum, integrand, transport)
    return moved, cos * momentum - sin * particles.normal + step * moved.gradient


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


def _metropolis(
    rng: np.random.Generator, log_odds: Array, new: Particles, old: Particles
) -> tuple[Particles, float]:
    accepted = -rng.exponential(size=len(log_odds)) < log_odds
    return _choose(accepted, new, old), float(accepted.mean())


def _choose(accepted: Array, new: Particles, old: Particles) -> Particles:
    def choose(offered: Array, kept: Array) -> Array:
        return np.where(accepted if kept.ndim == 1 else accepted[:, None], offered, kept)

    points = old.points.join(new.points).take(np.arange(len(accepted)) + len(accepted) * accepted)
    return Particles(points, *map(choose, new[1:], old[1:]))
