"""Gaussianise dequantised coordinates, whose density is constant around each integer."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points

# Wider ranges share bins, so that each bin's mass rests on several draws.
MAX_BINS = 64
# Beyond the draws, bins double in width and halve in mass this many times: 10¹² cells in all.
N_TAIL_BINS = 40


class Dequantisation:
    """Per coordinate, Φ⁻¹ of the distribution function of a histogram on whole cells."""

    def __init__(self, position: Array, lower: Array, upper: Array) -> None:
        self._histograms = [
            _fit_histogram(*column) for column in zip(position.T, lower, upper, strict=True)
        ]

    def forward(self, points: Points) -> Points:
        position = np.empty_like(points.position)
        log_density = points.log_density.copy()
        for column, (edges, cumulative) in enumerate(self._histograms):
            values = points.position[:, column]
            share = np.clip(np.interp(values, edges, cumulative), 1e-16, 1 - 1e-16)
            position[:, column] = ndtri(share)
            log_density += _log_jacobian(edges, cumulative, values, position[:, column])
        return Points(position, log_density, None)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        original, log_jacobian = np.empty_like(position), np.zeros(len(position))
        for column, (edges, cumulative) in enumerate(self._histograms):
            values = original[:, column] = np.interp(ndtr(position[:, column]), cumulative, edges)
            log_jacobian += _log_jacobian(edges, cumulative, values, position[:, column])
        return original, log_jacobian


def _fit_histogram(values: Array, lower: float, upper: float) -> tuple[Array, Array]:
    cells = np.unique(values.round())
    first, last = max(cells[0] - 0.5, lower), min(cells[-1] + 0.5, upper)
    if last - first <= MAX_BINS:
        inner = np.arange(first, last)
    else:
        levels = ndtr(np.linspace(-3, 3, MAX_BINS))
        inner = np.quantile(values, levels, method="nearest").round() - 0.5
    inner = np.unique(np.r_[first, inner, last].clip(first, last))
    widths = 2.0 ** np.arange(N_TAIL_BINS)
    below = np.unique(np.maximum(first - widths, lower))
    above = np.unique(np.minimum(last + widths, upper))
    below, above = below[below < first], above[above > last]
    # Half a draw in each bin, and two in each tail, keep unvisited cells within reach.
    mass = np.r_[
        1 / widths[: len(below)][::-1],
        np.histogram(values, inner)[0] + 0.5,
        1 / widths[: len(above)],
    ]
    mass = np.maximum(mass, 1e-12 * mass.sum())
    return np.r_[below, inner, above], np.r_[0, np.cumsum(mass) / mass.sum()]


def _log_jacobian(edges: Array, cumulative: Array, values: Array, normal: Array) -> Array:
    bins = np.clip(edges.searchsorted(values) - 1, 0, len(edges) - 2)
    height = np.diff(cumulative) / np.diff(edges)
    return -0.5 * (normal**2 + np.log(2 * np.pi)) - np.log(height[bins])
