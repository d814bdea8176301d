"""A normal about a mode: its yardstick, its first proposal, and its share of every point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.special import chdtri, log_softmax, ndtr, ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.space import TURN, Torus, wrap
from pymc_hybrid.transport.affine import Affine, match_moments
from pymc_hybrid.transport.base import Composition, Map, from_normal
from pymc_hybrid.transport.mixture import HeavyTails

# The share of a circle that is left out at its cut: far above rounding, and far below any error.
CUT_WIDTH = 1e-10


@dataclass(frozen=True, eq=False)
class Chart:
    """A map that cuts the torus opposite an origin, and opens each circle by the probit.

    ``shear`` is an integer matrix of determinant 1 that first combines the angles. Where only the
    sum of two is known well, it keeps the cut from crossing their ridge.
    """

    angles: Array
    origin: Array
    shear: Array

    def forward(self, points: Points) -> Points:
        if not self.angles.size:
            return points
        position, gradient = points.position.copy(), points.gradient
        share = wrap((position[:, self.angles] - self.origin) @ self.shear) / TURN + 0.5
        probit = ndtri(share.clip(1e-16, 1 - 1e-16))
        # The factor makes the slope 1 at the origin.
        position[:, self.angles], log_slopes = np.sqrt(TURN) * probit, -(probit**2) / 2
        if gradient is not None:
            gradient = gradient.copy()
            sheared = gradient[:, self.angles] @ self.unshear.T
            gradient[:, self.angles] = sheared * np.exp(log_slopes) - probit / np.sqrt(TURN)
        # Rounding takes all far points to the cut, where chains would find a plain without end.
        log_slopes[np.abs(share - 0.5) > 0.5 - CUT_WIDTH] = -np.inf
        return Points(position, points.log_density + log_slopes.sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        probit, position = position[:, self.angles] / np.sqrt(TURN), position.copy()
        position[:, self.angles] = self.origin + TURN * (ndtr(probit) - 0.5) @ self.unshear
        return position, -(probit**2).sum(axis=1) / 2

    @cached_property
    def unshear(self) -> Array:
        return np.rint(np.linalg.inv(self.shear))


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    chart: Chart
    affine: Affine  # It whitens the chart's coordinates.

    @classmethod
    def around(cls, torus: Torus, centre: Array, covariance: Array) -> "Ellipsoid":
        chart = Chart(torus.angles, centre[torus.angles], np.eye(len(torus.angles)))
        scale, middle = np.sqrt(covariance.diagonal()), chart.forward(Points.at(centre[None]))
        return cls(chart, Affine.of(middle.position[0], scale, covariance / scale / scale[:, None]))

    @classmethod
    def fit(cls, torus: Torus, position: Array, weights: Array | None = None) -> "Ellipsoid":
        if weights is None:  # Repeated draws are worth no more than one each.
            _, first, counts = np.unique(
                position.sum(axis=1), return_index=True, return_counts=True
            )
            position, weights = position[first], counts / counts.sum()
        shear = _concentrating_shear(position[:, torus.angles], weights)
        origin = np.angle(weights @ np.exp(1j * position[:, torus.angles] @ shear))
        chart = Chart(torus.angles, origin @ np.linalg.inv(shear), shear)
        return cls(chart, match_moments(chart.forward(Points.at(position)).position, weights))

    @property
    def dimension(self) -> int:
        return len(self.affine.centre)

    @cached_property
    def centre(self) -> Array:
        return self.chart.inverse(self.affine.centre[None])[0][0]

    @property
    def log_volume(self) -> float:
        """The log integral of a normal of this shape whose peak is 1."""
        return self.affine.log_determinant + self.dimension * float(np.log(TURN)) / 2

    @cached_property
    def axes(self) -> Array:
        """The (d, d) rows that are unit steps from the centre."""
        steps = replace(self.affine, centre=0 * self.centre).inverse(np.eye(self.dimension))[0]
        steps[:, self.chart.angles] = steps[:, self.chart.angles] @ self.chart.unshear
        return steps

    @property
    def widths(self) -> Array:
        """The scale of each coordinate."""
        return np.asarray(np.linalg.norm(self.axes, axis=0))

    @property
    def in_chart(self) -> Map:
        """Whitening, with tails so heavy that a normal finds about 80% of its points effective."""
        return Composition([self.affine, HeavyTails(1.4 * self.dimension**0.4)])

    @property
    def transport(self) -> Map:
        return Composition([self.chart, self.in_chart])

    def widened(self, amount: float) -> "Ellipsoid":
        """Widen by less in more dimensions, so that the overlap with the original stays."""
        scale = (1 + amount / np.sqrt(self.dimension)) * self.affine.scale
        return replace(self, affine=replace(self.affine, scale=scale))

    def draw(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return from_normal(self.transport, rng.standard_normal((n_points, self.dimension)))

    def whiten(self, position: Array) -> Array:
        return self.affine.forward(self.chart.forward(Points.at(position))).position

    def squared_distance(self, position: Array) -> Array:
        return np.nan_to_num((self.whiten(position) ** 2).sum(axis=1), nan=1e300, posinf=1e300)

    def holds(self, position: Array, tail: float) -> Array:
        """Which points are in the ellipsoid that leaves out this share of the normal."""
        return np.asarray(self.squared_distance(position) < chdtri(self.dimension, tail))

    def distance_gradient(self, position: Array) -> Array:
        """That of half the squared distance."""
        affine, angles = self.affine, self.chart.angles
        gradient = self.whiten(position) @ affine.directions * affine.stretch @ affine.directions.T
        gradient /= affine.scale
        opened = self.chart.forward(Points.at(position)).position[:, angles]
        gradient[:, angles] = (
            gradient[:, angles] * np.exp(opened**2 / 2 / TURN) @ self.chart.shear.T
        )
        return gradient


@dataclass(frozen=True, eq=False)
class Responsibility:
    """The first mode's share of each point, under a mixture of Student t's about the modes.

    Beyond its ``reach`` each t fades out, so that a wide mode claims none of another's mass. As a
    map this moves nothing, and multiplies the density by the share.
    """

    shapes: Sequence[Ellipsoid]
    log_masses: Array
    reaches: Array  # In deviations.

    def log_shares(self, position: Array) -> Array:
        """The (mode, n) log shares of (n, d) points."""
        return self._log_shares_and_slopes(position)[0]

    def _log_shares_and_slopes(self, position: Array) -> tuple[Array, Array]:
        """The slopes are those of each mode's own term, in half its squared distance."""
        distance = np.sqrt([each.squared_distance(position) for each in self.shapes])
        d, excess = position.shape[1], np.maximum(distance - self.reaches[:, None], 0)
        heights = self.log_masses - [each.log_volume for each in self.shapes]
        # With d + 4 degrees of freedom, and fading like a normal of half a deviation.
        terms = heights[:, None] - (d + 2) * np.log1p(distance**2 / (d + 4)) - 2 * excess**2
        slopes = (2 * d + 4) / (d + 4 + distance**2) + 4 * excess / (distance + 1e-300)
        return log_softmax(terms, axis=0), -slopes

    def forward(self, points: Points) -> Points:
        position, log_density, gradient = points
        if len(self.shapes) == 1:
            return points
        log_shares, slopes = self._log_shares_and_slopes(position)
        weights = (np.eye(len(self.shapes))[:, :1] - np.exp(log_shares)) * slopes
        for weight, shape in zip(weights, self.shapes, strict=True):
            if gradient is not None and np.abs(weight).max(initial=0) > 1e-12:
                gradient = gradient + weight[:, None] * shape.distance_gradient(position)
        return Points(position, log_density + log_shares[0], gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        return position, np.zeros(len(position))


def _concentrating_shear(angles: Array, weights: Array) -> Array:
    """Add angles to one another, or subtract them, where that clearly concentrates them."""
    shear = np.eye(angles.shape[1])

    def concentration(combination: Array) -> float:
        return float(abs(weights @ np.exp(1j * angles @ combination)))

    for i, j in [*permutations(range(min(len(shear), 8)), 2)] * 2:
        for combined in (shear[:, i] + shear[:, j], shear[:, i] - shear[:, j]):
            # A tenth is beyond chance in a few hundred points.
            if concentration(combined) > concentration(shear[:, i]) + 0.1:
                shear[:, i] = combined
    return shear
