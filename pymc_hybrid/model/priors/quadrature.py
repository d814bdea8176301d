"""The masses of many scalar densities at once, by adaptive quadrature or by summation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid.core.problem import Array

# Lobatto's four-point rule and its Kronrod extension (Gander and Gautschi, 2000). A rule that
# includes the ends cannot overlook a bound; they are moved in a little, off any atom or pole.
_NODES = np.array(
    [-1 + 1e-9, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1 - 1e-9]
)
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 1470
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 6
# The error estimate is that of the lower rule, so the result is far better than this.
_RELATIVE_ERROR = 1e-5
# Each round cuts the worst few cells in three; this many resolve several bounds to that error.
_MAX_ROUNDS, _CELLS_PER_ROUND = 30, 6
# A mass function is summed this far on either side of its anchors' median.
_REACH = 1000

LogDensities = Callable[[Array], Array]  # (n, k) points -> (n, k), each column its own density.


class _Cells(NamedTuple):
    """Pieces of the line, as (cells, k) arrays, in no particular order."""

    lower: Array
    upper: Array
    mass: Array
    error: Array


def integrate(
    log_densities: LogDensities, anchors: Array, support: ArrayLike = (-np.inf, np.inf)
) -> tuple[Array, Array]:
    """Each density's mass, and its rough error. ``anchors`` are (m, k) points near the mass."""
    powers = 10.0 ** np.arange(-12, 13)[:, None]
    offsets = np.vstack([-powers, [[0.0]], powers]) * np.ones(anchors.shape[1])
    edges = np.sort(np.vstack([anchors, offsets, np.median(anchors, axis=0) + offsets]), axis=0)
    edges = edges.clip(*np.asarray(support))
    cells = _apply_rules(log_densities, edges[:-1], edges[1:])
    for _ in range(_MAX_ROUNDS):
        if not (cells.error.sum(axis=0) > _RELATIVE_ERROR * cells.mass.sum(axis=0)).any():
            break
        order = np.argsort(-cells.error, axis=0)
        cells = _Cells(*(np.take_along_axis(each, order, axis=0) for each in cells))
        lower, upper = cells.lower[:_CELLS_PER_ROUND], cells.upper[:_CELLS_PER_ROUND]
        cuts = [lower, (2 * lower + upper) / 3, (lower + 2 * upper) / 3, upper]
        thirds = _apply_rules(log_densities, np.vstack(cuts[:-1]), np.vstack(cuts[1:]))
        kept = (each[_CELLS_PER_ROUND:] for each in cells)
        cells = _Cells(*map(np.vstack, zip(kept, thirds, strict=True)))
    # Mass in the outermost decades stands for more beyond them.
    is_outermost = np.maximum(-cells.lower, cells.upper) > powers[-2] + np.abs(anchors).max(axis=0)
    beyond = 100 * cells.mass.sum(axis=0, where=is_outermost)
    return cells.mass.sum(axis=0), cells.error.sum(axis=0) + beyond


def add_up(log_masses: LogDensities, anchors: Array) -> tuple[Array, Array]:
    """Each mass function's sum over the whole numbers, and its rough error."""
    offsets = np.arange(-_REACH, _REACH + 1)[:, None]
    mass = _exp(log_masses(np.rint(np.median(anchors, axis=0)) + offsets))
    return mass.sum(axis=0), 100 * mass.sum(axis=0, where=np.abs(offsets) > 0.9 * _REACH)


def partial_sums(log_masses: LogDensities, first: int, size: int) -> Array:
    """The (n, size) sums from ``first`` to each later whole number within reach."""
    points = np.arange(first, first + _REACH)[:, None] * np.ones(size)
    return np.asarray(np.cumsum(_exp(log_masses(points)), axis=0)[1:])


def _apply_rules(log_densities: LogDensities, lower: Array, upper: Array) -> _Cells:
    half = (upper - lower) / 2
    points = lower + half + np.multiply.outer(_NODES, half)
    values = _exp(log_densities(np.vstack(list(points)))).reshape(points.shape)
    values = np.where(half > 0, values * half, 0)
    fine, coarse = (np.tensordot(weights, values, 1) for weights in (_KRONROD, _LOBATTO))
    return _Cells(lower, upper, fine, np.abs(fine - coarse))


def _exp(log_values: Array) -> Array:
    # Formulas give NaN outside their support, and +∞ where a node is rounded onto a pole.
    return np.where(log_values < np.inf, np.exp(log_values), 0)
