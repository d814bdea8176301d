"""Chains of unequal length, made into a regular array."""

from collections.abc import Sequence

import numpy as np

from pymc_hybrid.core.limits import MIN_DRAWS
from pymc_hybrid.core.problem import Array

# Losing a tenth of the draws adds at most 5% to an error.
KEPT_SHARE = 0.9


def equal_pieces(lengths: Sequence[int] | Array) -> Array:
    """Cut chains into pieces of one length, and give their (piece, draw) rows, chain after chain.

    Every chain of some length has a piece, since it may be the only one in its mode. What is left
    over is dropped from a chain's start.
    """
    lengths = np.asarray(lengths)
    ends = np.cumsum(lengths)
    shortest = lengths[lengths >= min(MIN_DRAWS, lengths.max())].min()
    size = next(
        size
        for size in range(shortest, 0, -1)
        if (lengths // size).sum() * size >= KEPT_SHARE * ends[-1]
    )
    kept = [np.arange(end - n // size * size, end) for end, n in zip(ends, lengths, strict=True)]
    return np.concatenate(kept).reshape(-1, size)
