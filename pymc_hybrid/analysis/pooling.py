"""The evidence of the models between two that were solved, from those two's weighted samples.

The two posteriors, mixed by the balance heuristic (Veach and Guibas, 1995), are the proposal. What
the models have in common cancels from those weights, which leaves only the terms that differ: the
likelihood for a shorter data set, or the prior of a hyperparameter.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import rankdata

from pymc_hybrid.analysis.posterior import Posterior
from pymc_hybrid.analysis.study import Study
from pymc_hybrid.core.numerics import in_batches
from pymc_hybrid.core.problem import Array
from pymc_hybrid.sampling.weighted import (
    HARMLESS_WEIGHT_SHARE,
    N_REPLICATES,
    Summary,
    heavy_tail,
    summarise,
)

# From (n, d) points and the settings of some models to the (n, model) log terms that differ.
Terms = Callable[[Array, Array], Array]

# The kernel's length on normal scores, at which it reaches across the bulk of the points.
LENGTH = 2.0
# The ridge is whichever predicts better: one for exact terms, and one for noisy ones.
RIDGES = (1e-8, 1e-4)
# The ratios are regressed at this power, which makes a narrow peak twice as wide.
POWER = 0.25


class Anchor:
    """A model that was solved in full, with whole points of its weighted sample."""

    def __init__(self, setting: Array | int, log_evidence: float, posterior: Posterior) -> None:
        self.setting, self.log_evidence, self.posterior = setting, log_evidence, posterior
        # With no parameter there is one point, and it is exact.
        d = len(posterior.solved.problem.names)
        self.log_weight = np.zeros((N_REPLICATES, int(not d)))
        self.points = np.empty((*self.log_weight.shape, d))

    @property
    def cost(self) -> int:
        sampler = self.posterior.solved.sampler
        return sampler.integrand.cost * sampler.point_cost if sampler else 1

    def resize(
        self, study: Study, n_points: int, needed: Array | None, rng: np.random.Generator
    ) -> None:
        """Latent variables are drawn back unless it has the ``needed`` columns without them."""
        if (sampler := self.posterior.solved.sampler) is None:
            return
        self.posterior.grow(study, n_points)
        # More, which a wider gap needed, would each cost another evaluation of the terms.
        head, count = sampler.sample.head, max(n_points // N_REPLICATES, 1)
        self.points, self.log_weight = self.points[:, :count], self.log_weight[:, :count]
        part = np.s_[:, self.points.shape[1] : count]
        if (log_weight := head.log_weight[part]).size:
            has_all = needed is not None and np.isin(needed, sampler.integrand.columns).all()
            new = np.concatenate(head.position[part])
            points = self.posterior.complete(new, rng, with_latents=not has_all)
            is_in = self.posterior.contains(points).reshape(log_weight.shape)
            self.points = np.hstack([self.points, points.reshape(*is_in.shape, -1)])
            self.log_weight = np.hstack([self.log_weight, np.where(is_in, log_weight, -np.inf)])


class Weighed(NamedTuple):
    """One entry for each model. The errors are those beyond the two anchors' own."""

    log_evidence: Array
    mcse: Array  # Infinite where the weights failed, or have a heavy tail.
    of_regression: Array  # The part of it that the costly terms' few points cause.


class Pool:
    """It serves the models with these ``settings``, which are asked for by their positions."""

    def __init__(self, pair: Sequence[Anchor], terms: Terms, settings: Array) -> None:
        self._pair, self._terms, self._settings = pair, terms, settings
        # For each anchor, the (model, replicate, point) log weights so far.
        self._known = [np.empty((len(settings), N_REPLICATES, 0)) for _ in pair]

    def keep(self, is_kept: Array) -> None:
        """Stop serving the other models."""
        self._settings, self._known = self._settings[is_kept], [x[is_kept] for x in self._known]

    @np.errstate(all="ignore")
    def weigh(self, rows: Array) -> Weighed:
        """From the terms at every point, which are evaluated once for all the models."""
        for k, anchor in enumerate(self._pair):
            new = np.s_[:, self._known[k].shape[2] :]
            if (own := anchor.log_weight[new]).size:
                ratios = self._log_ratios(np.concatenate(anchor.points[new]), self._settings)
                found = np.add(ratios.T.reshape(-1, *own.shape), own, order="C")
                found[:, own == -np.inf] = -np.inf
                self._known[k] = np.concatenate([self._known[k], found], axis=2)
        values, errors = self._add_up([[each[row] for row in rows] for each in self._known])
        return Weighed(values, errors, np.zeros(len(rows)))

    @np.errstate(all="ignore")
    def weigh_sparingly(
        self, rows: Array, columns: Array, n_points: int, rng: np.random.Generator
    ) -> Weighed:
        """The same for costly terms, which read these ``columns`` alone.

        They are evaluated at so many points, and interpolated to the rest by kernel regression.
        That is a control variate, which its leave-one-out residuals correct.
        """
        points = np.vstack([np.concatenate(each.points) for each in self._pair])
        weights = np.concatenate([softmax(each.log_weight.ravel()) for each in self._pair])
        scores = ndtri(rankdata(points[:, columns], axis=0) / (len(points) + 1))
        # The regression errs most where points are sparse, so those get more than their share.
        usual = rng.choice(scores, n_points, p=weights / 2)
        crowding = 1 + in_batches(
            lambda x: np.exp(-cdist(x, usual, "sqeuclidean")).sum(1), scores, n_points
        )
        chances = weights / crowding / (weights / crowding).sum()
        some, counts = np.unique(rng.choice(len(points), n_points, p=chances), return_counts=True)
        ratios = self._log_ratios(points[some], self._settings[rows])
        ratios = np.exp(ratios - (peak := ratios.max(axis=0)))
        shares = (counts * weights[some] / chances[some] / n_points)[:, None]
        known, roots = scores[some], ratios**POWER

        def fit(ridge: float) -> tuple[Array, Array]:
            inverse = np.linalg.inv(_kernel(known, known) + ridge * np.eye(len(some)))
            left_out = roots - (dual := inverse @ roots) / inverse.diagonal()[:, None]
            return dual, shares * (ratios - left_out.clip(0, 1) ** (1 / POWER))

        dual, influence = min(map(fit, RIDGES), key=lambda each: np.nansum(each[1] ** 2))
        guessed = in_batches(lambda x: _kernel(x, known) @ dual, scores, n_points)
        guessed = np.log(guessed.clip(0, 1)).T / POWER
        sides = zip(np.split(guessed, [self._pair[0].log_weight.size], 1), self._pair, strict=True)
        values, errors = self._add_up(
            [x.reshape(-1, *each.log_weight.shape) + each.log_weight for x, each in sides]
        )
        total = np.exp(values) + influence.sum(axis=0)
        own = np.sqrt((influence**2).sum(axis=0) + (influence**2).max(axis=0)) / total
        errors = np.where(total > 0, np.hypot(errors, own), np.inf)
        return Weighed(peak + np.log(total), errors, own)

    def _log_ratios(self, points: Array, settings: Array) -> Array:
        """Each model's unnormalised posterior over the sum of the two normalised ones."""
        found = self._terms(points, np.concatenate([[a.setting for a in self._pair], settings]))
        mixture = np.logaddexp(*(found[:, :2] - [each.log_evidence for each in self._pair]).T)
        ratios = found[:, 2:]
        return np.subtract(ratios, mixture[:, None], out=ratios, where=ratios != -np.inf)

    def _add_up(self, sides: Sequence[Sequence[Array] | Array]) -> Array:
        """The (2, model) log evidences and errors, from each anchor's log weights for them."""
        wholes, found = [summarise(each.log_weight) for each in self._pair], []
        for log_weights in zip(*sides, strict=True):
            values, variances = np.transpose(list(map(_log_mean_ratio, log_weights, wholes)))
            total = np.logaddexp(*values)
            error = np.sqrt(np.exp(2 * (values - total)) @ variances)
            if error > HARMLESS_WEIGHT_SHARE:  # Or no weight is large enough to matter.
                pooled = [
                    x - logsumexp(a.log_weight)
                    for x, a in zip(log_weights, self._pair, strict=True)
                ]
                error = np.inf if heavy_tail(np.hstack(pooled)) else error
            found.append((total, error if error >= 0 else np.inf))
        return np.transpose(found)


def _kernel(points: Array, others: Array) -> Array:
    """A constant plus Matérn 5/2: a smoother one cannot follow the edge between the anchors."""
    reach = cdist(points, others) / LENGTH
    return 1 + (1 + reach + reach**2 / 3) * np.exp(-reach)


def _log_mean_ratio(log_weight: Array, whole: Summary) -> tuple[float, float]:
    """The log of these weights' sum over that of the sample's own, and its variance."""
    if log_weight.max() == -np.inf:
        # A sample with no weight of its own says nothing of its side.
        return -np.inf, 0.0 if whole.log_mean > -np.inf else np.inf
    part = summarise(log_weight)
    # The two share their points, so much of their scatter cancels.
    change = whole.deviations @ (whole.deviations - 2 * part.deviations)
    return part.log_mean - whole.log_mean, max(part.mcse**2 + change, 0)
