"""Mixtures of normals, fitted to weighted points, whose tails can then be drawn out."""

from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.integrator import log_sum_exp

MAX_COMPONENTS = 6
N_EM_STEPS = 30
# One more component must raise the mean log density by this much beyond Akaike's penalty.
MIN_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class Component:
    """θ = mean + root (c sinh(z / c)), with z standard normal, root symmetric and c the range."""

    share: float
    mean: Array
    root: Array
    linear_range: float = np.inf

    def log_density(self, points: Array) -> Array:
        normal = (points - self.mean) @ np.linalg.inv(self.root).T
        constant = np.log(self.share) - np.linalg.slogdet(self.root)[1]
        constant -= len(self.mean) / 2 * np.log(2 * np.pi)
        if np.isinf(self.linear_range):
            return constant - 0.5 * np.einsum("ij,ij->i", normal, normal)
        bent = normal / self.linear_range
        squares = (self.linear_range * np.arcsinh(bent)) ** 2 + np.log1p(bent**2)
        return constant - 0.5 * squares.sum(axis=1)

    def place(self, normal: Array) -> Array:
        return self.mean + self.linear_range * np.sinh(normal / self.linear_range) @ self.root.T


def log_mixture(components: list[Component], points: Array) -> Array:
    return log_sum_exp(np.array([each.log_density(points) for each in components]), axis=0)


def weighted_sd(points: Array, weights: Array) -> Array:
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    # A run that never moved gives no scale. Any will do, since the proposal then adapts.
    return np.where(sd > 1e-12 * np.abs(mean), sd, 0.1)


def fit_normal(points: Array, weights: Array, n_effective: float) -> Component:
    share = weights.sum()
    mean = weights @ points / share
    covariance = (points - mean).T * weights @ (points - mean) / share
    sd = weighted_sd(points, weights / share)
    shrinkage = 1 / (share * n_effective + 1) ** 1.5
    correlation = (1 - shrinkage) * covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root keeps each heavy tail along a coordinate, where a scale's tail is.
    return Component(share, mean, sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T)


def fit_mixture(
    normal: Component, points: Array, weights: Array, n_effective: float, rng: np.random.Generator
) -> list[Component]:
    """Add components for as long as they help, each fit by weighted EM (Cappé et al., 2008)."""
    size = points.shape[1]
    n_parameters = (size + 1) * (size + 2) / 2
    best, best_score = [normal], weights @ normal.log_density(points)
    while size and len(best) < MAX_COMPONENTS and n_effective > 5 * n_parameters * (len(best) + 1):
        # The new component starts where the others fit worst.
        log_density = log_mixture(best, points)
        misfit = weights * np.minimum(log_density.max() - log_density, 4 * size + 10)
        start = Component(0.2, rng.choice(points, p=misfit / misfit.sum()), 0.7 * normal.root)
        trial = [*best, start]
        for _ in range(N_EM_STEPS):
            each = np.array([component.log_density(points) for component in trial])
            memberships = weights * np.exp(each - log_sum_exp(each, axis=0))
            if memberships.sum(axis=1).min() * n_effective < 2 * size + 2:
                return best
            trial = [fit_normal(points, row, n_effective) for row in memberships]
        score = weights @ log_mixture(trial, points)
        if not score > best_score + MIN_GAIN + n_parameters / n_effective:
            break
        best, best_score = trial, score
    return best
