"""A proposal for a field that follows each site's skew.

The Gaussian's predictors are drawn one after another, each as what the earlier ones predict plus an
innovation. Here each innovation is instead drawn under its own true site, through a table of that
conditional's quantiles: a triangular transport (Knothe, 1957; Rosenblatt, 1952). Only the part of a
residual that the earlier predictors explain is then left to the importance weights.
"""

import numpy as np
from scipy.special import ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.fields.approximation import Approximation

# Grids in standard deviations: of a predictor, of its predicted part, of the innovation under the
# site, and of the normal number that becomes the innovation. They only shape the proposal.
PREDICTOR_GRID = np.linspace(-8, 8, 97)
PREDICTED_GRID = np.linspace(-3.5, 3.5, 8)
INNOVATION_GRID = np.linspace(-7, 7, 81)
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
        residuals = approximation.residuals(PREDICTOR_GRID[:, None] * sd[:, None]).mT
        residuals = np.maximum(residuals - residuals[..., len(PREDICTOR_GRID) // 2, None], -50)
        self._quantiles = np.stack(
            [_quantiles(residuals, own, score * self._predicted_sd) for score in PREDICTED_GRID], 2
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


def _quantiles(residuals: Array, own: Array, predicted: Array) -> Array:
    """The (θ, site, normal) quantiles of the innovation, given what is predicted of each site."""
    cell, along = _locate(predicted[..., None] + own[..., None] * INNOVATION_GRID, PREDICTOR_GRID)
    left, right = (np.take_along_axis(residuals, index, axis=2) for index in (cell, cell + 1))
    log_density = left + along.clip(0, 1) * (right - left) - INNOVATION_GRID**2 / 2
    # The floor keeps the quantiles strictly increasing, so that the transport can be inverted.
    density = np.exp(np.maximum(log_density - log_density.max(axis=2, keepdims=True), -25))
    shares = (density.cumsum(axis=2) - density / 2) / density.sum(axis=2, keepdims=True)
    # One interpolation serves all the rows, once they are laid end to end.
    offsets = 32.0 * np.arange(own.size).reshape(*own.shape, 1)
    scores = np.nan_to_num(ndtri(shares))
    innovations = np.broadcast_to(INNOVATION_GRID, scores.shape)
    scores[..., 0] = np.minimum(scores[..., 0], NORMAL_GRID[0])
    scores[..., -1] = np.maximum(scores[..., -1], NORMAL_GRID[-1])
    return np.interp(NORMAL_GRID + offsets, (scores + offsets).ravel(), innovations.ravel())
