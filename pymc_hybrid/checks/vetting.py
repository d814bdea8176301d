"""Before any fit: can the draws be taken as they are, and can the gradient be believed?"""

import numpy as np

from pymc_hybrid.checks.diagnostics import MAX_DIVERGENT_SHARE, find_unmixed
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.space import Space
from pymc_hybrid.sampling.kernels import MAX_LEAPS, Mover
from pymc_hybrid.sampling.sample import Sample, useful_size
from pymc_hybrid.transport.proposal import Proposal

# Below this, the splines and the bridge both gain more from new draws than those cost.
MIN_EFFECTIVE_DRAWS = 300
# Any one coordinate with fewer has hardly been explored.
MIN_EFFECTIVE_DRAWS_OF_ANY = 60
N_PROBES = 64
# Far-out probes may overflow now and then. A wall turns away more than this share.
MAX_REJECTED_PROBES = 0.03
# Points of q, which cost no evaluation, to find where it reaches past the draws.
N_SCOUTS = 2000
# A tail with less mass than this costs the evidence less than the default target error.
MIN_OPEN_MASS = 0.004
# Among more chains than this, a lone one says little about unseen modes.
MAX_CHAINS_TO_COMPARE = 16
# Where the posterior is 600 times q, a few thousand points of q may all miss its mass. Five
# standard deviations of the log ratio are added, for a q that is rough everywhere.
UNREACHED_LOG_RATIO = 6.4
# Particles, and moves for each, that try to leave such a place. More draws there than this are no
# mere tail, and from a tail most return within a few dozen moves.
N_LEAVERS, N_EXITS = 16, 32
# Straight paths to the nearest draws, and steps on each. In a curved tail, only some stay level.
N_PATHS, N_PATH_STEPS = 4, 7
# A dip of fewer nats holds no sampler back.
MIN_VALLEY_DEPTH = 2.0

FEW = "are too few to fit on"
NOT_POSTERIOR = "do not follow this posterior"


def find_fault(problem: Problem, sample: Sample) -> str | None:
    """Complete the sentence "The draws ...", or return None if nothing is wrong."""
    if len(sample) < MIN_EFFECTIVE_DRAWS:
        return FEW
    if problem.divergent_share > MAX_DIVERGENT_SHARE:
        return f"include divergences ({problem.divergent_share:.1%} of them)"
    if (name := find_unmixed(problem)) is not None:
        return f"disagree between chains about '{name}'"
    if np.median(sample.n_effective) < MIN_EFFECTIVE_DRAWS:
        return "are too repetitive to fit on"
    if sample.n_effective.min() < MIN_EFFECTIVE_DRAWS_OF_ANY:
        return f"mix too slowly in '{problem.names[sample.n_effective.argmin()]}'"
    return NOT_POSTERIOR if sample.violates_stein_identities() else None


def find_truncated_tail(
    space: Space, sample: Sample, proposal: Proposal, rng: np.random.Generator
) -> int | None:
    """Return a coordinate with far more mass beyond the draws than chance would leave.

    q reaches there if gradients say that the posterior goes on, as in a funnel's neck that a
    sampler shuns. Evaluating the few scouts that land there tells whether it does.
    """
    if sample.points.gradient is None:
        return None
    n_scouts = min(N_SCOUTS, useful_size(proposal.dimension) // 2)
    leaves = proposal.choose_leaves(rng.random(n_scouts))
    normal = rng.standard_normal((n_scouts, proposal.dimension))
    scouts, log_q = proposal.from_normal(normal, leaves)
    position = sample.points.position
    beyond = np.hstack([scouts < position.min(axis=0), scouts > position.max(axis=0)])
    # The mass beyond n draws is exponential with mean 1 / n: allow for the largest of many.
    expected = n_scouts * max((np.log(beyond.shape[1]) + 5) / len(sample), MIN_OPEN_MASS)
    edge = int(beyond.sum(axis=0).argmax())
    rows = np.flatnonzero(beyond[:, edge])
    if not expected + 3 * np.sqrt(expected) < len(rows) < space.remaining // 4:
        return None
    log_ratio = space.evaluate(scouts[rows]).log_density - log_q[rows]
    typical = np.median(proposal.log_ratio(sample.held_out))
    # Capped, so that no one scout decides.
    found = np.nansum(np.exp(np.minimum(log_ratio - typical, 1)))
    return edge % proposal.dimension if found > expected else None


def unreached_level(at_draws: Array) -> float:
    """Return the log(posterior / q) past which a point is out of q's reach."""
    low, middle, high = np.quantile(at_draws, [0.16, 0.5, 0.84])
    return float(middle + UNREACHED_LOG_RATIO + 2.5 * (high - low))


def find_undersampled(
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
    if len(rows) > N_LEAVERS:
        return rows
    is_reached = log_ratio <= unreached
    rows = rows[[not _is_passing_tail(space, sample, row, is_reached) for row in rows.tolist()]]
    if not len(rows):
        return rows
    mover, homes = Mover(space, proposal, rng), np.arange(N_LEAVERS) % len(rows)
    particles = mover.adopt(sample.points.take(rows[homes]))
    has_left, stays = np.zeros(N_LEAVERS, dtype=bool), np.ones(len(rows), dtype=bool)
    # At most a quarter of the evaluations that remain.
    for _ in range(min(N_EXITS, space.remaining // (4 * N_LEAVERS * MAX_LEAPS))):
        particles = mover.glide(particles, adapt=True)
        # Halfway back, so that a draw which only wanders within its mode has not left.
        has_left |= particles.log_ratio < (middle + unreached) / 2
        stays = np.bincount(homes, has_left) <= np.bincount(homes) / 2
        if not stays.any():
            break
    return rows[stays]


def _is_passing_tail(space: Space, sample: Sample, row: int, is_reached: Array) -> bool:
    """Say whether the sampler left this draw at once, and no valley parts it from the rest.

    That clears a tail which q fits too badly for its own moves to leave, such as a funnel's neck.
    """
    is_alone = (~is_reached[max(row - 1, 0) : row + 2]).sum() == 1
    if not is_alone or space.remaining < 4 * N_PATHS * N_PATH_STEPS:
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


def has_lone_mode(chains: Array, repaired: Array) -> bool:
    """Say whether one of the (chain, draw, d) chains kept to a real mode that no other found.

    By Good and Turing's argument, the share of such chains estimates the chance that one more
    chain would find yet another mode. ``repaired`` are (n, d) draws of the whole posterior.
    """
    if not 1 < len(chains) <= MAX_CHAINS_TO_COMPARE:
        return False
    low, high = np.quantile(chains[:, :: max(chains.shape[1] // 200, 1)], [0.05, 0.95], axis=1)
    spread = repaired.std(axis=0) + np.finfo(float).tiny

    def are_apart(one: int, other: int) -> bool:
        start, stop = np.minimum(high[one], high[other]), np.maximum(low[one], low[other])
        column = ((stop - start) / spread).argmax()
        values = repaired[:, column]

        def share(lower: Array, upper: Array) -> float:
            return float(((values >= lower[column]) & (values <= upper[column])).mean())

        # A chain that merely stuck has no mass around it, or no valley between it and the rest.
        own, valley = share(low[one], high[one]), share(start, stop)
        depth = valley / (stop - start)[column] / (own / (high[one] - low[one])[column])
        return stop[column] > start[column] and own > 0.01 and depth < 0.3

    indices = range(len(chains))
    return any(all(are_apart(one, other) for other in indices if other != one) for one in indices)


def find_gradient_fault(
    space: Space, sample: Sample, normal: Proposal, rng: np.random.Generator
) -> str | None:
    """Say why the gradient would mislead the fit, if it would.

    Walls and wrong gradients break Stein's identities just as wrong draws do; this tells which.
    """
    points = space.keep_sound_gradients(sample.points)
    if points.gradient is None or space.remaining < 4 * N_PROBES:
        return None
    leaves = np.zeros(N_PROBES, dtype=int)
    probes = normal.from_normal(rng.standard_normal((N_PROBES, normal.dimension)), leaves)[0]
    if np.isinf(space.evaluate(probes).log_density).mean() > MAX_REJECTED_PROBES:
        return "the density drops to zero at walls, which no gradient shows"

    # Central differences along random directions, a fiftieth of the posterior's width long.
    start = points.take(rng.integers(len(points.position), size=8))
    step = 0.02 * (probes[:8] - probes[8:16]) / np.sqrt(normal.dimension)
    ends = space.evaluate(np.vstack([start.position + step, start.position - step])).log_density
    predicted = 2 * np.einsum("ij,ij->i", start.gradient, step)  # type: ignore[arg-type]
    error = np.nan_to_num(np.abs(ends[:8] - ends[8:] - predicted), nan=np.inf)
    # Rounding, even in single precision, stays far below a tenth.
    if np.median(error) > 0.1 * np.median(np.abs(predicted)) + 1e-6:
        return "it does not match the density's own slope"
    return None
