"""Straighten each hyperparameter's skew and tails by Jones and Pewsey's (2009) sinh-arcsinh map.

The log of a scale that may be near zero has a long tail on one side and a cliff on the other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_hybrid.core.problem import Array

# A fit may make the tails heavier than a normal's, but hardly lighter.
TAIL_POWERS = (0.4, 1.05)
MAX_SKEW = 1.5


@dataclass(frozen=True, eq=False)
class Warp:
    """z = sinh(power arcsinh((θ − centre) / scale) − skew), in each coordinate."""

    centre: Array
    scale: Array
    skew: Array
    power: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return z, and log |dz/dθ| at each point."""
        standard = (points - self.centre) / self.scale
        warped = np.sinh(self.power * np.arcsinh(standard) - self.skew)
        log_slopes = 0.5 * np.log((1 + warped**2) / (1 + standard**2))
        return warped, log_slopes.sum(axis=1) + np.log(self.power / self.scale).sum()

    def inverse(self, warped: Array) -> Array:
        return self.centre + self.scale * np.sinh((np.arcsinh(warped) + self.skew) / self.power)


def fit_warp(points: Array, weights: Array, sd: Array, n_effective: float) -> Warp:
    """Maximise the likelihood of weighted points, with a weak prior for leaving them as they are."""
    mean = weights @ points
    standardised = (points - mean) / sd
    start = np.outer([0, 0, 0, 1], np.ones(len(sd)))
    stiffness = 4 / n_effective

    def loss(flat: Array) -> tuple[float, Array]:
        parameters = flat.reshape(4, -1)
        centre, log_scale, skew, power = parameters
        standard = (standardised - centre) / np.exp(log_scale)
        squares, angle = 1 + standard**2, np.arcsinh(standard)
        warped = np.sinh(power * angle - skew)
        cosh = np.sqrt(1 + warped**2)
        value = weights @ (warped**2 + np.log(squares / cosh**2)) / 2 + log_scale - np.log(power)
        by_angle = warped * (cosh - 1 / cosh)
        by_standard = by_angle * power / np.sqrt(squares) + standard / squares
        slopes = [
            -(weights @ by_standard) / np.exp(log_scale),
            1 - weights @ (by_standard * standard),
            -(weights @ by_angle),
            weights @ (by_angle * angle) - 1 / power,
        ]
        moved = parameters - start
        return value.sum() + stiffness * (moved**2).sum() / 2, (slopes + stiffness * moved).ravel()

    fitted = start
    if len(sd):
        bounds = np.repeat([(-3, 3), (-2, 1), (-MAX_SKEW, MAX_SKEW), TAIL_POWERS], len(sd), axis=0)
        options = {"maxiter": 25}
        found = optimize.minimize(loss, start.ravel(), jac=True, bounds=bounds, options=options)
        fitted = found.x.reshape(4, -1)
    return Warp(mean + sd * fitted[0], sd * np.exp(fitted[1]), fitted[2], fitted[3])
