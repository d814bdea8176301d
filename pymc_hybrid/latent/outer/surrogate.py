"""A cheap prediction of the importance weights, which serves as a control variate.

Z(θ) is costly but smooth, so a few hundred values tell much of it. The prediction is averaged over
very many points, and only what it gets wrong has to be estimated from costly ones. A poor
prediction makes the error larger, but adds no bias.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.integrator import in_batches
from pymc_hybrid.latent.outer.proposal import Proposal

MAX_POINTS, MAX_CENTRES = 2048, 192
# Weights below this share of the mean are hardly told apart, which keeps the logs bounded.
FLOOR = 0.01
# In units of √d standard deviations.
LENGTH_SCALES = (0.8, 1.6, 3.2)
# Radial features need a number of centres that grows too fast beyond this dimension, and the pairs
# of a polynomial say too little below that one.
MAX_RADIAL_DIMENSION, MIN_POLYNOMIAL_DIMENSION = 10, 5
# The polynomial levels off beyond this many standard deviations.
POLYNOMIAL_RANGE = 5.0
RIDGES = 10.0 ** np.arange(-8, 3)
# A prediction is used if it leaves less than this share of the weights' variance.
MAX_UNEXPLAINED = 0.6

Features = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Ridge regression of the log ratio between the weights and those of the proposal's normal."""

    proposal: Proposal
    features: Features
    coefficients: Array
    ceiling: float

    def __call__(self, points: Array, log_proposal: Array) -> Array:
        """The predicted weights, on the scale of those that it was fitted to."""
        warped, baseline = _baseline(self.proposal, points, log_proposal)
        log_ratio = in_batches(lambda some: self.features(some) @ self.coefficients, warped, 256)
        return np.nan_to_num(baseline * np.exp(log_ratio) - FLOOR).clip(0, self.ceiling)


def fit_surrogate(proposal: Proposal, points: Array, log_density: Array) -> Surrogate | None:
    """Fit to a density that is about normalised, choosing by leave-one-out error."""
    points, log_density = points[-MAX_POINTS:], log_density[-MAX_POINTS:]
    log_proposal = proposal.log_density(points)
    weights = np.exp(log_density - log_proposal) + FLOOR
    warped, baseline = _baseline(proposal, points, log_proposal)
    # An error in the log matters in proportion to the weight.
    trust = np.sqrt(np.minimum(weights, 2))[:, None]
    targets = trust * np.log(weights / baseline)[:, None]
    ceiling = 1.5 * weights.max()
    best, least = None, MAX_UNEXPLAINED * weights.var()
    for features, scaling in _candidates(proposal, warped, weights):
        design = trust * features(warped) @ scaling
        values, vectors = np.linalg.eigh(design.T @ design)
        design, inverses = design @ vectors, 1 / (np.maximum(values, 0)[:, None] + RIDGES)
        coefficients = design.T @ targets * inverses
        left_out = (targets - design @ coefficients) / (1 - design**2 @ inverses) / trust
        predicted = np.minimum(weights[:, None] * np.exp(-left_out), ceiling)
        errors = np.nan_to_num(((weights[:, None] - predicted) ** 2).mean(axis=0), nan=np.inf)
        if errors.min() < least:
            chosen = scaling @ (vectors @ coefficients[:, errors.argmin()])
            best, least = Surrogate(proposal, features, chosen, ceiling), errors.min()
    return best


def _baseline(proposal: Proposal, points: Array, log_proposal: Array) -> tuple[Array, Array]:
    warped, log_jacobian = proposal.warp.forward(points)
    return warped, np.exp(proposal.normal.log_density(warped) + log_jacobian - log_proposal) + FLOOR


def _candidates(
    proposal: Proposal, warped: Array, weights: Array
) -> Iterator[tuple[Features, Array]]:
    """Features of the warped points, each with the matrix that puts them on one footing."""
    size, root = warped.shape[1], proposal.normal.root
    centres = warped[weights > 1.5 * FLOOR]
    centres = centres[np.unique(np.linspace(0, len(centres) - 1, MAX_CENTRES).astype(int))]
    for length_scale in LENGTH_SCALES if 0 < size <= MAX_RADIAL_DIMENSION else ():
        metric = np.linalg.inv(root).T / (length_scale * np.sqrt(size))
        radial = partial(_radial, metric, centres @ metric)
        # Nyström's scaling makes the ridge that of a Gaussian process (Williams and Seeger, 2001).
        values, vectors = np.linalg.eigh(radial(centres))
        yield radial, vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    if size >= MIN_POLYNOMIAL_DIMENSION:
        precision = np.linalg.inv(root @ root.T)
        coupling = np.abs(precision) / np.sqrt(np.outer(*[precision.diagonal()] * 2))
        first, second = minimum_spanning_tree(-np.triu(coupling, 1)).nonzero()
        polynomial = partial(_polynomial, first, second)
        yield polynomial, np.eye(polynomial(warped[:1]).shape[1])


def _radial(metric: Array, centres: Array, points: Array) -> Array:
    points = points @ metric
    exponent = points @ centres.T
    exponent -= 0.5 * (points**2).sum(axis=1)[:, None]
    exponent -= 0.5 * (centres**2).sum(axis=1)
    return np.exp(exponent, out=exponent)


def _polynomial(first: Array, second: Array, points: Array) -> Array:
    """All the quadratic terms, and those up to degree four in each coordinate and chosen pair."""
    x = POLYNOMIAL_RANGE * np.tanh(points.T / POLYNOMIAL_RANGE)
    rows, columns = np.triu_indices(len(x), 1)
    # Hermite polynomials, scaled down with their degree so that the ridge favours the simple ones.
    square, cube = (x * x - 1) / 2, x * (x * x - 3) / 6
    own = [np.ones((1, len(points))), x, square, cube, (x * cube - square) / 4]
    orders = [(square, x), (x, square), (square, square), (cube, x), (x, cube)]
    return np.vstack([*own, x[rows] * x[columns], *(a[first] * b[second] for a, b in orders)]).T
