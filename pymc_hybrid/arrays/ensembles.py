"""Finding the axis of time, which an ensemble sampler such as emcee puts before its walkers.

Neighbours in time are alike and neighbours across chains are not. Taking the one for the other
would count correlated draws as independent. Where no likeness shows, the order does not matter.
"""

import numpy as np
from scipy import fft, stats

from pymc_hybrid.core.limits import MIN_DRAWS
from pymc_hybrid.core.problem import Array

# Every parameter of an ensemble is about as slow as the others, so a few show it.
COLUMNS_READ = 8
# A weaker correlation changes an error by less than a tenth.
MIN_CORRELATION = 0.1
# In standard errors of a correlation. Chance does not reach it at any of thousands of lags.
SIGNIFICANCE = 6
# Antithetic draws are alike at lag 2.
MIN_WALKERS = 3


def chains_first(draws: Array) -> Array:
    """Rearrange (step, walker, d) or (1, step × walker, d) to (walker, step, d); keep others."""
    columns = draws[..., :: -(-draws.shape[-1] // COLUMNS_READ)]
    if draws.shape[1] == 1:
        return draws.swapaxes(0, 1)
    if not np.isfinite(columns).all():
        return draws
    ranks = stats.rankdata(columns.reshape(-1, columns.shape[-1]), axis=0)
    scores = (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + np.finfo(float).tiny)
    least = MIN_CORRELATION + SIGNIFICANCE / np.sqrt(len(scores))
    if len(draws) > 1:
        scores = scores.reshape(columns.shape)
        across, along = (scores[1:] * scores[:-1]).mean(), (scores[:, 1:] * scores[:, :-1]).mean()
        return draws.swapaxes(0, 1) if across > max(along, 0) + least else draws
    if (n_walkers := _find_period(scores, least)) is None:
        return draws
    steps = draws[0, draws.shape[1] % n_walkers :].reshape(-1, n_walkers, draws.shape[-1])
    return steps.swapaxes(0, 1)


def _find_period(scores: Array, least: float) -> int | None:
    """The first lag at which the autocorrelation has a lone peak, if there is one."""
    size = len(scores)
    padded = fft.next_fast_len(2 * size, real=True)
    power = (np.abs(fft.rfft(scores, padded, axis=0)) ** 2).mean(axis=1)
    by_lag = fft.irfft(power, padded)[1 : size // MIN_DRAWS + 1] / size
    if not len(by_lag) or by_lag.max() < least:
        return None
    lag = int(np.argmax(by_lag > 0.75 * by_lag.max())) + 1
    return lag if lag >= MIN_WALKERS and by_lag[: lag - 1].max() < by_lag[lag - 1] / 2 else None
