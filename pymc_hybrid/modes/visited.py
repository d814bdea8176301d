"""The modes that the user's draws show."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_hybrid.core.problem import Array
from pymc_hybrid.modes.clusters import split_at_gaps
from pymc_hybrid.modes.ellipsoid import Ellipsoid, Regions
from pymc_hybrid.modes.mode import MIN_VALLEY_DEPTH, Mode, height, probe, shares_of, valley_depths
from pymc_hybrid.modes.space import SearchSpace, wrap

# So many draws show a mode of 1% and a covariance in the largest dimension that is searched.
MAX_DRAWS = 2000
# Each cluster is tested for a valley against this many of its nearest.
N_NEIGHBOURS = 2
# Draws that come within so many deviations of an interval's end may have been held back by it.
MIN_CLEARANCE = 0.8
# Chains that enter a mode this often have measured its share, and agree with a rough bridge.
MIN_ENTRIES, MAX_SHARE_MISFIT = 20, 0.15


def visited_modes(space: SearchSpace) -> list[Mode]:
    """Clusters of draws with both a gap and a valley between them."""
    n_chains, per_chain, d = space.problem.draws.shape
    rows = np.arange(0, n_chains * per_chain, -(-n_chains * per_chain // MAX_DRAWS))
    position = space.torus.from_problem(space.problem.draws.reshape(-1, d)[rows])
    # A draw that a sampler repeats would pass for a narrow cluster.
    distinct = np.sort(np.unique(position.sum(axis=1), return_index=True)[1])
    clusters = split_at_gaps(space.torus, position[distinct], rows[distinct] // per_chain)
    if len(clusters) == 1:
        return [_mode_of(space, position)]
    groups = _join_unparted(space, [position[distinct[cluster]] for cluster in clusters])
    return [_mode_of(space, group) for group in groups]


def are_fairly_sampled(space: SearchSpace, modes: Sequence[Mode]) -> bool:
    """Whether the user's chains move freely among all the modes, in about the right shares."""
    if len(modes) == 1 or not all(mode.is_sampled for mode in modes):
        return len(modes) == 1 and (modes[0].is_sampled or not modes[0].is_weighed)
    chains = space.problem.draws[:, -MAX_DRAWS:]
    position = space.torus.from_problem(chains.reshape(-1, space.dimension))
    counts = np.array([len(mode.draws) for mode in modes])
    homes = Regions([mode.shape for mode in modes], np.log(counts)).log_shares(position).argmax(0)
    homes = homes.reshape(len(chains), -1)
    entries = np.bincount(homes[:, 1:][np.diff(homes) != 0], minlength=len(modes))
    misfits = np.abs(np.log(shares_of(modes) * counts.sum() / counts))
    # Only a regular mode is weighed well enough to be compared.
    is_wrong = misfits > MAX_SHARE_MISFIT + 3 / np.sqrt(entries + 1)
    is_wrong &= all(mode.is_regular for mode in modes)
    return bool(entries.min() >= MIN_ENTRIES and not is_wrong.any())


def meets_cut(space: SearchSpace, mode: Mode) -> bool:
    """Whether the mode runs over the point at which the sampler's coordinates cut a circle."""
    cut = [k for k in space.torus.angles if space.problem.transforms[k] != "circular"]
    spread = np.abs(space.torus.difference(mode.draws, mode.shape.centre))[:, cut].mean(axis=0)
    return bool((np.abs(wrap(mode.draws[:, cut])).min(axis=0) < MIN_CLEARANCE * spread).any())


def _mode_of(space: SearchSpace, draws: Array) -> Mode:
    shape, probes = Ellipsoid.fit(space.torus, draws), probe(space, draws)
    return Mode(
        shape=shape,
        draws=draws,
        probes=probes,
        log_mass=height(shape, probes) + shape.log_volume,
        is_weighed=False,
        is_visited=True,
        is_sampled=not space.problem.draws_are_starts,
    )


def _join_unparted(space: SearchSpace, clusters: list[Array]) -> list[Array]:
    """Join clusters that lie apart only because the chains are slow."""
    shapes = [Ellipsoid.fit(space.torus, cluster) for cluster in clusters]
    centres = np.array([shape.centre for shape in shapes])
    links = np.zeros((len(shapes), len(shapes)), dtype=bool)
    for row, shape in zip(links, shapes, strict=True):
        nearest = shape.squared_distance(centres).argsort()[1 : 1 + N_NEIGHBOURS]
        row[nearest] = valley_depths(space, shape.centre, centres[nearest]) < MIN_VALLEY_DEPTH
    n_groups, labels = connected_components(links, directed=False)
    return [np.vstack([clusters[k] for k in np.flatnonzero(labels == g)]) for g in range(n_groups)]
