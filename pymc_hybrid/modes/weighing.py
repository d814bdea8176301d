"""The rough mass and shape of a mode: by a bridge, by importance sampling, or by MCMC."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.ellipsoid import Ellipsoid, Regions
from pymc_hybrid.modes.mode import Mode, is_among, probe, regions_of
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.sampling.bridge import solve_bridge
from pymc_hybrid.sampling.kernels import step_factor

# Points on each side of a rough bridge, and in each round of importance sampling. They give a
# mass to about 10%, and a few more for each dimension give a covariance.
N_POINTS, N_POINTS_PER_DIMENSION = 96, 16
MAX_ADAPTATIONS = 3
# A t is a good proposal if this share of its points is effective, and none outweighs so many.
MIN_EFFECTIVE_SHARE, MAX_WEIGHT_RATIO = 0.55, 10.0
# Below this, no refitting of the t will do, and the mode is explored by MCMC.
MIN_REGULAR_SHARE = 0.35
# The chains that explore a mode, their moves between two fits of its shape, and the most fits.
MIN_CHAINS, N_MOVES, MIN_FITS, MAX_FITS = 64, 6, 4, 24
N_LEAPFROG_STEPS = 3
# Nearly threefold in two dimensions, where a ring's far side is then within reach.
WIDENING = 2.5


def restricted(
    space: SearchSpace, regions: Regions, index: int, position: Array, *, gradient: bool = False
) -> Points:
    """The density times one mode's share."""
    points = space.evaluate(position, gradient=gradient)
    if len(regions.shapes) == 1:
        return points
    log_shares, gradients = regions.log_shares(position), points.gradient
    if gradients is not None:
        gradients = gradients + regions.gradient(index, position, log_shares)
    return Points(position, points.log_density + log_shares[index], gradients)


def effective_share(log_weights: Array) -> float:
    return float(1 / (softmax(log_weights) ** 2).sum() / log_weights.size)


def is_even(log_weights: Array) -> bool:
    # The largest of more weights is larger.
    largest = softmax(log_weights).max() * log_weights.size - log_weights.size / 100
    return effective_share(log_weights) > MIN_EFFECTIVE_SHARE and bool(largest < MAX_WEIGHT_RATIO)


def clipped(log_weights: Array) -> Array:
    """Normalised weights whose √n largest are made equal, so that no few points collapse a fit."""
    largest = np.sort(log_weights[np.isfinite(log_weights)])[-int(log_weights.size**0.5) :]
    return softmax(np.minimum(log_weights, largest[0]))


def bridge_mass(
    space: SearchSpace, mode: Mode, others: Sequence[Mode], rng: np.random.Generator
) -> Mode:
    """Weigh a mode from its own draws, which holds up where its t is a poor proposal."""
    regions, half = regions_of([mode, *others]), len(mode.draws) // 2
    shuffled = mode.draws[rng.permutation(len(mode.draws))]
    shape = Ellipsoid.fit(space.torus, shuffled[half:])
    held_out, (position, log_q) = shuffled[: min(half, N_POINTS)], shape.draw(N_POINTS, rng)
    at_proposal = restricted(space, regions, 0, position).log_density - log_q
    at_draws = restricted(space, regions, 0, held_out).log_density - shape.log_density(held_out)
    at_draws = at_draws[np.isfinite(at_draws)]
    if not (np.isfinite(at_proposal).any() and len(at_draws) > 1):
        return replace(mode, is_weighed=True)
    log_mass = solve_bridge(at_proposal[:, None], at_draws[:, None]).log_evidence
    is_regular = is_even(at_proposal) and at_draws.max() - log_mass < np.log(MAX_WEIGHT_RATIO)
    return replace(mode, log_mass=log_mass, is_weighed=True, is_regular=bool(is_regular))


def adapt(
    space: SearchSpace,
    shape: Ellipsoid,
    log_mass: float,
    others: Sequence[Mode],
    rng: np.random.Generator,
) -> Mode | None:
    """Make a mode of a normal approximation, by population Monte Carlo (Cappé et al., 2008)."""
    n_points = N_POINTS + N_POINTS_PER_DIMENSION * space.dimension
    for count in range(MAX_ADAPTATIONS):
        regions = _open_regions(shape, log_mass, others)
        position, log_q = shape.draw(n_points, rng)
        points = restricted(space, regions, 0, position)
        log_weights = points.log_density - log_q
        if not np.isfinite(log_weights).any():
            return None
        log_mass = float(logsumexp(log_weights) - np.log(n_points))
        weights = clipped(log_weights)
        if is_even(log_weights) or count == MAX_ADAPTATIONS - 1:
            break
        shape = Ellipsoid.fit(space.torus, position, weights)
    drawn = points.take(rng.choice(n_points, n_points, p=weights))
    return Mode(
        shape=shape,
        draws=drawn.position,
        probes=probe(space, drawn.position),
        log_mass=log_mass,
        is_regular=effective_share(log_weights) > MIN_REGULAR_SHARE,
    )


def explore(
    space: SearchSpace,
    mode: Mode,
    others: Sequence[Mode],
    rng: np.random.Generator,
    keep_off: Sequence[Mode] = (),
) -> Mode:
    """Run many short chains in a mode's region, refitting its shape until that stops growing.

    They also stop if they come among the draws of a mode in ``keep_off``.
    """
    n_chains = max(MIN_CHAINS, 3 * space.dimension)
    position, step = mode.draws[rng.choice(len(mode.draws), n_chains)], space.dimension**-0.5
    shapes = [mode.shape]
    for count in range(1, MAX_FITS + 1):
        regions, states = _open_regions(shapes[-1], mode.log_mass, others), []
        points = restricted(space, regions, 0, position, gradient=True)
        for _ in range(N_MOVES):
            points = _independence_move(space, regions, points, rng)
            points, acceptance = _local_move(space, regions, points, step, rng)
            step *= step_factor(acceptance, with_gradient=space.has_gradient)
            states.append(points.position)
        position, draws = points.position, np.stack(states, axis=1).reshape(-1, space.dimension)
        shapes.append(Ellipsoid.fit(space.torus, draws))
        # Against the shape of half the time ago, so that even slow diffusion shows. Once the
        # chains have settled, both statistics scatter by about √(d / chains).
        before = shapes[count // 2]
        drift = np.sqrt(before.squared_distance(shapes[-1].centre[None])[0])
        change = max(drift, shapes[-1].log_volume - before.log_volume)
        is_calm = change < np.sqrt(space.dimension / n_chains)
        has_pioneer = (before.squared_distance(position) > (1.1 * before.reach) ** 2).any()
        if (count >= MIN_FITS and is_calm and not has_pioneer) or is_among(draws, keep_off):
            break
    mode = replace(
        mode, shape=shapes[-1], draws=draws, probes=probe(space, draws), is_sampled=False
    )
    return bridge_mass(space, mode, others, rng)


def _open_regions(shape: Ellipsoid, log_mass: float, others: Sequence[Mode]) -> Regions:
    """Regions in which the first mode, whose reach is yet unknown, has all that no other claims."""
    known = regions_of(others)
    return Regions([replace(shape, reach=np.inf), *known.shapes], np.r_[log_mass, known.log_masses])


def _independence_move(
    space: SearchSpace, regions: Regions, points: Points, rng: np.random.Generator
) -> Points:
    """Offer points of the mode's t and, to reach what no chain has yet, of a wider one."""
    shape, n = regions.shapes[0], len(points.position)
    wide = shape.widened(WIDENING)
    is_wide = rng.random(n) < 0.5
    (near, log_near), (far, log_far) = shape.draw(n, rng), wide.draw(n, rng)
    offers = restricted(space, regions, 0, np.where(is_wide[:, None], far, near), gradient=True)
    new, old = (
        each.log_density - np.logaddexp(*(t.log_density(each.position) for t in (shape, wide)))
        for each in (offers, points)
    )
    is_on_chart = np.where(is_wide, log_far, log_near) < np.inf
    # A chain that jumped onto another mode would stretch this one's shape over both.
    is_own = is_on_chart & (regions.log_shares(offers.position).argmax(axis=0) == 0)
    return _accept(offers, points, np.where(is_own, new - old, -np.inf), rng)[0]


def _local_move(
    space: SearchSpace, regions: Regions, points: Points, step: float, rng: np.random.Generator
) -> tuple[Points, float]:
    """Hamiltonian Monte Carlo in the mode's metric; with no gradient, a random walk."""
    axes, moved = regions.shapes[0].axes, points
    steps = step * rng.lognormal(0, 0.5, (len(points.position), 1))
    momentum = first = rng.standard_normal(points.position.shape)

    def kick(at: Points) -> Array | float:
        return 0 if at.gradient is None else steps / 2 * np.nan_to_num(at.gradient @ axes.T)

    for _ in range(N_LEAPFROG_STEPS if space.has_gradient else 1):
        momentum = momentum + kick(moved)
        position = moved.position + steps * momentum @ axes
        moved = restricted(space, regions, 0, position, gradient=True)
        momentum = momentum + kick(moved)
    odds = moved.log_density - points.log_density + (first**2 - momentum**2).sum(axis=1) / 2
    return _accept(moved, points, odds, rng)


def _accept(
    offers: Points, points: Points, log_odds: Array, rng: np.random.Generator
) -> tuple[Points, float]:
    accepted = -rng.exponential(size=len(log_odds)) < log_odds
    rows = np.arange(len(accepted)) + len(accepted) * accepted
    return points.join(offers).take(rows), float(accepted.mean())
