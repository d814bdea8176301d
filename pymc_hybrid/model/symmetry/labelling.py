"""A smooth way to share each point's mass among the K! labellings of its components.

Place k has a normal template. The places take turns to pick one of the components that are left,
each with odds that compare its own template with those of the later places. The chance φ(u) that
all keep their present components sums to one over the K! images of u, whatever the templates. So
a symmetric density f has ∫ f = K! ∫ φ f, and draws of f that are relabelled by those picks are
draws of φ f, whichever mirror modes they came from. Good templates leave φ f with one of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_hybrid.core.problem import Array

# Draws and rounds of stochastic EM. The fit affects only how well the estimators do.
_N_FITTED = 1000
_N_ROUNDS = 8
# Keeps a template from collapsing on a stuck chain, as a share of the spread of all components.
_MIN_SCALE = 1e-6


@dataclass(frozen=True, eq=False)
class Templates:
    """Methods take features of shape (n, K, P): P numbers for each of K components."""

    centre: Array  # (K, P)
    scale: Array  # (K, P)
    is_angle: Array  # (P,)

    def log_share(self, features: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        """log φ and, if asked, its gradient in the features."""
        fits = self._fits(features)
        total, by_fit = np.zeros(len(features)), np.zeros(fits.shape)
        for k in range(len(self.centre) - 1):
            rivals = np.logaddexp.reduce(fits[:, k + 1 :, k:], axis=1)
            odds = fits[:, k, k:] - rivals
            log_picks = odds - np.logaddexp.reduce(odds, axis=1, keepdims=True)
            total += log_picks[:, 0]
            if gradient:
                by_odds = -np.exp(log_picks)
                by_odds[:, 0] += 1
                by_fit[:, k, k:] += by_odds
                rival_shares = np.exp(fits[:, k + 1 :, k:] - rivals[:, None])
                by_fit[:, k + 1 :, k:] -= by_odds[:, None] * rival_shares
        if not gradient:
            return total, None
        slopes = np.zeros(features.shape)
        for k, (centre, scale) in enumerate(zip(self.centre, self.scale, strict=True)):
            offset = features - centre
            offset[..., self.is_angle] = np.sin(offset[..., self.is_angle])
            slopes -= by_fit[:, k, :, None] * offset / scale**2
        return total, slopes

    def pick(self, features: Array, rng: np.random.Generator) -> Array:
        """Draw (n, K) orders, each with the chance φ of the point so relabelled."""
        fits = self._fits(features)
        n, length = features.shape[:2]
        orders, is_taken = np.empty((n, length), int), np.zeros((n, length), bool)
        for k in range(length - 1):
            odds = fits[:, k] - logsumexp(fits[:, k + 1 :], axis=1) + rng.gumbel(size=(n, length))
            orders[:, k] = np.where(is_taken, -np.inf, odds).argmax(axis=1)
            is_taken[np.arange(n), orders[:, k]] = True
        orders[:, -1] = is_taken.argmin(axis=1)
        return orders

    def _fits(self, features: Array) -> Array:
        """(n, place, component): the log density of each component under each template."""
        return np.stack(
            [
                -((_distance(features, centre, self.is_angle) / scale) ** 2).sum(axis=-1) / 2
                - np.log(scale).sum()
                for centre, scale in zip(self.centre, self.scale, strict=True)
            ],
            axis=1,
        )


def fit_templates(
    features: Array, is_angle: Array, is_discrete: Array, rng: np.random.Generator
) -> Templates:
    features = features[:: -(-len(features) // _N_FITTED)]
    spread = features.std(axis=(0, 1))
    # Half a step, for a discrete feature that never moved.
    floor = np.where(is_discrete, 0.5, _MIN_SCALE * np.where(spread > 0, spread, 1))

    def summarise(orders: Array) -> Templates:
        placed = np.take_along_axis(features, orders[:, :, None], axis=1)
        centre = np.where(is_angle, np.angle(np.exp(1j * placed).sum(axis=0)), placed.mean(axis=0))
        scale = np.sqrt(np.mean(_distance(placed, centre, is_angle) ** 2, axis=0))
        return Templates(centre, np.maximum(scale, floor), is_angle)

    # Sorting suits components in a row. Matching one draw suits those that no one feature parts.
    key = features[:, :, separation(features).argmax()]
    scale = np.broadcast_to(np.maximum(spread / 10, floor), features.shape[1:])
    fitted = []
    for templates in (summarise(key.argsort(axis=1)), Templates(features[-1], scale, is_angle)):
        for _ in range(_N_ROUNDS):
            templates = summarise(templates.pick(features, rng))
        fitted.append(templates)
    return min(fitted, key=lambda templates: np.log(templates.scale).sum())


def separation(features: Array) -> Array:
    """For each feature, the share of its variance that sorting the components by it explains."""
    ranked = np.sort(features[:: -(-len(features) // _N_FITTED)], axis=1)
    return ranked.mean(axis=0).var(axis=0) / np.maximum(ranked.var(axis=(0, 1)), 1e-300)


def _distance(features: Array, centre: Array, is_angle: Array) -> Array:
    """The difference, or between angles the chord, up to its sign."""
    offset = features - centre
    offset[..., is_angle] = 2 * np.sin(offset[..., is_angle] / 2)
    return offset
