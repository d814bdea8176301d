"""A Student t about a mode: its yardstick, its proposal, and its part in a partition of unity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import linalg, special

from pymc_hybrid.core.problem import Array
from pymc_hybrid.modes.space import Torus, wrap

# The variance of a discrete coordinate's uniform noise.
CELL_VARIANCE = 1 / 12
# Two angles are combined only if that makes one clearly more concentrated.
_MIN_SHEAR_GAIN = 0.1
# A normal reaches as far as a few thousand of its draws would.
_NORMAL_TAIL = 2e-4
# Beyond its reach a mode's claim fades like a normal of this width, in deviations.
_FADING_WIDTH = 0.5


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """A centre and a scale matrix in a chart of the torus, which is cut opposite the centre.

    ``shear`` is an integer matrix of determinant 1 that takes the angles to the chart's. Where only
    the sum of two angles is known well, it keeps the cut from crossing their ridge.
    """

    torus: Torus
    centre: Array  # (d,)
    factor: Array  # (d, d), the lower Cholesky factor of the scale
    shear: Array
    reach: float  # How many deviations out the mode is known to go.

    @classmethod
    def around(cls, torus: Torus, centre: Array, covariance: Array) -> "Ellipsoid":
        reach = float(np.sqrt(special.chdtri(len(centre), _NORMAL_TAIL)))
        return cls(torus, centre, _cholesky(covariance), np.eye(len(torus.angles)), reach)

    @classmethod
    def fit(cls, torus: Torus, position: Array, weights: Array | None = None) -> "Ellipsoid":
        """Match the moments of (n, d) points, which are shrunk to independence if they are few."""
        weights = np.full(len(position), 1 / len(position)) if weights is None else weights
        shear = _reduce_lattice(position[:, torus.angles], weights)
        sheared = position[:, torus.angles] @ shear
        centre = weights @ position
        centre[torus.angles] = np.angle(weights @ np.exp(1j * sheared)) @ np.linalg.inv(shear)
        chart = cls(torus, centre, np.eye(len(centre)), shear, np.inf)
        offsets = chart.offsets(position)
        covariance = (weights * offsets.T) @ offsets
        variances = covariance.diagonal() + (1e-9 * centre) ** 2 + 1e-200
        shrinkage = min((len(centre) * (weights**2).sum()) ** 4 + 1e-12, 1)
        covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(variances)
        fitted = replace(chart, factor=_cholesky(covariance))
        farthest = fitted.squared_distance(position[weights > weights.max() / 100]).max()
        return replace(fitted, reach=float(np.sqrt(farthest)))

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def degrees(self) -> int:
        """Of freedom: in any dimension, about 85% of its points are effective for a normal."""
        return 4 + self.dimension

    @cached_property
    def log_volume(self) -> float:
        """The log integral of a normal of this shape whose peak is 1."""
        return float(np.log(self.factor.diagonal()).sum() + self.dimension * np.log(2 * np.pi) / 2)

    @property
    def axes(self) -> Array:
        """The (d, d) rows that are unit steps, in the torus's own coordinates."""
        return self.place(self.factor.T) - self.centre

    @cached_property
    def widths(self) -> Array:
        """The scale of each coordinate."""
        return np.asarray(np.linalg.norm(self.axes, axis=0))

    def widened(self, amount: float) -> "Ellipsoid":
        """Widen by less in more dimensions, so that the overlap with the original stays."""
        return replace(self, factor=(1 + amount / np.sqrt(self.dimension)) * self.factor)

    def offsets(self, position: Array) -> Array:
        """The chart's coordinates of (n, d) points."""
        offsets, angles = position - self.centre, self.torus.angles
        offsets[:, angles] = wrap(offsets[:, angles] @ self.shear)
        return offsets

    def place(self, offsets: Array) -> Array:
        position, angles = offsets.copy(), self.torus.angles
        position[:, angles] = offsets[:, angles] @ self._unshear
        return position + self.centre

    def pull_back(self, gradient: Array) -> Array:
        """A gradient on the torus as one in the chart."""
        gradient, angles = gradient.copy(), self.torus.angles
        gradient[:, angles] = gradient[:, angles] @ self._unshear.T
        return gradient

    def whiten(self, position: Array) -> Array:
        return self.offsets(position) @ self._whitener

    def squared_distance(self, position: Array) -> Array:
        return np.nan_to_num((self.whiten(position) ** 2).sum(axis=1), nan=1e300, posinf=1e300)

    def log_density(self, position: Array) -> Array:
        d, degrees = self.dimension, self.degrees
        peak = special.gammaln((degrees + d) / 2) - special.gammaln(degrees / 2)
        peak -= d / 2 * np.log(degrees / 2) + self.log_volume
        return peak - (degrees + d) / 2 * np.log1p(self.squared_distance(position) / degrees)

    def log_claim(self, position: Array) -> Array:
        """The t, faded out beyond the mode's reach so that it claims none of another's mass."""
        excess = np.maximum(np.sqrt(self.squared_distance(position)) - self.reach, 0)
        return self.log_density(position) - (excess / _FADING_WIDTH) ** 2 / 2

    def claim_gradient(self, position: Array) -> Array:
        white, angles = self.whiten(position), self.torus.angles
        distance = np.linalg.norm(white, axis=1)
        pull = (self.degrees + self.dimension) / (self.degrees + distance**2)
        pull += np.maximum(1 - self.reach / distance, 0) / _FADING_WIDTH**2
        gradient = -pull[:, None] * white @ self._whitener.T
        gradient[:, angles] = gradient[:, angles] @ self.shear.T
        return gradient

    def from_normal(self, normal: Array) -> tuple[Array, Array]:
        """Carry standard normal points to the t. Its log density is inf at those off the chart."""
        d, squares = self.dimension, (normal**2).sum(axis=1)
        inward = special.betaincinv(self.degrees / 2, d / 2, special.chdtrc(d, squares))
        stretch = np.sqrt(self.degrees * (1 / inward - 1) / squares)
        offsets = stretch[:, None] * normal @ self.factor.T
        position = self.place(offsets)
        is_on_chart = (np.abs(offsets[:, self.torus.angles]) <= np.pi).all(axis=1)
        return position, np.where(is_on_chart, self.log_density(position), np.inf)

    def draw(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.from_normal(rng.standard_normal((n_points, self.dimension)))

    @cached_property
    def _whitener(self) -> Array:
        return linalg.solve_triangular(self.factor, np.eye(self.dimension), lower=True).T

    @cached_property
    def _unshear(self) -> Array:
        return np.rint(np.linalg.inv(self.shear))


@dataclass(frozen=True, eq=False)
class Regions:
    """A smooth partition of unity: each mode's claim, weighted by its mass, over them all."""

    shapes: Sequence[Ellipsoid]
    log_masses: Array

    def log_shares(self, position: Array) -> Array:
        """The (mode, n) log shares of (n, d) points. They are constant over a discrete cell."""
        position = np.where(self.shapes[0].torus.problem.discrete, np.rint(position), position)
        terms = np.array([shape.log_claim(position) for shape in self.shapes])
        return special.log_softmax(terms + self.log_masses[:, None], axis=0)

    def gradient(self, index: int, position: Array, log_shares: Array) -> Array:
        """The gradient of one mode's log share, given all the log shares."""
        discrete = self.shapes[0].torus.problem.discrete
        position, weights = np.where(discrete, np.rint(position), position), -np.exp(log_shares)
        weights[index] += 1
        gradient = np.zeros(position.shape)
        for weight, shape in zip(weights, self.shapes, strict=True):
            if np.abs(weight).max() > 1e-12:
                gradient += weight[:, None] * shape.claim_gradient(position)
        return np.where(discrete, 0, gradient)


def _cholesky(covariance: Array) -> Array:
    scales = np.sqrt(covariance.diagonal())
    correlation = covariance / scales / scales[:, None]
    # Rounding may leave a nearly singular matrix just short of positive definite.
    return scales[:, None] * np.linalg.cholesky(correlation + 1e-11 * np.eye(len(scales)))


def _reduce_lattice(angles: Array, weights: Array) -> Array:
    """Add angles to one another, or subtract them, for as long as that concentrates them."""
    shear = np.eye(angles.shape[1])

    def concentration(combination: Array) -> float:
        return float(abs(weights @ np.exp(1j * angles @ combination)))

    for _ in range(2):
        for i, j in permutations(range(min(len(shear), 8)), 2):
            for combined in (shear[:, i] + shear[:, j], shear[:, i] - shear[:, j]):
                if concentration(combined) > concentration(shear[:, i]) + _MIN_SHEAR_GAIN:
                    shear[:, i] = combined
    return shear
