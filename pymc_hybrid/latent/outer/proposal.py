"""The proposal for the hyperparameters: a close fit, mixed with one that is far too wide."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.outer.funnels import close_funnels, open_funnels
from pymc_hybrid.latent.outer.mixture import Component, fit_mixture, fit_normal, log_mixture
from pymc_hybrid.latent.outer.warp import Warp, fit_warp

# Each fitted component is linear over this many standard deviations, and then spreads faster.
LINEAR_RANGE = 4.0
# The wide component's share of the points (Hesterberg, 1995).
DEFENSIVE_SHARE = 0.125


@dataclass(frozen=True, eq=False)
class Proposal:
    warp: Warp
    normal: Component  # Fitted to the warped points, as are the next.
    components: list[Component]
    wide: Component  # Of θ with its funnels opened, but not otherwise warped.
    wide_share: float = DEFENSIVE_SHARE

    def log_density(self, points: Array) -> Array:
        close = self.log_fit(points) + np.log1p(-self.wide_share)
        opened, log_jacobian = open_funnels(self.warp.funnels, points)
        wide = self.wide.log_density(opened) + log_jacobian + np.log(self.wide_share)
        # Far enough out for the maps to overflow, a component's density is zero.
        return np.logaddexp(*np.nan_to_num([close, wide], nan=-np.inf))

    def log_fit(self, points: Array) -> Array:
        """The density without the wide component."""
        warped, log_jacobian = self.warp.forward(points)
        return log_mixture(self.components, warped) + log_jacobian

    def place(self, uniform: Array) -> Array:
        """Take (n, 1 + d) uniform numbers, of which the first picks the component, to points."""
        shares = [(1 - self.wide_share) * each.share for each in self.components]
        picked, normal = np.cumsum(shares).searchsorted(uniform[:, 0]), ndtri(uniform[:, 1:])
        points = close_funnels(self.warp.funnels, self.wide.place(normal))
        for index, component in enumerate(self.components):
            points[picked == index] = self.warp.inverse(component.place(normal[picked == index]))
        return points


def fit_proposal(
    points: Array, weights: Array, n_effective: float, rng: np.random.Generator
) -> Proposal:
    """Fit to weighted points, which are worth ``n_effective`` independent ones."""
    counts = weights > 1e-9 * weights.max()
    points, weights = points[counts], weights[counts] / weights[counts].sum()
    warp = fit_warp(points, weights, n_effective)
    plain = fit_normal(open_funnels(warp.funnels, points)[0], weights, n_effective)
    warped = warp.forward(points)[0]
    normal = fit_normal(warped, weights, n_effective)
    components = fit_mixture(normal, warped, weights, n_effective, rng)
    # In many dimensions, even a little more width takes the points far from the bulk.
    root_size = np.sqrt(max(points.shape[1], 1))
    wide = Component(1.0, plain.mean, (1 + 1.5 / root_size) * plain.root, max(1.2, root_size / 1.5))
    return Proposal(warp, normal, [replace(c, linear_range=LINEAR_RANGE) for c in components], wide)
