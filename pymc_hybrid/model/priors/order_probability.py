"""The probability that independent variables come out in increasing order."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from pymc_hybrid.core.problem import Array

# The rule is exact unless neighbours share a cell, so its error is about this share squared.
_MAX_CELL_SHARE = 1 / 400
# More than this many neighbours in one cell of that size is too rare to count.
_MAX_TIES = 6
# Each round quarters the heavy cells: 30 of them get from a power of ten to rounding error.
_MAX_ROUNDS = 30


def log_difference(log_a: Array, log_b: Array) -> Array:
    """log |a − b|."""
    high, low = np.maximum(log_a, log_b), np.minimum(log_a, log_b)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(high == low, -np.inf, high + np.log(-np.expm1(low - high)))


def log_order_probability(
    log_cdf: Callable[[Array], Array], lower: float = -math.inf
) -> tuple[float, float]:
    """Return log P(lower < y_1 < … < y_K in every row), and a bound on its error.

    ``log_cdf`` maps (n,) points to the (n, rows, K) logs of each variable's distribution function,
    or of its complement. The line is cut into cells, finer where the ordered variables lie.
    """
    powers = np.append(10.0 ** np.arange(-12, 12.5, 0.5), np.inf)
    edges = np.concatenate([-powers[::-1], [0.0], powers])
    edges = edges[edges >= lower]
    for _ in range(_MAX_ROUNDS):
        at_edges = log_cdf(edges)
        masses = log_difference(at_edges[1:], at_edges[:-1])
        heavy = (_shares(masses) > _MAX_CELL_SHARE) & np.isfinite(np.diff(edges))
        if not heavy.any():
            break
        inner = edges[:-1][heavy] + np.outer([0.25, 0.5, 0.75], np.diff(edges)[heavy])
        edges = np.union1d(edges, inner)
    fine = float(_ordered_prefixes(masses)[-1][-1].sum())
    halved = at_edges[np.union1d(np.arange(0, len(edges), 2), [len(edges) - 1])]
    coarse = float(_ordered_prefixes(log_difference(halved[1:], halved[:-1]))[-1][-1].sum())
    # Mass in an unbounded cell was never resolved, and halving the grid would not show that.
    unresolved = float(_shares(masses).max()) ** 2
    return fine, abs(fine - coarse) + unresolved


def _ordered_prefixes(masses: Array) -> list[Array]:
    """Entry k, at edge j: log P(the first k variables increase and lie below that edge).

    Within a cell all orders of the variables that share it are taken as equally likely.
    """
    n_cells, n_rows, length = masses.shape
    prefixes = [np.zeros((n_cells + 1, n_rows))]
    for k in range(1, length + 1):
        last_here = np.full((n_cells, n_rows), -np.inf)
        shared = np.zeros((n_cells, n_rows))
        for ties in range(1, min(k, _MAX_TIES) + 1):
            shared = shared + masses[:, :, k - ties] - math.log(ties)
            last_here = np.logaddexp(last_here, prefixes[k - ties][:-1] + shared)
        below = np.logaddexp.accumulate(last_here, axis=0)
        prefixes.append(np.vstack([np.full(n_rows, -np.inf), below]))
    return prefixes


def _shares(masses: Array) -> Array:
    """Roughly the largest share of any variable's mass, given the order, in each cell."""
    length = masses.shape[-1]
    before, after = _ordered_prefixes(masses), _ordered_prefixes(masses[::-1, :, ::-1])
    shares = np.zeros(len(masses))
    for k in range(length):
        weight = masses[:, :, k] + before[k][1:] + after[length - 1 - k][:0:-1]
        with np.errstate(invalid="ignore"):
            share = np.exp(weight - logsumexp(weight, axis=0))
        # Where the order has no mass yet, the cells are too coarse to hold it.
        shares = np.maximum(
            shares, np.where(np.isnan(share), np.exp(masses[:, :, k]), share).max(1)
        )
    return shares
