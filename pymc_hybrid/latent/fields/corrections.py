"""The factor between a field's integral and that of its Gaussian approximation."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.fields import chain
from pymc_hybrid.latent.fields.approximation import Approximation, gauss_hermite
from pymc_hybrid.latent.fields.skew import SkewedProposal
from pymc_hybrid.latent.integrator import Noise, Pilot
from pymc_hybrid.sampling.integrand import Unsuitable

# Each has about a third more than the last.
NODE_COUNTS = (12, 16, 22, 30, 40)
# A rule's error that is small beside the default standard error, and the most to put up with.
GOOD_QUADRATURE, WORST_ERROR = 3e-4, 0.01
# Enough to tell the variance of the log weights to a tenth.
N_TUNING_POINTS = 512
# Past this variance of the log weights, most of their mean comes from too few of them.
MAX_VARIANCE = 2.5
# Following the skew costs a few times more for each point, so it is tried past this variance, and
# must cut it to this share. It needs a dense matrix of the sites, for each θ if there are several.
SKEWED_VARIANCE, SKEWED_GAIN = 0.7, 0.4
MAX_SKEWED_SITES, MAX_SKEWED_SITES_ONCE = 500, 5000
# In standard deviations: a call draws hardly any of a Gaussian's points further out.
SAMPLED_REACH = 4.0
# Each node of a tail is so many times further out. The last leaves a twentieth of a Cauchy's tail.
TAIL_RATIO, N_TAIL_NODES = 1.5, 8
# Skew raises the weights in a tail by less, and the rare points of many sites make up for that.
HARMLESS_WEIGHT = 30.0
# Tails with more mass are followed as the skew is. The loss can be three times their estimate.
HEAVY_TAIL_MASS = 0.001
# Fewer pairs save nothing beside the fit, and more cost as much as another θ.
MIN_PAIRS, MAX_PAIRS = 4, 128


class ResidualFactor(Protocol):
    @property
    def description(self) -> str: ...

    @property
    def width(self) -> int:
        """How many values of each site it holds at once."""

    @property
    def min_batch(self) -> int: ...

    @property
    def error(self) -> float: ...

    def __call__(self, approximation: Approximation, noise: Noise) -> Array:
        """log E exp Σ residuals at each θ, or the log of an unbiased estimate."""


class NoResidual:
    description, width, min_batch, error = "in closed form", 3, 1, 0.0

    def __call__(self, approximation: Approximation, noise: Noise) -> Array:
        return np.zeros(len(approximation.log_gaussian))


@dataclass(frozen=True, eq=False)
class ForwardPass:
    places: Array
    width: int
    error: float
    description = "by quadrature along its chain"
    min_batch = 16  # The loop over the steps is Python's, so it needs points to share its cost.

    def __call__(self, approximation: Approximation, noise: Noise) -> Array:
        return chain.log_expectation(approximation, self.places, self.width)


@dataclass(frozen=True, eq=False)
class Sampling:
    """Importance weights in antithetic pairs, which cancel the odd part of the residuals."""

    width: int
    is_skewed: bool = False
    kept: SkewedProposal | None = None  # Without θ, one serves every call.
    error: float = 0.0
    description = "by importance sampling"
    min_batch = 1

    def log_weights(self, approximation: Approximation, noise: Noise) -> Array:
        n_points, n_sites = approximation.site_fits.centre.shape
        if self.is_skewed:
            normal = noise.normal(n_points, n_sites, self.width // 2)
            proposal = self.kept or SkewedProposal(approximation)
            return proposal.log_weights(np.concatenate([normal, -normal], axis=2))
        normal = noise.normal(n_points, approximation.cholesky.size, self.width // 2)
        deviations = approximation.design.times(approximation.cholesky.colour(normal)).mT
        return approximation.residuals(np.hstack([deviations, -deviations])).sum(axis=2)

    def __call__(self, approximation: Approximation, noise: Noise) -> Array:
        return log_sum_exp(self.log_weights(approximation, noise), axis=1) - np.log(self.width)


def tune_forward_pass(approximation: Approximation, sd: Array, places: Array) -> ForwardPass | None:
    """The fewest nodes that agree with the next greater number, and reach the tails."""
    best = None
    results = ((n, chain.log_expectation(approximation, places, n)) for n in NODE_COUNTS)
    for (n_nodes, coarse), (_, fine) in pairwise(results):
        error = float(np.sqrt(np.mean((fine - coarse) ** 2)))
        error += _mass_beyond(gauss_hermite(n_nodes)[0][-1], approximation, sd)
        if error < (best.error if best else WORST_ERROR):
            best = ForwardPass(places, n_nodes, error)
        if error < GOOD_QUADRATURE:
            break
    return best


def _mass_beyond(reach: float, approximation: Approximation, sd: Array) -> float:
    """What heavy tails add past so many standard deviations. No variance of weights shows it."""
    scores = reach * TAIL_RATIO ** (0.5 + np.arange(N_TAIL_NODES))
    scores = np.r_[0, scores, -scores][:, None]
    values = approximation.tilted(sd, scores * sd[:, None])
    excess = np.exp(values - values[:, :1]) - HARMLESS_WEIGHT * np.exp(-(scores**2) / 2)
    widths = np.log(TAIL_RATIO) * np.abs(scores) / np.sqrt(2 * np.pi)
    return float((widths * np.where(excess > 0, excess, 0)).sum(axis=(1, 2)).mean())


def tune_sampling(
    approximation: Approximation, sd: Array, pilot: Pilot, *, is_fixed: bool
) -> Sampling:
    n_points, n_sites = approximation.site_fits.centre.shape
    unreached = _mass_beyond(SAMPLED_REACH, approximation, sd)
    sampling = Sampling(N_TUNING_POINTS // n_points, error=unreached)
    is_heavy = unreached > HEAVY_TAIL_MASS
    log_weights = sampling.log_weights(approximation, Noise(pilot.rng))
    variance = np.nan_to_num(log_weights.var(axis=1).mean(), nan=np.inf)
    most = min(approximation.cholesky.size, MAX_SKEWED_SITES_ONCE if is_fixed else MAX_SKEWED_SITES)
    if (is_heavy or variance > SKEWED_VARIANCE) and n_sites <= most:
        proposal = SkewedProposal(approximation)
        trial = Sampling(sampling.width, True, proposal).log_weights(
            approximation, Noise(pilot.rng)
        )
        if trial.var(axis=1).mean() < (1 if is_heavy else SKEWED_GAIN) * variance:
            sampling = Sampling(sampling.width, True, proposal if is_fixed else None)
            log_weights, variance = trial, trial.var(axis=1).mean()
    if not (variance <= MAX_VARIANCE and sampling.error < WORST_ERROR):
        raise Unsuitable("the field is too far from Gaussian")
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    pairs = (weights / weights.mean(axis=1, keepdims=True)).reshape(n_points, 2, -1).mean(axis=1)
    n_pairs = min(pairs.var() / pilot.tolerance, MAX_PAIRS, pilot.max_passes // 4)
    return replace(sampling, width=2 * max(int(n_pairs), MIN_PAIRS))
