"""A cheap prediction of the importance weights, which serves as a control variate.

A costly integrand may be smooth, so that a few hundred values tell much of it. The prediction is
averaged over very many points, and only what it gets wrong has to be estimated from costly ones. A
poor prediction makes the error larger, but adds no bias.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from pymc_hybrid.core.numerics import evenly, in_batches
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.importance import Replicates
from pymc_hybrid.sampling.weighted import N_REPLICATES, Control, WeightedSample
from pymc_hybrid.transport.affine import Affine
from pymc_hybrid.transport.base import log_pullback
from pymc_hybrid.transport.mixture import MixtureFit
from pymc_hybrid.transport.proposal import Proposal

# More points, or more radial features, make a fit slower and hardly better.
MAX_POINTS, MAX_CENTRES = 2048, 192
# The prediction is averaged over this many times more points than the integrand, or over as many as
# take a second.
CHEAP_POINTS_PER_POINT, MAX_CHEAP_POINTS = 32, 2**17
# Weights below this share of the mean are hardly told apart, which keeps the logs bounded.
FLOOR = 0.01
# Radial features need a number of centres that grows too fast beyond this dimension. Below half of
# it, the pairs of a polynomial say too little.
MAX_RADIAL_DIMENSION = 10
# The polynomial levels off beyond this many standard deviations, where no point constrains it.
POLYNOMIAL_RANGE = 5.0
# A prediction is worth its time if it leaves less than this share of the weights' variance.
MAX_UNEXPLAINED = 0.6

Features = Callable[[Array], Array]


class ControlVariate:
    """Predicted weights, less each replicate's own estimate of their mean."""

    def __init__(
        self, predict: Callable[[Array, Array], Array], replicates: Replicates, worst_miss: float
    ) -> None:
        self._predict, self._replicates, self._worst_miss = predict, replicates, worst_miss
        self._cheap = np.empty((N_REPLICATES, 0))

    def __call__(self, sample: WeightedSample) -> Control:
        if 4 * sample.size > MAX_CHEAP_POINTS:  # Its mean would be known no better than theirs.
            return Control(np.zeros(sample.log_weight.shape))
        wanted = min(CHEAP_POINTS_PER_POINT * sample.size, MAX_CHEAP_POINTS)
        if count := (wanted - self._cheap.size) // N_REPLICATES:
            more = self._predict(*self._replicates.draw(count)[:2])
            self._cheap = np.hstack([self._cheap, more.reshape(N_REPLICATES, -1)])
        predicted = self._predict(sample.points, sample.log_proposal.ravel())
        centred = predicted.reshape(N_REPLICATES, -1) - self._cheap.mean(axis=1)[:, None]
        return Control(centred, worst_miss=self._worst_miss)


def fit_surrogate(
    fit: MixtureFit, proposal: Proposal, points: Array, log_density: Array, rng: np.random.Generator
) -> ControlVariate | None:
    """Regress a density that is about normalised on features of the warped points.

    The response is its log ratio to the warped normal. Leave-one-out error chooses the features
    and the ridge.
    """

    def baseline_at(position: Array, log_proposal: Array) -> tuple[Array, Array]:
        warped, log_jacobian, _ = fit.warp.forward(Points.at(position))
        return warped, np.exp(
            log_pullback(fit.normal, warped) - log_jacobian - log_proposal
        ) + FLOOR

    points, log_density = points[-MAX_POINTS:], log_density[-MAX_POINTS:]
    log_proposal = proposal.log_density(points)
    weights = np.exp(log_density - log_proposal) + FLOOR
    warped, baseline = baseline_at(points, log_proposal)
    # An error in the log matters in proportion to the weight.
    trust = np.sqrt(np.minimum(weights, 2))[:, None]
    targets = trust * np.log(weights / baseline)[:, None]
    ceiling, ridges = 1.5 * weights.max(), 10.0 ** np.arange(-8, 3)
    best, least = None, MAX_UNEXPLAINED * weights.var()
    for features, scaling in _candidates(fit.normal, warped, weights):
        design = trust * features(warped) @ scaling
        values, vectors = np.linalg.eigh(design.T @ design)
        design, inverses = design @ vectors, 1 / (np.maximum(values, 0)[:, None] + ridges)
        coefficients = design.T @ targets * inverses
        left_out = (targets - design @ coefficients) / (1 - design**2 @ inverses) / trust
        predicted = np.minimum(weights[:, None] * np.exp(-left_out), ceiling)
        errors = np.nan_to_num(((weights[:, None] - predicted) ** 2).mean(axis=0), nan=np.inf)
        if errors.min() < least:
            chosen = scaling @ (vectors @ coefficients[:, errors.argmin()])
            best, least = (features, chosen), errors.min()
            worst_miss = float(np.abs(weights - predicted[:, errors.argmin()]).max())
    if best is None:
        return None

    def predict(position: Array, log_proposal: Array) -> Array:
        warped, baseline = baseline_at(position, log_proposal)
        log_ratio = in_batches(lambda some: best[0](some) @ best[1], warped, 256)
        return np.nan_to_num(baseline * np.exp(log_ratio) - FLOOR).clip(0, ceiling)

    return ControlVariate(predict, Replicates(proposal, rng), worst_miss)


def _candidates(normal: Affine, warped: Array, weights: Array) -> Iterator[tuple[Features, Array]]:
    """Features of the warped points, each with the matrix that puts them on one footing."""
    size, whitener = warped.shape[1], normal.directions * normal.stretch / normal.scale[:, None]
    centres = warped[weights > 1.5 * FLOOR]
    centres = centres[evenly(len(centres), MAX_CENTRES)]
    for length_scale in (
        0.8 * np.sqrt(size) * 2 ** np.arange(3 * (0 < size <= MAX_RADIAL_DIMENSION))
    ):
        radial = partial(_radial, whitener / length_scale, centres @ whitener / length_scale)
        # Nyström's scaling makes the ridge that of a Gaussian process (Williams and Seeger, 2001).
        values, vectors = np.linalg.eigh(radial(centres))
        yield radial, vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    if size >= MAX_RADIAL_DIMENSION / 2:
        precision = whitener @ whitener.T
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
