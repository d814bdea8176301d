"""A change of coordinates that takes a box to the whole space."""

import numpy as np
from scipy.special import expit, log_expit

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points, Target


class Unbounded:
    """Maps each bounded coordinate x to z = log(x − lower) − log(upper − x).

    An open side drops its term, so the map is increasing, and the identity if both are open.
    Where nothing is bounded, every method returns the arrays it was given.
    """

    def __init__(self, bounds: Array) -> None:
        self._columns = np.flatnonzero(np.isfinite(bounds).any(axis=1))
        self._lower, self._upper = bounds[self._columns].T
        self._has_lower, self._has_upper = np.isfinite(bounds[self._columns]).T
        self._has_both = self._has_lower & self._has_upper

    def forward(self, points: Points) -> Points:
        """Move points of the box to z, with the log Jacobian in their density and gradient."""
        if not self._columns.size:
            return points
        bounded = points.position[:, self._columns]
        above = np.where(self._has_lower, _positive(bounded - self._lower), 1.0)
        below = np.where(self._has_upper, _positive(self._upper - bounded), 1.0)
        position = points.position.copy()
        position[:, self._columns] = np.log(above) - np.log(below)
        return self._carry(points, position)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        """Return the box's (n, d) points at z, and log |dx/dz| at each. ±inf maps to a side."""
        if not self._columns.size:
            return position, np.zeros(len(position))
        z = position[:, self._columns]
        original = position.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            # Measure from the nearer side, which keeps the digits of a small gap.
            from_lower = np.where(self._has_both, z < 0, self._has_lower)
            outward = np.where(from_lower, z, -z)
            width = self._upper - self._lower
            gap = np.where(self._has_both, width * expit(outward), np.exp(outward))
            original[:, self._columns] = np.where(from_lower, self._lower + gap, self._upper - gap)
            return original, self._log_slopes(z).sum(axis=1)

    def evaluate(self, target: Target, position: Array, *, gradient: bool = False) -> Points:
        """Evaluate the target as a density of z, at (n, d) points z."""
        points = target.evaluate(self.inverse(position)[0], gradient=gradient)
        return self._carry(points, position) if self._columns.size else points

    def _log_slopes(self, z: Array) -> Array:
        two_sided = np.log(self._upper - self._lower) + log_expit(z) + log_expit(-z)
        return np.where(self._has_both, two_sided, np.where(self._has_lower, z, -z))

    def _carry(self, points: Points, position: Array) -> Points:
        z = position[:, self._columns]
        with np.errstate(over="ignore", invalid="ignore"):
            log_slopes = self._log_slopes(z)
            log_density = points.log_density + log_slopes.sum(axis=1)
            log_density[~np.isfinite(log_density)] = -np.inf
            if points.gradient is None:
                return Points(position, log_density, None)
            one_sided = np.where(self._has_lower, 1.0, -1.0)
            gradient = points.gradient.copy()
            gradient[:, self._columns] *= np.exp(log_slopes)
            gradient[:, self._columns] += np.where(self._has_both, -np.tanh(z / 2), one_sided)
        return Points(position, log_density, gradient)


def _positive(gaps: Array) -> Array:
    """Replace gaps of zero by half the column's smallest.

    Rounding put those draws on the bound. The least float would make them outliers at z = −744.
    """
    if (gaps > 0).all():
        return gaps
    smallest = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    halved = np.maximum(smallest / 2, np.finfo(float).smallest_subnormal)
    return np.where(gaps > 0, gaps, np.where(np.isfinite(smallest), halved, np.finfo(float).eps))
