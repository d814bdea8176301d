"""Map a leaf's box onto the whole space, leaving points far from its sides nearly in place."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points


@dataclass(frozen=True, eq=False)
class Softplus:
    """A softplus bijector on each coordinate, which has one bound. An interval takes two.

    ``reach`` is the distance over which the map bends: positive for a lower bound.
    """

    place: Array
    reach: Array

    def forward(self, points: Points) -> Points:
        depth = np.maximum((points.position - self.place) / self.reach, 1e-300)
        opened = depth + np.log(-np.expm1(-depth))
        gradient = points.gradient
        if gradient is not None:
            gradient = gradient * expit(opened) + expit(-opened) / self.reach
        log_density = points.log_density + log_expit(opened).sum(axis=1)
        return Points(self.place + self.reach * opened, log_density, gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        opened = (position - self.place) / self.reach
        return self.place - self.reach * log_expit(-opened), log_expit(opened).sum(axis=1)
