"""Widen the neck of a funnel, by a formula that holds far beyond the draws.

In a neck some offsets ρ, such as group effects less their mean, have a prior precision φ that grows
exponentially in one parent. With a normal likelihood of precision λ and pull h, each is then
N(h / (φ + λ), 1 / (φ + λ)). Splines fitted to the draws cannot follow that where there are none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points

# A neck narrower than exp(−20) of its mouth is lost to rounding, and holds no mass.
MAX_LOG_PRECISION = 40.0
# What is this far below the largest of its kind is rounding, in single precision too.
ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Neck:
    """ρ = weights · u − constant has the prior precision exp(rate × (u[parent] − origin))."""

    parent: int
    rate: float
    origin: float
    weights: Array  # (offset, d)
    constant: Array

    def offsets(self, position: Array) -> Array:
        return position @ self.weights.T - self.constant

    def precision(self, position: Array) -> Array:
        exponent = self.rate * (position[:, [self.parent]] - self.origin)
        return np.exp(exponent.clip(-MAX_LOG_PRECISION, MAX_LOG_PRECISION))


def are_independent(necks: Sequence[Neck]) -> bool:
    """Say whether each neck's offsets can change while the others' offsets and parents do not."""
    weights = np.vstack([neck.weights for neck in necks])
    if weights[:, [neck.parent for neck in necks]].any():
        return False
    weights = weights / (np.linalg.norm(weights, axis=0) + np.finfo(float).tiny)
    return bool(np.linalg.matrix_rank(weights, rtol=ROUNDING) == len(weights))


@dataclass(frozen=True, eq=False)
class Widening:
    """ρ → (ρ − its mean given the parent) / its relative sd, with all else following along."""

    neck: Neck
    response: Array  # (offset, d): how the coordinates move with each offset
    data_precision: Array
    data_pull: Array

    def forward(self, points: Points) -> Points:
        centre, scale, prior_share = self._conditional(points.position)
        offsets = self.neck.offsets(points.position)
        position = points.position + ((offsets - centre) / scale - offsets) @ self.response
        gradient = points.gradient
        if gradient is not None:
            slope = gradient @ self.response.T
            gradient = gradient + (slope * (scale - 1)) @ self.neck.weights
            change = (slope * (offsets + centre) + 1) * prior_share
            gradient[:, self.neck.parent] -= self.neck.rate / 2 * change.sum(axis=1)
        return Points(position, points.log_density + np.log(scale).sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        centre, scale, _ = self._conditional(position)
        widened = self.neck.offsets(position)
        original = position + (centre + widened * (scale - 1)) @ self.response
        return original, np.log(scale).sum(axis=1)

    def _conditional(self, position: Array) -> tuple[Array, Array, Array]:
        prior = self.neck.precision(position)
        total = prior + self.data_precision
        return self.data_pull / total, np.sqrt((1 + self.data_precision) / total), prior / total


def fit_widenings(points: Points, necks: Sequence[Neck]) -> list[Widening]:
    """Fit one map for each of some independent necks. None disturbs another's offsets."""
    position, _, gradient = points
    assert gradient is not None
    centred = position - position.mean(axis=0)
    centred[:, [neck.parent for neck in necks]] = 0
    weights = np.vstack([neck.weights for neck in necks])
    # By regression, so that what stays fixed is uncorrelated with the offsets.
    offsets = centred @ weights.T
    responses = np.linalg.solve(offsets.T @ offsets, offsets.T @ centred)
    ends = np.cumsum([len(neck.weights) for neck in necks])[:-1]
    widenings = []
    for neck, response in zip(necks, np.split(responses, ends), strict=True):
        offsets, prior = neck.offsets(position), neck.precision(position)
        of_data = gradient @ response.T + prior * offsets
        stiffness = -np.linalg.lstsq(offsets - offsets.mean(axis=0), of_data)[0]
        values, axes = np.linalg.eigh((stiffness + stiffness.T) / 2)
        # Where the data say nothing, noise must not send the centre off at the funnel's mouth.
        values = np.maximum(values, 0.1 * prior.min())
        pull = of_data.mean(axis=0) @ axes + values * (offsets.mean(axis=0) @ axes)
        turned = Neck(
            neck.parent, neck.rate, neck.origin, axes.T @ neck.weights, neck.constant @ axes
        )
        widenings.append(Widening(turned, axes.T @ response, values, pull))
    return widenings
