"""Look for an under-sampled mode, which the draws touch and the proposal would never visit."""

from collections.abc import Iterator

import numpy as np

from pymc_hybrid.checks.base import Diagnosis, Fault, State
from pymc_hybrid.core.problem import Array
from pymc_hybrid.sampling import kernels
from pymc_hybrid.sampling.rejuvenation import Seeds
from pymc_hybrid.sampling.sample import Sample
from pymc_hybrid.sampling.space import Space
from pymc_hybrid.transport.proposal import Proposal

# Where the posterior is 600 times q, a few thousand points of q may all miss its mass. Five
# standard deviations of the log ratio are added, for a q that is rough everywhere.
UNREACHED_LOG_RATIO = 6.4
# Copies, and moves for each, that try to leave such a place. More draws there than this are no
# mere tail, and from a tail most return within a few dozen moves.
N_COPIES, N_MOVES = 16, 32
# Straight paths to the nearest draws, and steps on each. In a curved tail, only some stay level.
N_PATHS, N_PATH_STEPS = 4, 7
# A dip of fewer nats holds no sampler back.
MIN_VALLEY_DEPTH = 2.0
# The mode's mass is unknown. This gives it a sixth of the chains: enough for a leaf, if they stay.
ASSUMED_MASS = 0.2


def check_undersampling(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    if len(rows := _find_undersampled(state.space, state.sample, state.fitted, rng)):
        mass = np.full(len(rows), ASSUMED_MASS / len(rows))
        seeds = Seeds(state.sample.points.position[rows], mass, are_isolated=True)
        yield Diagnosis(Fault.INCOMPLETE, "touch a region that they hardly explore", seeds)


def unreached_level(at_draws: Array) -> float:
    """Return the log(posterior / q) past which a point is out of q's reach."""
    low, middle, high = np.quantile(at_draws, [0.16, 0.5, 0.84])
    return float(middle + UNREACHED_LOG_RATIO + 2.5 * (high - low))


def _find_undersampled(
    space: Space, sample: Sample, proposal: Proposal, rng: np.random.Generator
) -> Array:
    """Return the rows of draws that have a typical density, yet lie where q would never go.

    A mode that one chain visited briefly looks like this, and may hold any share of the mass. So
    does a tail that q cuts short, but by detailed balance a place that is easy to leave and hard
    to enter holds little. So only draws whose copies mostly stay out there are returned.
    """
    log_ratio, log_density = proposal.log_ratio(sample.points), sample.points.log_density
    middle, unreached = np.median(log_ratio), unreached_level(log_ratio)
    rows = np.flatnonzero((log_ratio > unreached) & (log_density > np.quantile(log_density, 0.1)))
    if len(rows) > N_COPIES:
        return rows
    is_reached = log_ratio <= unreached
    rows = rows[[not _is_passing_tail(space, sample, row, is_reached) for row in rows.tolist()]]
    if not len(rows):
        return rows
    homes, angle = np.arange(N_COPIES) % len(rows), kernels.FIRST_ANGLE
    particles = kernels.as_particles(sample.points.take(rows[homes]), proposal)
    has_left, stays = np.zeros(N_COPIES, dtype=bool), np.ones(len(rows), dtype=bool)
    # At most a quarter of the evaluations that remain.
    for _ in range(min(N_MOVES, space.remaining // (4 * N_COPIES * kernels.MAX_LEAPFROG_STEPS))):
        particles, acceptance = kernels.split_hmc(rng, particles, space, proposal, angle)
        angle = kernels.tune_angle(angle, acceptance, space)
        # Halfway back, so that a draw which only wanders within its mode has not left.
        has_left |= particles.log_ratio < (middle + unreached) / 2
        stays = np.bincount(homes, has_left) <= np.bincount(homes) / 2
        if not stays.any():
            break
    return rows[stays]


def _is_passing_tail(space: Space, sample: Sample, row: int, is_reached: Array) -> bool:
    """Say whether no valley parts this draw from the rest.

    That clears a tail which q fits too badly for its own moves to leave, such as a funnel's neck
    or the end of a curved ridge.
    """
    if space.remaining < 4 * N_PATHS * N_PATH_STEPS:
        return False
    position, log_density, _ = sample.points
    offsets = position - position[row]
    distance = np.linalg.norm(offsets / (position.std(axis=0) + np.finfo(float).tiny), axis=1)
    nearest = np.argsort(np.where(is_reached, distance, np.inf))[:N_PATHS]
    fractions = np.linspace(0, 1, N_PATH_STEPS + 2)[1:-1, None, None]
    paths = (position[row] + fractions * offsets[nearest]).reshape(-1, position.shape[1])
    floors = space.evaluate(paths).log_density.reshape(N_PATH_STEPS, -1).min(axis=0)
    depths = np.minimum(log_density[row], log_density[nearest]) - floors
    return bool(depths.min() < MIN_VALLEY_DEPTH)
