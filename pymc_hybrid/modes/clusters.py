"""Groups of draws with empty space between them. No evaluation is needed."""

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.space import TURN, Torus

# Density along a line is measured by the span of this many points, which ignores a few strays.
SPAN = 8
# Fewer draws than this give no shape. A mode that has so few is left for the search to find.
MIN_POINTS = 20
# Chance alone makes the widest span about 20 times the narrowest in thousands of points.
MIN_GAP_RATIO = 40.0
N_PRINCIPAL_AXES = 3


def split_at_gaps(torus: Torus, position: Array, chains: Array) -> list[Array]:
    """Return the rows of each cluster of distinct (n, d) points, given each one's chain.

    A connected set has no gap in any projection, so no ring, ridge or funnel is ever split.
    """
    clusters, pending = [], [np.arange(len(position))]
    while pending:
        rows = pending.pop()
        is_beyond = None
        if len(rows) >= 2 * MIN_POINTS:
            is_beyond = _widest_gap(_projections(torus, position[rows], chains[rows]))
        if is_beyond is None:
            clusters.append(rows)
        else:
            pending += [rows[is_beyond], rows[~is_beyond]]
    return clusters


def _projections(torus: Torus, position: Array, chains: Array) -> Array:
    """The coordinates, the principal axes, and the directions in which each chain stands out."""
    unrolled = position.copy()
    for column in torus.angles:
        ordered = np.sort(position[:, column] % TURN)
        cut = ordered[np.diff(ordered, prepend=ordered[-1] - TURN).argmax()]
        unrolled[:, column] = (position[:, column] % TURN - cut) % TURN
    unrolled = unrolled[:, ~torus.problem.discrete]
    standard = (unrolled - unrolled.mean(axis=0)) / (unrolled.std(axis=0) + 1e-200)
    principal = np.linalg.eigh(standard.T @ standard)[1][:, -N_PRINCIPAL_AXES:]
    projections = [standard, standard @ principal]
    labels = np.unique(chains)
    # With few draws for each dimension, any two sets can be told apart.
    if 1 < len(labels) <= 16 and len(position) > 10 * position.shape[1]:
        white = Ellipsoid.fit(torus, position).whiten(position)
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
