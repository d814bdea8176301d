"""A proposal for a field that follows each site's skew and tails.

The Gaussian's predictors are drawn one after another, each as what the earlier ones predict plus an
innovation. Here each innovation is instead drawn under its own true site, through a table of that
conditional's quantiles: a triangular transport (Knothe, 1957; Rosenblatt, 1952). Only the part of a
residual that the earlier predictors explain is then left to the importance weights.
"""

from functools import partial

import numpy as np
from scipy.special import ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.fields.approximation import Approximation

# Grids in standard deviations, which only shape the proposal. That of a predictor and of its
# innovation is fine near 0 and reaches 800, for tails as heavy as Student's.
WIDE_GRID = np.sinh(np.sinh(np.linspace(-2.7, 2.7, 91)))
# That of a predictor's predicted part, and of the normal number that becomes the innovation.
PREDICTED_GRID = np.linspace(-3.5, 3.5, 8)
NORMAL_GRID = np.linspace(-4.5, 4.5, 61)
# The earlier predictors act on this many later ones in one matrix product.
BLOCK = 48


class SkewedProposal:
    def __init__(self, approximation: Approximation) -> None:
        cholesky = approximation.cholesky
        identity = np.broadcast_to(
            np.eye(cholesky.size), (len(cholesky.band), *[cholesky.size] * 2)
        )
        roots = approximation.design.times(cholesky.colour(identity))
        covariance = roots @ roots.mT
        sd = np.sqrt(covariance.diagonal(0, 1, 2))
        self._factor = _cholesky(covariance / sd[:, :, None] / sd[:, None])
        self._sd, self._approximation = sd, approximation
        own = self._factor.diagonal(0, 1, 2)
        self._predicted_sd = np.sqrt(np.maximum(1 - own**2, 1e-12))
        residuals = approximation.residuals(WIDE_GRID[:, None] * sd[:, None]).mT
        residuals = np.maximum(residuals - residuals[..., len(WIDE_GRID) // 2, None], -1e9)
        curvature = approximation.site_fits.curvature * sd**2
        tabulate = partial(_quantiles, residuals, curvature[..., None], own[..., None])
        self._quantiles = np.stack(
            [tabulate(score * self._predicted_sd[..., None]) for score in PREDICTED_GRID], 2
        )

    def log_weights(self, normal: Array) -> Array:
        """The (θ, k) log weights for (θ, site, k) standard normal numbers."""
        n_points, n_sites, _ = normal.shape
        table, n_columns = self._quantiles.ravel(), len(NORMAL_GRID)
        column, along = _locate(normal, NORMAL_GRID)
        column += self._quantiles[0, 0].size * np.arange(n_points * n_sites).reshape(
            n_points, -1, 1
        )
        innovations, predictors = np.empty(normal.shape), np.empty(normal.shape)
        rises = np.empty(normal.shape)
        for start in range(0, n_sites, BLOCK):
            block = slice(start, start + BLOCK)
            predictors[:, block] = self._factor[:, block, :start] @ innovations[:, :start]
            for i in range(n_sites)[block]:
                recent = self._factor[:, i, None, start:i] @ innovations[:, start:i]
                predictors[:, i] += recent[:, 0]
                row, across = _locate(
                    predictors[:, i] / self._predicted_sd[:, i, None], PREDICTED_GRID
                )
                across, corner = across.clip(0, 1), column[:, i] + row * n_columns
                left, right = (
                    table[k] + across * (table[k + n_columns] - table[k])
                    for k in (corner, corner + 1)
                )
                rises[:, i] = right - left
                innovations[:, i] = left + along[:, i] * rises[:, i]
        predictors += self._factor.diagonal(0, 1, 2)[..., None] * innovations
        log_slopes = np.log(rises / (NORMAL_GRID[1] - NORMAL_GRID[0]))
        log_ratio = (log_slopes + (normal**2 - innovations**2) / 2).sum(axis=1)
        return log_ratio + self._approximation.residuals(predictors.mT * self._sd[:, None]).sum(
            axis=2
        )


def _cholesky(correlations: Array) -> Array:
    """NaN for a matrix that has none."""
    try:
        return np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        if correlations.ndim == 2:
            return np.full(correlations.shape, np.nan)
        return np.stack([_cholesky(matrix) for matrix in correlations])


def _locate(values: Array, grid: Array) -> tuple[Array, Array]:
    """The cell of an even grid, or the nearest one, and how far along it each value is."""
    position = (values - grid[0]) / (grid[1] - grid[0])
    cell = np.minimum(np.maximum(position.astype(int), 0), len(grid) - 2)
    return cell, position - cell


def _quantiles(residuals: Array, curvature: Array, own: Array, predicted: Array) -> Array:
    """The (θ, site, normal) quantiles of the innovation, given what is predicted of each site."""
    predictors = predicted + own * WIDE_GRID
    cell, along = _locate(*(np.arcsinh(np.arcsinh(x)) for x in (predictors, WIDE_GRID)))
    # Far out a residual is mostly its fit's parabola, which must not be interpolated.
    sites = residuals - curvature * WIDE_GRID**2 / 2
    left, right = (np.take_along_axis(sites, index, axis=2) for index in (cell, cell + 1))
    log_density = left + along.clip(0, 1) * (right - left) + np.log(np.gradient(WIDE_GRID))
    log_density += (curvature * predictors**2 - WIDE_GRID**2) / 2
    # The floor keeps the quantiles strictly increasing, so that the transport can be inverted.
    density = np.exp(np.maximum(log_density - log_density.max(axis=2, keepdims=True), -25))
    shares = (density.cumsum(axis=2) - density / 2) / density.sum(axis=2, keepdims=True)
    # One interpolation serves all the rows, once they are laid end to end.
    offsets = 32.0 * np.arange(own.size).reshape(own.shape)
    scores = np.nan_to_num(ndtri(shares))
    innovations = np.broadcast_to(WIDE_GRID, scores.shape)
    scores[..., 0] = np.minimum(scores[..., 0], NORMAL_GRID[0])
    scores[..., -1] = np.maximum(scores[..., -1], NORMAL_GRID[-1])
    return np.interp(NORMAL_GRID + offsets, (scores + offsets).ravel(), innovations.ravel())
