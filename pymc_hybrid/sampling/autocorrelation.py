"""How many independent draws a set of Markov chains is worth.

Importing ArviZ for this would take longer than a whole call on plain arrays.
"""

import numpy as np
from scipy import fft

from pymc_hybrid.core.problem import Array


def effective_sample_size(values: Array, resolution: float = 0.0) -> float:
    """Return n such that the mean of (chain, draw) ``values`` has variance ``values.var() / n``.

    It uses the multi-chain autocorrelation of Vehtari et al. (2021), so chains that disagree count
    for little, and Geyer's (1992) initial monotone sequence. The result lies between 1 and
    size × log10(size). Constant or non-finite values, and chains of one draw, give the size.
    Variation below ``resolution`` counts as independent noise.
    """
    values = np.atleast_2d(np.asarray(values, dtype=float))
    n_chains, n_draws = values.shape
    if n_draws < 2 or not np.isfinite(values).all() or values.min() == values.max():
        return float(values.size)
    scale = max(np.abs(values).max(), resolution)  # So that no square overflows or underflows.
    values = values / scale
    means = values.mean(axis=1, keepdims=True)

    padded = fft.next_fast_len(2 * n_draws, real=True)
    power = np.abs(fft.rfft(values - means, padded)) ** 2
    autocovariance = fft.irfft(power.mean(axis=0), padded)[:n_draws] / n_draws
    within = autocovariance[0] * n_draws / (n_draws - 1)
    total = autocovariance[0] + (means.var(ddof=1) if n_chains > 1 else 0.0)
    correlation = (total - within + autocovariance) / (total + (resolution / scale) ** 2)
    correlation[0] = 1

    pairs = correlation[: n_draws - n_draws % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    # Antithetic chains do beat independent draws, but noise can overstate it; this is Stan's cap.
    shortest_time = 1 / max(np.log10(values.size), 1.0)
    return float(max(values.size / max(time, shortest_time), 1.0))
