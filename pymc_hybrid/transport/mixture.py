"""A proposal from weighted points and no gradient: a warped mixture of normals.

The log of a scale that may be near zero has a long tail on one side and a cliff on the other. Jones
and Pewsey's (2009) sinh-arcsinh map straightens that, and a mixture fits the shape that is left.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.affine import Affine, match_moments
from pymc_hybrid.transport.base import Composition, Map, log_pullback
from pymc_hybrid.transport.funnel_opening import find_funnels
from pymc_hybrid.transport.proposal import Proposal

# The limits of a warp's centre, log scale, skew and power. The last lets it make the tails heavier
# than a normal's, but hardly lighter.
WARP_LIMITS = ((-3, 3), (-2, 1), (-1.5, 1.5), (0.4, 1.05))
# EM has about settled after so many steps, or once one gains so little, and need not be exact.
N_EM_STEPS, SETTLED_GAIN = 30, 5e-4
# One more component must raise the mean log density by this much beyond Akaike's penalty.
MIN_GAIN = 0.02
# Each component is normal over this many standard deviations, about as far as its points reach.
LINEAR_RANGE = 4.0


@dataclass(frozen=True, eq=False)
class HeavyTails:
    """x = c sinh(z / c): a normal z keeps its shape within c, and spreads exponentially beyond."""

    linear_range: float

    def forward(self, points: Points) -> Points:
        bent = points.position / self.linear_range
        cosh, gradient = np.sqrt(1 + bent**2), points.gradient
        if gradient is not None:
            gradient = gradient * cosh + bent / cosh / self.linear_range
        log_density = points.log_density + np.log(cosh).sum(axis=1)
        return Points(self.linear_range * np.arcsinh(bent), log_density, gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        bent = np.sinh(position / self.linear_range)
        return self.linear_range * bent, np.log1p(bent**2).sum(axis=1) / 2


def compress_tails(centre: Array, scale: Array) -> Map:
    """A map that is logarithmic beyond the scale, where a Cauchy then has exponential tails."""
    return Composition(
        [Affine(centre, scale, np.empty((len(scale), 0)), np.empty(0)), HeavyTails(1)]
    )


@dataclass(frozen=True, eq=False)
class SinhArcsinh:
    """z = sinh(power arcsinh((x − centre) / scale) − skew), in each coordinate."""

    centre: Array
    scale: Array
    skew: Array
    power: Array

    def forward(self, points: Points) -> Points:
        standard = (points.position - self.centre) / self.scale
        warped = np.sinh(self.power * np.arcsinh(standard) - self.skew)
        return Points(warped, points.log_density + self._log_jacobian(standard, warped), None)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        standard = np.sinh((np.arcsinh(position) + self.skew) / self.power)
        return self.centre + self.scale * standard, self._log_jacobian(standard, position)

    def _log_jacobian(self, standard: Array, warped: Array) -> Array:
        squares = (1 + standard**2) / (1 + warped**2)
        return np.log(squares).sum(axis=1) / 2 + np.log(self.scale / self.power).sum()


@dataclass(frozen=True, eq=False)
class MixtureFit:
    opening: Map
    plain: Affine  # One normal for the points with their funnels opened,
    warp: Map
    normal: Affine  # one for the warped points,
    components: list[Affine]  # and several.
    shares: Array

    def proposal(self, defensive_share: float) -> Proposal:
        """Mix the fit with a component that is far too wide (Hesterberg, 1995)."""
        dimension = len(self.plain.centre)
        # In many dimensions, even a little more width takes the points far from the bulk.
        root = np.sqrt(max(dimension, 1))
        wide = replace(self.plain, scale=(1 + 1.5 / root) * self.plain.scale)
        maps = [Composition([self.warp, c, HeavyTails(LINEAR_RANGE)]) for c in self.components]
        maps.append(Composition([self.opening, wide, HeavyTails(max(1.2, root / 1.5))]))
        return Proposal.of(dimension, maps, [*(1 - defensive_share) * self.shares, defensive_share])


def fit_mixture(
    points: Array, weights: Array, rng: np.random.Generator, settled_gain: float = SETTLED_GAIN
) -> MixtureFit:
    """Fit to points whose weights add up to the number of independent ones that they are worth."""
    n_effective, counts = weights.sum(), weights > 1e-9 * weights.max()
    points, weights = points[counts], weights[counts] / weights[counts].sum()
    opening = Composition(find_funnels(points, weights, n_effective))
    opened = opening.forward(Points.at(points))
    plain = match_moments(opened.position, weights, n_effective)
    bend = _fit_warp(opened.position, weights, n_effective, plain)
    warp, warped = Composition([opening, bend]), bend.forward(opened).position
    normal = match_moments(warped, weights, n_effective)
    mixture = _add_components(normal, warped, weights, n_effective, rng, settled_gain)
    return MixtureFit(opening, plain, warp, normal, *mixture)


def _add_components(
    normal: Affine,
    points: Array,
    weights: Array,
    n_effective: float,
    rng: np.random.Generator,
    settled_gain: float,
) -> tuple[list[Affine], Array]:
    """Add components for as long as they help, each fit by weighted EM (Cappé et al., 2008)."""

    def log_terms(components: list[Affine], shares: Array) -> Array:
        return np.log(shares)[:, None] + [log_pullback(each, points) for each in components]

    size = points.shape[1]
    n_parameters = (size + 1) * (size + 2) / 2
    best, log_density = ([normal], np.ones(1)), log_pullback(normal, points)
    while np.ptp(points, axis=0).any() and n_effective > 5 * n_parameters * (len(best[0]) + 1):
        # The new component starts where the others fit worst.
        misfit = weights * np.minimum(log_density.max() - log_density + 1e-9, 4 * size + 10)
        start = rng.choice(points, p=misfit / misfit.sum())
        components = [*best[0], replace(normal, centre=start, scale=0.7 * normal.scale)]
        shares = np.append(best[1], 0.2)
        found = np.full(len(points), -np.inf)
        for step in range(N_EM_STEPS + 1):
            terms = log_terms(components, shares)
            before, found = found, log_sum_exp(terms, axis=0)
            if step == N_EM_STEPS or weights @ (found - before) < settled_gain:
                break
            memberships = weights * np.exp(terms - found)
            if (shares := memberships.sum(axis=1)).min() * n_effective < 2 * size + 2:
                return best
            pairs = zip(memberships, shares, strict=True)
            components = [match_moments(points, row / s, s * n_effective) for row, s in pairs]
        if not weights @ (found - log_density) > MIN_GAIN + n_parameters / n_effective:
            break
        best, log_density = (components, shares), found
    return best


def _fit_warp(points: Array, weights: Array, n_effective: float, plain: Affine) -> SinhArcsinh:
    """Maximise the likelihood, with a prior for no change that is worth a few points."""
    mean, sd = plain.centre, plain.scale
    standardised = (points - mean) / sd
    start, stiffness = np.outer([0, 0, 0, 1], np.ones(len(sd))), 4 / n_effective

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
        bounds, options = np.repeat(WARP_LIMITS, len(sd), axis=0), {"maxiter": 25}
        found = optimize.minimize(loss, start.ravel(), jac=True, bounds=bounds, options=options)
        fitted = found.x.reshape(4, -1)
    return SinhArcsinh(mean + sd * fitted[0], sd * np.exp(fitted[1]), fitted[2], fitted[3])
