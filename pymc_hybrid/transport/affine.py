"""The quadratic part of Ψ: affine maps that whiten the draws.

With gradients g, the covariance Σ solves Σ cov(g) Σ = cov(u). That is exact for a quadratic Ψ
from any d + 1 points, wherever they came from, and always positive definite.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.base import Map, prior_variance

# Up to here a d × d eigendecomposition costs milliseconds, so it is always worth trying.
ALWAYS_DENSE_DIMENSION = 300
# Past here one takes seconds, and its d² / 2 entries outnumber what the draws can tell.
MAX_DENSE_DIMENSION = 1200
# Ranks to try; later passes add more where they are needed.
RANKS = (2, 8, 32)
# Regressing Ψ on a quadratic solves for its terms or its points, whichever are fewer. This many
# take under a second.
MAX_UNKNOWNS = 3000
# Two equal modes four standard deviations apart give about 2; a Student t gives at most 1.4.
MIN_ABNORMAL_VARIANCE = 1.5
# A direction with this share of its length along one coordinate is that coordinate.
MAX_ALIGNMENT = 0.95


@dataclass(frozen=True, eq=False)
class Affine:
    """Centre and scale each coordinate, then stretch along orthonormal directions."""

    centre: Array
    scale: Array
    directions: Array  # (d, rank)
    stretch: Array  # (rank,)

    @classmethod
    def of(cls, centre: Array, scale: Array, correlation: Array) -> "Affine":
        """Whiten by the symmetric root, which keeps each coordinate nearest to itself."""
        values, vectors = np.linalg.eigh(correlation)
        return cls(centre, scale, vectors, np.maximum(values, 1e-14) ** -0.5)

    def forward(self, points: Points) -> Points:
        position = self._stretched((points.position - self.centre) / self.scale, 1)
        gradient = points.gradient
        if gradient is not None:
            gradient = self._stretched(gradient * self.scale, -1)
        return Points(position, points.log_density + self.log_determinant, gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        original = self._stretched(position, -1) * self.scale + self.centre
        return original, np.full(len(position), self.log_determinant)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.scale).sum() - np.log(self.stretch).sum())

    def _stretched(self, rows: Array, power: int) -> Array:
        if not len(self.stretch):
            return rows
        if len(self.stretch) == len(self.centre):  # One product then does the work of two.
            return rows @ self._matrices[power]
        return rows + (rows @ self.directions * (self.stretch**power - 1)) @ self.directions.T

    @cached_property
    def _matrices(self) -> dict[int, Array]:
        return {k: self.directions * self.stretch**k @ self.directions.T for k in (1, -1)}


@dataclass(frozen=True, eq=False)
class Rotation:
    axes: Array  # (d, d), orthogonal

    def forward(self, points: Points) -> Points:
        gradient = None if points.gradient is None else points.gradient @ self.axes
        return Points(points.position @ self.axes, points.log_density, gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        return position @ self.axes.T, np.zeros(len(position))


def fit_standardisation(position: Array) -> Affine:
    """Give each coordinate mean 0 and variance 1."""
    centre = position.mean(axis=0)
    scale = np.where(np.ptp(position, axis=0) > 0, position.std(axis=0), _guess_scale(centre))
    return Affine(centre, scale, np.empty((len(centre), 0)), np.empty(0))


def _guess_scale(centre: Array) -> Array:
    """A coordinate that never moved has no scale; any guess will do, since refits correct it."""
    return 1e-2 * np.where(centre == 0, 1, np.abs(centre))


def fit_normal(points: Points) -> Affine:
    """Fit a normal to points that are too few, or too doubtful, to choose among several fits."""
    fit = _Moments(points)
    n_points, dimension = points.position.shape
    if dimension > ALWAYS_DENSE_DIMENSION or (fit.gradient is None and n_points < 4 * dimension):
        # Without gradients, a sample covariance needs several points for each dimension.
        return fit.diagonal()
    return fit.whitening(_estimate_precision(fit.position, fit.gradient))


def match_moments(position: Array, weights: Array | None = None, n_effective: float = 0) -> Affine:
    """Fit a normal to weighted points, with correlations shrunk if the points are few."""
    weights = np.full(len(position), 1 / len(position)) if weights is None else weights
    centre = weights @ position
    scale = np.sqrt(weights @ (position - centre) ** 2)
    scale = np.where(scale > 1e-12 * np.abs(centre), scale, _guess_scale(centre))
    standard, n_effective = (position - centre) / scale, n_effective or 1 / (weights @ weights)
    shrinkage = min(((len(centre) + 1) / n_effective) ** 3, 1)
    correlation = (1 - shrinkage) * standard.T * weights @ standard
    np.fill_diagonal(correlation, 1)
    return Affine.of(centre, scale, correlation)


def find_least_normal_axis(points: Points) -> list[Map]:
    """Return maps that make a coordinate of a far-from-normal direction, if none is yet.

    In a normal direction, var(u) var(g) = 1; across two modes it is far larger. Without gradients
    the direction of most variance has to stand in.
    """
    fit = _Moments(points)
    white = fit.diagonal() if points.gradient is None else fit_normal(points)
    position = white.forward(points._replace(gradient=None)).position
    values, vectors = np.linalg.eigh(np.cov(position.T))
    direction = vectors[:, -1]
    nearest = np.abs(direction).argmax()
    if values[-1] < MIN_ABNORMAL_VARIANCE or direction[nearest] ** 2 > MAX_ALIGNMENT:
        return []
    # The reflection that takes it to its nearest coordinate disturbs the others least.
    mirror = direction + np.sign(direction[nearest]) * np.eye(len(direction))[nearest]
    return [white, Rotation(np.eye(len(mirror)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))]


def propose_affine(
    points: Points, autocorrelation_time: float, rng: np.random.Generator
) -> Iterator[Affine]:
    """Yield whitening maps, from the plainest to the freest, for held-out points to judge."""
    fit = _Moments(points)
    yield fit.diagonal()
    dimension = points.position.shape[1]
    if dimension > ALWAYS_DENSE_DIMENSION:
        yield from fit.low_rank(rng)
    elif dimension > 1:
        yield from fit.dense(autocorrelation_time)


def propose_large_dense(points: Points, autocorrelation_time: float) -> Iterator[Affine]:
    """Yield the full covariances that `propose_affine` found too costly to try first."""
    n_points, dimension = points.position.shape
    if ALWAYS_DENSE_DIMENSION < dimension <= min(MAX_DENSE_DIMENSION, n_points - 2):
        yield from _Moments(points).dense(autocorrelation_time)


def propose_from_values(position: Array, log_ratio: Array) -> Iterator[Affine]:
    """Yield the quadratic that best explains log(density / normal), for lack of gradients."""
    n_points, dimension = position.shape
    if dimension > ALWAYS_DENSE_DIMENSION:
        return
    rows, columns = np.triu_indices(dimension)
    response = np.clip(log_ratio - np.median(log_ratio), -50, 50)
    if len(rows) < min(n_points / 2, MAX_UNKNOWNS / 2):
        design = np.hstack([position, position[:, rows] * position[:, columns]])
        design -= design.mean(axis=0)
        gram = design.T @ design + 1e-6 * np.eye(design.shape[1])
        fitted = np.linalg.solve(gram, design.T @ response)
        slope, curvature = fitted[:dimension], np.zeros((dimension, dimension))
        curvature[rows, columns] = fitted[dimension:]
    else:
        # Too many terms for the points: take the smallest quadratic that nearly fits them.
        position, response = position[:MAX_UNKNOWNS], response[:MAX_UNKNOWNS]
        inner = position @ position.T
        kernel = inner * (inner / 2 + 1) + dimension**2
        kernel[np.diag_indices_from(kernel)] += 0.02 * dimension**2
        weights = linalg.solve(kernel, response, assume_a="pos", overwrite_a=True)
        slope, curvature = weights @ position, (position.T * weights) @ position / 2
    values, vectors = np.linalg.eigh(np.eye(dimension) - curvature - curvature.T)
    if values.min() > 0:
        centre = vectors @ (slope @ vectors / values)
        yield Affine(centre, np.ones(dimension), vectors, np.sqrt(values))


class _Moments:
    """Points that are centred and scaled, coordinate by coordinate."""

    def __init__(self, points: Points) -> None:
        standard = fit_standardisation(points.position)
        self.mean, self.scale = standard.centre, standard.scale
        self.gradient, self.mean_gradient = None, np.zeros_like(self.mean)
        if points.gradient is not None:
            spread = points.gradient.std(axis=0)
            # A gradient that is constant up to rounding says nothing about curvature.
            varies = spread > 1e-8 * np.abs(points.gradient).max(axis=0)
            varies &= np.ptp(points.position, axis=0) > 0
            self.scale = np.sqrt(self.scale / np.where(varies, spread, 1 / self.scale))
            self.gradient = points.gradient * self.scale
            self.mean_gradient = self.gradient.mean(axis=0)
            self.gradient -= self.mean_gradient
        self.position = (points.position - self.mean) / self.scale

    def diagonal(self) -> Affine:
        return self._affine(np.empty((len(self.mean), 0)), np.empty(0))

    def whitening(self, precision: Array, subspace: Array | None = None) -> Affine:
        values, vectors = np.linalg.eigh(precision)
        directions = vectors if subspace is None else subspace @ vectors
        return self._affine(directions, np.sqrt(np.maximum(values, 1e-12 * values.max())))

    def dense(self, autocorrelation_time: float) -> Iterator[Affine]:
        position, gradient = self.position, self.gradient
        n_points, dimension = position.shape
        precision = _estimate_precision(position, gradient)
        if gradient is None:
            noise = np.outer(precision.diagonal(), precision.diagonal()) / n_points
        else:
            products = ((gradient + position @ precision) ** 2).T @ position**2
            noise = (products + products.T) / (4 * n_points**2)
        yield self.whitening(_shrink_off_diagonal(precision, noise * autocorrelation_time))
        if gradient is None:
            covariance = position.T @ position / n_points + 1e-10 * np.eye(dimension)
            noise = np.full_like(covariance, autocorrelation_time / n_points)
            yield self.whitening(np.linalg.inv(_shrink_off_diagonal(covariance, noise)))
        yield self.whitening(precision)

    def low_rank(self, rng: np.random.Generator) -> Iterator[Affine]:
        position, gradient = self.position, self.gradient

        def mismatch(vectors: Array) -> Array:
            """Multiply by cov(u) − cov(g), which is zero once the points are white."""
            spread = position.T @ (position @ vectors) / len(position)
            if gradient is None:
                return spread - vectors
            return spread - gradient.T @ (gradient @ vectors) / len(position)

        subspace = rng.standard_normal((position.shape[1], max(RANKS) + 8))
        for _ in range(3):
            subspace = np.linalg.qr(mismatch(subspace))[0]
        values, vectors = np.linalg.eigh(subspace.T @ mismatch(subspace))
        subspace = subspace @ vectors[:, np.argsort(-np.abs(values))]
        for rank in RANKS:
            kept = subspace[:, :rank]
            projected = None if gradient is None else gradient @ kept
            yield self.whitening(_estimate_precision(position @ kept, projected), kept)

    def _affine(self, directions: Array, stretch: Array) -> Affine:
        # One Newton step from the points' mean.
        along = self.mean_gradient @ directions
        step = self.mean_gradient + directions @ (along * (stretch**-2 - 1))
        return Affine(self.mean + self.scale * step, self.scale, directions, stretch)


def _estimate_precision(position: Array, gradient: Array | None) -> Array:
    n_points, dimension = position.shape
    # Directions that the points do not span keep the unit scale, through this ridge.
    ridge = (1e-5 if n_points <= 2 * dimension else 1e-10) * np.eye(dimension)
    covariance = position.T @ position / n_points + ridge
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, ridge[0, 0])
    if gradient is None:
        return vectors / values @ vectors.T
    root = vectors * np.sqrt(values)
    inner_values, inner = np.linalg.eigh(root.T @ (gradient.T @ gradient / n_points + ridge) @ root)
    half = (vectors / np.sqrt(values)) @ inner * np.maximum(inner_values, 1e-20) ** 0.25
    return half @ half.T


def _shrink_off_diagonal(matrix: Array, noise: Array) -> Array:
    upper = np.triu_indices(len(matrix), 1)
    signal = prior_variance(matrix[upper], noise[upper])
    factor = np.zeros_like(matrix)
    factor[upper] = signal / (signal + noise[upper] + 1e-300)
    shrunk = matrix * (factor + factor.T + np.eye(len(matrix)))
    try:
        np.linalg.cholesky(shrunk)
    except np.linalg.LinAlgError:
        return matrix
    return shrunk
