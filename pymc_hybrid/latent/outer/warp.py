"""Straighten each hyperparameter's skew and tails by Jones and Pewsey's (2009) sinh-arcsinh map.

The log of a scale that may be near zero has a long tail on one side and a cliff on the other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.outer.funnels import Funnel, close_funnels, find_funnels, open_funnels
from pymc_hybrid.latent.outer.mixture import weighted_sd

# A fit may make the tails heavier than a normal's, but hardly lighter.
TAIL_POWERS = (0.4, 1.05)
MAX_SKEW = 1.5


@dataclass(frozen=True, eq=False)
class Warp:
    """z = sinh(power arcsinh((θ − centre) / scale) − skew), in each coordinate of θ.

    Any funnels are opened first.
    """

    funnels: list[Funnel]
    centre: Array
    scale: Array
    skew: Array
    power: Array

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return z, and log |dz/dθ| at each point."""
        opened, log_jacobian = open_funnels(self.funnels, points)
        standard = (opened - self.centre) / self.scale
        warped = np.sinh(self.power * np.arcsinh(standard) - self.skew)
        log_slopes = 0.5 * np.log((1 + warped**2) / (1 + standard**2))
        return warped, log_jacobian + (log_slopes + np.log(self.power / self.scale)).sum(axis=1)

    def inverse(self, warped: Array) -> Array:
        standard = np.sinh((np.arcsinh(warped) + self.skew) / self.power)
        return close_funnels(self.funnels, self.centre + self.scale * standard)


def fit_warp(points: Array, weights: Array, n_effective: float) -> Warp:
    """Maximise the likelihood of weighted points, with a weak prior for no change."""
    funnels = find_funnels(points, weights, n_effective) if points.shape[1] > 1 else []
    points = open_funnels(funnels, points)[0]
    mean, sd = weights @ points, weighted_sd(points, weights)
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
    return Warp(funnels, mean + sd * fitted[0], sd * np.exp(fitted[1]), fitted[2], fitted[3])
