"""The evidence of the looks between two that were solved, from those two's weighted samples.

The two posteriors, mixed by the balance heuristic (Veach and Guibas, 1995), are the proposal. The
prior cancels from those weights, which leaves ratios of likelihoods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

from pymc_hybrid.analysis.family import Row
from pymc_hybrid.analysis.posterior import Posterior
from pymc_hybrid.analysis.study import Study
from pymc_hybrid.core.problem import Array
from pymc_hybrid.sampling.weighted import N_REPLICATES

# From (n, d) points and some looks to the (n, look) log likelihoods, or those plus a log prior.
Likelihood = Callable[[Array, Array], Array]

# The kernel's lengths to choose from, on normal scores, and the ridge that keeps it stable.
LENGTHS, RIDGE = (1.0, 2.0, 4.0), 1e-4


@dataclass(eq=False)
class Anchor:
    """A look that was solved in full, with whole points of its weighted sample."""

    n: int
    row: Row
    posterior: Posterior | None  # None if its weights cannot serve others.
    points: Array  # (replicate, point, d)
    log_weight: Array

    @property
    def flat(self) -> Array:
        return self.points.reshape(self.log_weight.size, self.points.shape[2])

    @property
    def cost(self) -> int:
        sampler = self.posterior and self.posterior.solved.sampler
        return sampler.integrand.cost * sampler.point_cost if sampler else 1

    def grow(
        self, study: Study, n_points: int, needed: Array | None, rng: np.random.Generator
    ) -> None:
        """Latent variables are drawn back unless it has the ``needed`` columns without them."""
        if self.posterior is None or (sampler := self.posterior.solved.sampler) is None:
            return
        self.posterior.grow(study, n_points)
        head, done = sampler.sample.head, self.points.shape[1]
        if count := max(min(head.position.shape[1], n_points // N_REPLICATES) - done, 0):
            new = head.position[:, done : done + count].reshape(
                N_REPLICATES * count, head.position.shape[2]
            )
            has_all = needed is not None and np.isin(needed, sampler.integrand.columns).all()
            points = self.posterior.complete(new, rng, with_latents=not has_all)
            is_in = self.posterior.contains(points).reshape(N_REPLICATES, count)
            log_weight = np.where(is_in, head.log_weight[:, done : done + count], -np.inf)
            self.points = np.hstack([self.points, points.reshape(N_REPLICATES, count, -1)])
            self.log_weight = np.hstack([self.log_weight, log_weight])


def weigh(likelihood: Likelihood, pair: Sequence[Anchor], looks: Array) -> tuple[Array, Array]:
    """Return each look's log evidence and its error, from the likelihood at every point."""
    points, weights = _pooled(pair)
    parts = _log_ratios(likelihood, pair, looks, points) + np.log(weights)[:, None]
    peak = parts.max(axis=0)
    total, variance = _add_up(pair, np.exp(parts - peak))
    return peak + np.log(total), np.sqrt(variance) / total


def weigh_sparingly(
    likelihood: Likelihood,
    columns: Array,
    pair: Sequence[Anchor],
    looks: Array,
    n_points: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The same for a costly likelihood, and also the part of the error that ``n_points`` governs.

    It is evaluated at so many points, and interpolated to the rest by kernel regression on the
    ``columns`` that it reads. That is a control variate, which its leave-one-out residuals correct.
    """
    points, weights = _pooled(pair)
    scores = ndtri(rankdata(points[:, columns], axis=0) / (len(points) + 1))
    # The regression errs most where points are sparse, so those get more than their share.
    usual = rng.choice(scores, n_points, p=weights / 2)
    crowding = 1 + np.exp(-cdist(scores, usual, "sqeuclidean") / LENGTHS[0] ** 2).sum(axis=1)
    chances = weights / crowding / (weights / crowding).sum()
    rows, counts = np.unique(rng.choice(len(points), n_points, p=chances), return_counts=True)
    ratios = _log_ratios(likelihood, pair, looks, points[rows])
    ratios = np.exp(ratios - (peak := ratios.max(axis=0)))
    distances = cdist(scores, scores[rows], "sqeuclidean")
    shares = (counts * weights[rows] / chances[rows] / n_points)[:, None]

    def fit(length: float) -> tuple[Array, Array, float]:
        kernel = 1 + np.exp(-distances[rows] / length**2)
        inverse = np.linalg.inv(kernel + RIDGE * np.eye(len(rows)))
        return inverse @ ratios, shares * (inverse @ ratios) / inverse.diagonal()[:, None], length

    dual, influence, length = min(map(fit, LENGTHS), key=lambda each: (each[1] ** 2).sum())
    guessed = (1 + np.exp(-distances / length**2)) @ dual
    total, variance = _add_up(pair, weights[:, None] * guessed)
    total, own = total + influence.sum(axis=0), (influence**2).sum(0) + (influence**2).max(0)
    return peak + np.log(total), np.sqrt(variance + own) / total, np.sqrt(own) / total


def _pooled(pair: Sequence[Anchor]) -> tuple[Array, Array]:
    """The points of both, with weights that add up to one for each."""
    weights = [softmax(each.log_weight.ravel()) for each in pair]
    return np.vstack([each.flat for each in pair]), np.concatenate(weights)


def _log_ratios(
    likelihood: Likelihood, pair: Sequence[Anchor], looks: Array, points: Array
) -> Array:
    """Each look's unnormalised posterior over the sum of the two normalised ones."""
    found = likelihood(points, np.r_[[each.n for each in pair], looks])
    mixture = np.logaddexp(*(found[:, :2] - [each.row.log_evidence for each in pair]).T)
    return np.where(np.isneginf(found[:, 2:]), -np.inf, found[:, 2:] - mixture[:, None])


def _add_up(pair: Sequence[Anchor], parts: Array) -> tuple[Array, Array]:
    """The sums of (point, look) parts, and their variances by the rule of ``summarise``."""
    variance = np.zeros(parts.shape[1])
    for anchor, own in zip(pair, np.split(parts, [len(pair[0].flat)]), strict=True):
        # A sample's weights add up to one, so only how the parts differ from them is an error.
        influence = own - np.outer(softmax(anchor.log_weight.ravel()), own.sum(axis=0))
        by_replicate = influence.reshape(N_REPLICATES, -1, own.shape[1]).sum(axis=1)
        variance += (by_replicate**2).sum(axis=0) + np.abs(influence).max(axis=0) ** 2
    return parts.sum(axis=0), variance
