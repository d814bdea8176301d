"""Partial non-centring (Papaspiliopoulos, Roberts and Sköld, 2007), which removes a funnel.

In a funnel some offsets ρ, such as effects less their mean, have a prior precision φ that grows
exponentially in one parent. With a normal likelihood of precision λ and linear term h, each is
N(h / (φ + λ), 1 / (φ + λ)). Splines fitted to the draws cannot follow that where there are none.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points

# A neck narrower than exp(−20) of the funnel is lost to rounding.
MAX_LOG_PRECISION = 40.0
# What is this far below the largest of its kind is rounding, in single precision too.
ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Funnel:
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


def are_independent(funnels: Sequence[Funnel]) -> bool:
    """Say whether each funnel's offsets can change while the others' offsets and parents do not."""
    weights = np.vstack([funnel.weights for funnel in funnels])
    if weights[:, [funnel.parent for funnel in funnels]].any():
        return False
    weights = weights / (np.linalg.norm(weights, axis=0) + np.finfo(float).tiny)
    return bool(np.linalg.matrix_rank(weights, rtol=ROUNDING) == len(weights))


@dataclass(frozen=True, eq=False)
class NonCentring:
    """ρ → (ρ − its mean given the parent) / its relative sd, with all else following along."""

    funnel: Funnel
    response: Array  # (offset, d): how the coordinates move with each offset
    data_precision: Array
    data_linear_term: Array

    def forward(self, points: Points) -> Points:
        centre, scale, prior_share = self._conditional(points.position)
        offsets = self.funnel.offsets(points.position)
        position = points.position + ((offsets - centre) / scale - offsets) @ self.response
        gradient = points.gradient
        if gradient is not None:
            slope = gradient @ self.response.T
            gradient = gradient + (slope * (scale - 1)) @ self.funnel.weights
            change = (slope * (offsets + centre) + 1) * prior_share
            gradient[:, self.funnel.parent] -= self.funnel.rate / 2 * change.sum(axis=1)
        return Points(position, points.log_density + np.log(scale).sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        centre, scale, _ = self._conditional(position)
        non_centred = self.funnel.offsets(position)
        original = position + (centre + non_centred * (scale - 1)) @ self.response
        return original, np.log(scale).sum(axis=1)

    def _conditional(self, position: Array) -> tuple[Array, Array, Array]:
        prior = self.funnel.precision(position)
        total = prior + self.data_precision
        return (
            self.data_linear_term / total,
            np.sqrt((1 + self.data_precision) / total),
            prior / total,
        )


def fit_non_centrings(points: Points, funnels: Sequence[Funnel]) -> list[NonCentring]:
    """Fit one map for each of some independent funnels. None disturbs another's offsets."""
    position, _, gradient = points
    assert gradient is not None
    centred = position - position.mean(axis=0)
    centred[:, [funnel.parent for funnel in funnels]] = 0
    weights = np.vstack([funnel.weights for funnel in funnels])
    # By regression, so that what stays fixed is uncorrelated with the offsets.
    offsets = centred @ weights.T
    responses = np.linalg.solve(offsets.T @ offsets, offsets.T @ centred)
    ends = np.cumsum([len(funnel.weights) for funnel in funnels])[:-1]
    non_centrings = []
    for funnel, response in zip(funnels, np.split(responses, ends), strict=True):
        offsets, prior = funnel.offsets(position), funnel.precision(position)
        of_data = gradient @ response.T + prior * offsets
        precision = -np.linalg.lstsq(offsets - offsets.mean(axis=0), of_data)[0]
        values, axes = np.linalg.eigh((precision + precision.T) / 2)
        # Where the data say nothing, noise must not send the centre off at the funnel's wide end.
        values = np.maximum(values, 0.1 * prior.min())
        linear_term = of_data.mean(axis=0) @ axes + values * (offsets.mean(axis=0) @ axes)
        rotated = Funnel(
            funnel.parent,
            funnel.rate,
            funnel.origin,
            axes.T @ funnel.weights,
            funnel.constant @ axes,
        )
        non_centrings.append(NonCentring(rotated, axes.T @ response, values, linear_term))
    return non_centrings
