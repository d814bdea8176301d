"""The Pareto diagnostic of importance weights."""

import numpy as np
from scipy.special import softmax

from pymc_hybrid.core.problem import Array


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the weights' upper tail: above 0.7, their mean is unreliable.

    This is Zhang and Stephens' (2009) estimate, on the tail and with the weak prior of Vehtari et
    al. (2024). It is −inf for a tail that is flat, and inf if there are too few weights to tell.
    """
    ordered = np.sort(np.ravel(log_weights))
    n_tail = int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))
    if n_tail < 5 or not np.isfinite(ordered[-n_tail:]).all():
        return np.inf
    top = np.exp(ordered[-n_tail - 1 :] - ordered[-1])
    excess = top[1:] - top[0]
    quartile = excess[int(n_tail / 4 + 0.5) - 1]
    if quartile <= 1e-300:
        return -np.inf if top[0] > 1e-300 else np.inf
    n_grid = 30 + int(np.sqrt(n_tail))
    grid = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = n_tail * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(-(softmax(profile) @ grid) * excess).mean()
    return float((n_tail * shape + 10 * 0.5) / (n_tail + 10))
