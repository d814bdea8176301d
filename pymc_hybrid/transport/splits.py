"""Where a leaf might be cut: regression stumps on what its maps leave unexplained, and gaps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array

# Two normals must beat one by this many nats a draw. Skew alone rarely gives more.
MIN_GAP_GAIN = 0.1
# The fewest draws that mark a mode.
MIN_MODE_POINTS = 20


class Split(NamedTuple):
    column: int
    threshold: float


def propose_splits(position: Array, residual: Array, min_points: int) -> Iterator[Split]:
    """Yield cuts, the most promising first. Only a gap may leave fewer than ``min_points``."""
    n_points = len(position)
    order = position.argsort(axis=0)
    ordered = np.take_along_axis(position, order, axis=0)
    n_left = np.arange(1, n_points)[:, None]
    smaller_side = np.minimum(n_left, n_points - n_left)
    distinct = ordered[1:] > ordered[:-1]

    def best(gain: Array, fewest: int, least_gain: float) -> Iterator[Split]:
        gain = np.where(distinct & (smaller_side >= fewest), gain, -np.inf)
        row, column = np.unravel_index(gain.argmax(), gain.shape)
        if gain[row, column] > least_gain:
            yield Split(int(column), float(ordered[row : row + 2, column].mean()))

    yield from best(_gap_gain(ordered), MIN_MODE_POINTS, MIN_GAP_GAIN)
    # A stump on the residual's size finds where the maps fail.
    size = np.abs(residual - np.median(residual))
    sums = np.cumsum((size - size.mean())[order], axis=0)[:-1]
    yield from best(sums**2 / (n_left * (n_points - n_left)), min_points, 0)


def _gap_gain(ordered: Array) -> Array:
    """Return, for each cut, the gain in log likelihood from one normal on each side of it."""
    centred = ordered - ordered.mean(axis=0)
    variance = centred.var(axis=0) + np.finfo(float).tiny
    count = np.arange(1, len(ordered))[:, None]

    def side(values: Array) -> Array:
        mean = np.cumsum(values, axis=0)[:-1] / count
        spread = np.cumsum(values**2, axis=0)[:-1] / count - mean**2
        share = count / len(ordered)
        return share * (np.log(share) - np.log(np.maximum(spread / variance, 1e-12)) / 2)

    return side(centred) + side(centred[::-1])[::-1]
