"""The weighted sample in which every route ends, with the one rule for its error and its tail."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax, stdtrit

from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array

# Independent sequences, whose scatter gives the error: good to 18%, and each still long enough to
# gain from its evenness.
N_REPLICATES = 16
# Beyond this tail shape no practical sample gives a usable mean (Vehtari et al., 2024).
MAX_PARETO_K = 0.7
# A heavy tail is harmless while no one weight has this share of their sum.
HARMLESS_WEIGHT_SHARE = 0.02


class Summary(NamedTuple):
    log_mean: float
    mcse: float
    # Each replicate's part in the error. Estimates that share points covary by their dot product.
    deviations: Array


class Control(NamedTuple):
    """A control variate: (replicate, point) values whose mean is zero, up to ``error``."""

    values: Array
    error: float = 0.0
    # In mean weights, the most by which it failed to predict a point outside the sample.
    worst_miss: float = 0.0


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Points of a proposal, as (replicate, point). A replicate's own may be quasi-random."""

    position: Array  # Only the first points of a large sample are kept.
    log_proposal: Array
    log_weight: Array  # log(integrand / proposal)
    leaves: Array

    @classmethod
    def of(
        cls, position: Array, log_proposal: Array, log_weight: Array, leaves: Array
    ) -> "WeightedSample":
        """From flat arrays, replicate after replicate."""
        shape = N_REPLICATES, len(position) // N_REPLICATES
        log_weight = np.where(np.isfinite(log_weight), log_weight, -np.inf)
        arrays = (position, log_proposal, log_weight, leaves)
        return cls(*(each.reshape(*shape, *each.shape[1:]) for each in arrays))

    @property
    def size(self) -> int:
        return self.log_weight.size

    @property
    def points(self) -> Array:
        """The (n, d) positions that were kept."""
        n_replicates, count, dimension = self.position.shape
        return self.position.reshape(n_replicates * count, dimension)

    @property
    def head(self) -> "WeightedSample":
        """The part whose positions were kept."""
        others = (self.log_proposal, self.log_weight, self.leaves)
        return WeightedSample(self.position, *(x[:, : self.position.shape[1]] for x in others))

    def join(self, later: "WeightedSample") -> "WeightedSample":
        is_kept = self.position.size < 4 * BATCH_ELEMENTS
        return WeightedSample(
            np.hstack([self.position, later.position]) if is_kept else self.position,
            np.hstack([self.log_proposal, later.log_proposal]),
            np.hstack([self.log_weight, later.log_weight]),
            np.hstack([self.leaves, later.leaves]),
        )

    def retarget(self, log_factor: Array) -> "WeightedSample":
        """The same points, weighted for the integrand times a factor, which is given at each."""
        log_weight = self.log_weight + log_factor.reshape(self.log_weight.shape)
        return replace(self, log_weight=np.where(np.isfinite(log_weight), log_weight, -np.inf))

    def resample(self, n_points: int, rng: np.random.Generator) -> Array:
        """Return equally weighted points by systematic resampling, with copies side by side."""
        cumulative = clipped(self.head.log_weight.ravel()).cumsum()[:-1]
        return self.points[cumulative.searchsorted((rng.random() + np.arange(n_points)) / n_points)]

    def log_density_quantile(self, share: float) -> float:
        """Return the level below which the integrand has this share of its mass."""
        is_weighed = np.isfinite(self.log_weight)
        if not is_weighed.any():
            return math.inf
        log_weight = self.log_weight[is_weighed]
        order = (values := log_weight + self.log_proposal[is_weighed]).argsort()
        return float(values[order][clipped(log_weight[order]).cumsum()[:-1].searchsorted(share)])

    @property
    def relative_variance(self) -> float:
        """That of the weights over their mean. The effective share is 1 / (1 + this)."""
        return float(self.size * (softmax(self.log_weight) ** 2).sum() - 1)


def summarise(log_weight: Array, controls: Sequence[Control] = ()) -> Summary:
    """Return the log of the mean of (replicate, point) weights, and its standard error.

    The error is the replicates' scatter, joined by what the most influential point does to the
    mean: one more like it may be yet to come, and replicates that all lack it agree too well.
    """
    peak, n_replicates = log_weight.max(), len(log_weight)
    weight, inherited = np.exp(log_weight - peak), 0.0
    for values, error, _ in controls:
        centred = values - values.mean()
        slope = (weight * centred).sum() / (
            (centred**2).sum() + (values.size * error) ** 2 + 1e-300
        )
        weight, inherited = weight - slope * values, math.hypot(inherited, slope * error)
    if not (mean := weight.mean()) > 0:
        return Summary(-math.inf, math.inf, np.zeros(n_replicates))
    # The scatter of few replicates is itself uncertain. This makes ±1.96 errors a 95% interval.
    student = stdtrit(n_replicates - 1, 0.975) / ndtri(0.975)
    relative = weight / mean - 1
    deviations = student * relative.mean(axis=1) / math.sqrt(n_replicates * (n_replicates - 1))
    influence = math.hypot(np.abs(relative).max(), *(c.worst_miss for c in controls)) / weight.size
    mcse = math.hypot(np.linalg.norm(deviations), influence, inherited / mean)
    return Summary(float(peak + np.log(mean)), mcse, deviations)


def log_share_of(sample: WeightedSample, is_in: Array) -> tuple[float, float]:
    """Return the log of the share of the weight that some points hold, and its standard error."""
    whole = summarise(sample.log_weight)
    part = summarise(sample.retarget(np.where(is_in, 0, -np.inf)).log_weight)
    # The two share their points, so much of their scatter cancels.
    change = np.sum((part.deviations - whole.deviations) ** 2) - np.sum(part.deviations**2)
    return part.log_mean - whole.log_mean, math.sqrt(max(part.mcse**2 + change, 0))


def heavy_tail(log_weight: Array) -> float | None:
    """Return the weights' Pareto k if their tail is too heavy to trust their mean."""
    # Among few points, a large share is no sign of anything.
    if softmax(log_weight).max() <= max(HARMLESS_WEIGHT_SHARE, 4 / log_weight.size):
        return None
    return shape if (shape := pareto_k(log_weight)) > MAX_PARETO_K else None


def clipped(log_weight: Array) -> Array:
    """Normalised weights, none of which has more than √n times the mean of their clipped sum.

    That keeps a fit from collapsing onto a few points (Ionides, 2008; Koblents and Míguez, 2015).
    """
    ordered = np.sort(log_weight[np.isfinite(log_weight)])
    is_mild = ordered - np.logaddexp.accumulate(ordered) <= -np.log(len(log_weight)) / 2
    return softmax(np.minimum(log_weight, ordered[is_mild][-1] if is_mild.any() else ordered[0]))


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the weights' upper tail: above 0.7, their mean is unreliable.

    This is Zhang and Stephens' (2009) estimate, on the tail and with the weak prior of Vehtari et
    al. (2024). It is −inf for a tail that is flat, and inf if there are too few weights to tell.
    """
    ordered = np.sort(np.ravel(log_weights))
    n_tail = int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))
    if n_tail < 5 or not np.isfinite(ordered[-n_tail:]).all():
        return np.inf
    top = np.exp(ordered[-n_tail - 1 :] - ordered[-1])
    excess = top[1:] - top[0]
    quartile = excess[int(n_tail / 4 + 0.5) - 1]
    if quartile <= 1e-300:
        return -np.inf if top[0] > 1e-300 else np.inf
    n_grid = 30 + int(np.sqrt(n_tail))
    grid = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = n_tail * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(-(softmax(profile) @ grid) * excess).mean()
    return float((n_tail * shape + 10 * 0.5) / (n_tail + 10))
