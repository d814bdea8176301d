"""Posteriors with an exact sampler and an exact evidence, in plain NumPy.

Each value of ``FEW_DRAWS``, ``MANY_DRAWS`` and ``HARD`` builds a ``Case`` from a data seed.
Those that come in any size take ``dimension`` too.
"""

from collections.abc import Callable
from functools import partial

from benchmarks.cases import covariance, hard, regression, shapes
from benchmarks.cases.case import Case

__all__ = ["FEW_DRAWS", "HARD", "MANY_DRAWS", "Case"]

# The six experiments of Chuu, Pati and Bhattacharya (2021), with their numbers of draws.
FEW_DRAWS: dict[str, Callable[..., Case]] = {
    "normal_inverse_gamma": regression.normal_inverse_gamma,
    "regression": partial(regression.conjugate, n_draws=45),
    "truncated_regression": partial(regression.truncated, n_draws=45),
    "inverse_wishart": covariance.inverse_wishart,
    "hyper_inverse_wishart": covariance.hyper_inverse_wishart,
    "mean_field": regression.mean_field,
}

# 4,000 draws, as PyMC gives by default.
MANY_DRAWS: dict[str, Callable[..., Case]] = {
    "regression": regression.conjugate,
    "correlated_regression": regression.correlated,
    "truncated_regression": regression.truncated,
    "funnel": shapes.funnel,
    "bananas": shapes.bananas,
    "two_modes": shapes.two_modes,
    "skewed_rates": shapes.skewed_rates,
    "heavy_tails": shapes.heavy_tails,
}

# 4,000 draws again, of shapes that no one coordinate map removes.
HARD: dict[str, Callable[..., Case]] = {
    "four_modes": hard.four_modes,
    "multivariate_t": hard.multivariate_t,
    "rotated_heavy_tails": hard.rotated_heavy_tails,
    "ring": hard.ring,
    "curved_chain": hard.curved_chain,
    "spike_and_slab": hard.spike_and_slab,
}
