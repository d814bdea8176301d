"""The modes that the draws show: clusters with both a gap and a valley between them."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from pymc_hybrid.core.numerics import evenly
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.mode import MIN_VALLEY_DEPTH, Mode, valley_depths
from pymc_hybrid.modes.space import TURN, SearchSpace, wrap

# So many draws show a mode of 1% and a covariance in the largest dimension that is searched.
MAX_DRAWS = 2000
# A draw is a stray if a normal puts one so far out in only one such sample in a hundred.
STRAY_CHANCE = 0.01 / MAX_DRAWS
# Density along a line is measured by the span of this many points, which ignores a few strays.
SPAN = 8
# Fewer draws than this give no shape. A mode that has so few is left for the search to find.
MIN_POINTS = 20
# Chance alone makes the widest span about 20 times the narrowest in thousands of points.
MIN_GAP_RATIO = 40.0


def visited_modes(space: SearchSpace) -> list[Mode]:
    n_chains, per_chain, _ = space.problem.draws.shape
    rows = evenly(n_chains * per_chain, MAX_DRAWS)
    position = space.integrand.from_problem(space.problem.draws[np.divmod(rows, per_chain)])
    # A draw that a sampler repeats would pass for a narrow cluster.
    distinct = np.sort(np.unique(position.sum(axis=1), return_index=True)[1])
    clusters = split_at_gaps(space, position[distinct], rows[distinct] // per_chain)
    groups = [position]
    if len(clusters) > 1:
        groups = _join_unparted(space, [position[distinct[cluster]] for cluster in clusters])
    bulks = (each[Ellipsoid.fit(space.torus, each).holds(each, STRAY_CHANCE)] for each in groups)
    return [Mode.of(space, bulk, is_visited=True) for bulk in bulks]


def stray_draws(space: SearchSpace, modes: list[Mode]) -> Points:
    """Draws that are far out and yet high, where a chain may have met another mode briefly."""
    draws = space.problem.draws
    position = space.integrand.from_problem(draws.reshape(-1, draws.shape[2]))
    distances = np.min([mode.shape.squared_distance(position) for mode in modes], axis=0)
    farthest = distances.argsort()[-2:]
    far = space.evaluate(
        position[farthest[distances[farthest] > chdtri(space.dimension, STRAY_CHANCE)]]
    )
    return far.take(far.log_density > min(np.quantile(m.probes.log_density, 0.1) for m in modes))


def meets_cut(space: SearchSpace, mode: Mode) -> bool:
    """Whether the mode runs over the point at which the sampler's coordinates cut a circle."""
    transforms = np.array(space.problem.transforms)[space.plain.columns]
    cut = space.torus.angles[transforms[space.torus.angles] != "circular"]
    spread = np.abs(space.torus.difference(mode.draws, mode.shape.centre))[:, cut].mean(axis=0)
    # Draws that come within most of a deviation of the cut may have been held back by it.
    return bool((np.abs(wrap(mode.draws[:, cut])).min(axis=0) < 0.8 * spread).any())


def split_at_gaps(space: SearchSpace, position: Array, chains: Array) -> list[Array]:
    """Return the rows of each cluster of distinct (n, d) points, given each one's chain.

    A connected set has no gap in any projection, so no ring, ridge or funnel is ever split.
    """
    clusters, pending = [], [np.arange(len(position))]
    while pending:
        rows = pending.pop()
        is_beyond = None
        if len(rows) >= 2 * MIN_POINTS:
            is_beyond = _widest_gap(_projections(space, position[rows], chains[rows]))
        if is_beyond is None:
            clusters.append(rows)
        else:
            pending += [rows[is_beyond], rows[~is_beyond]]
    return clusters


def _projections(space: SearchSpace, position: Array, chains: Array) -> Array:
    """The coordinates, three principal axes, and the directions in which each chain stands out."""
    unrolled = position.copy()
    for column in space.torus.angles:
        ordered = np.sort(position[:, column] % TURN)
        cut = ordered[np.diff(ordered, prepend=ordered[-1] - TURN).argmax()]
        unrolled[:, column] = (position[:, column] % TURN - cut) % TURN
    unrolled = unrolled[:, ~space.plain.discrete]
    standard = (unrolled - unrolled.mean(axis=0)) / (unrolled.std(axis=0) + 1e-200)
    principal = np.linalg.eigh(standard.T @ standard)[1][:, -3:]
    projections = [standard, standard @ principal]
    labels = np.unique(chains)
    # With few draws for each dimension, any two sets can be told apart.
    if 1 < len(labels) <= 16 and len(position) > 10 * position.shape[1]:
        white = Ellipsoid.fit(space.torus, position).whiten(position)
        projections.append(white @ np.array([white[chains == c].mean(axis=0) for c in labels]).T)
    return np.hstack(projections)


def _widest_gap(projections: Array) -> Array | None:
    ordered = np.sort(projections, axis=0)
    spans = ordered[SPAN:] - ordered[:-SPAN]
    narrowest_before = np.minimum.accumulate(spans)
    narrowest_after = np.minimum.accumulate(spans[::-1])[::-1]
    ratios = np.nan_to_num(spans / np.maximum(narrowest_before, narrowest_after), posinf=0)
    ratios[: MIN_POINTS - SPAN] = ratios[SPAN - MIN_POINTS :] = 0
    start, column = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios[start, column] < MIN_GAP_RATIO:
        return None
    window = ordered[start : start + SPAN + 1, column]
    return np.asarray(projections[:, column] > window[np.diff(window).argmax()])


def _join_unparted(space: SearchSpace, clusters: list[Array]) -> list[Array]:
    """Join each cluster to its two nearest, if they lie apart only because the chains are slow."""
    shapes = [Ellipsoid.fit(space.torus, cluster) for cluster in clusters]
    centres = space.evaluate(np.array([shape.centre for shape in shapes]))
    links = np.zeros((len(shapes), len(shapes)), dtype=bool)
    for k, shape in enumerate(shapes):
        nearest = shape.squared_distance(centres.position).argsort()[1:3]
        depths = valley_depths(space, centres.take(np.r_[k]), centres.take(nearest))
        links[k, nearest] = depths < MIN_VALLEY_DEPTH
    n_groups, labels = connected_components(links, directed=False)
    return [np.vstack([clusters[k] for k in np.flatnonzero(labels == g)]) for g in range(n_groups)]
