"""The factor between a field's integral and that of its Gaussian approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Field
from pymc_hybrid.latent.fields import chain
from pymc_hybrid.latent.fields.approximation import Approximation
from pymc_hybrid.latent.integrator import Pilot, Unsuitable, log_sum_exp

N_TUNING_DRAWS = 8
NODE_COUNTS = (12, 16, 22, 30, 40)
# A quadrature error that is small beside the default standard error, and the most to put up with.
GOOD_QUADRATURE, WORST_QUADRATURE = 3e-4, 0.01
# Past this variance of the log weights, most of their mean comes from too few of them.
MAX_VARIANCE = 2.5
# The log weight of a posterior draw may exceed what that variance explains by this much.
MAX_EXCESS = 3.0
MAX_PAIRS = 128


class Correction(Protocol):
    @property
    def description(self) -> str: ...

    @property
    def width(self) -> int:
        """How many values of each site it holds at once."""

    @property
    def min_batch(self) -> int: ...

    @property
    def error(self) -> float: ...

    def __call__(self, approximation: Approximation, rng: np.random.Generator) -> Array:
        """log E exp Σ residuals at each θ, or the log of an unbiased estimate."""


class NoCorrection:
    description, width, min_batch, error = "in closed form", 3, 1, 0.0

    def __call__(self, approximation: Approximation, rng: np.random.Generator) -> Array:
        return np.zeros(len(approximation.log_gaussian))


@dataclass(frozen=True, eq=False)
class ForwardPass:
    places: Array
    width: int
    error: float
    description = "by quadrature along its chain"
    min_batch = 16  # The loop over the steps is Python's, so it needs points to share its cost.

    def __call__(self, approximation: Approximation, rng: np.random.Generator) -> Array:
        return chain.log_expectation(approximation, self.places, self.width)


@dataclass(frozen=True)
class Sampling:
    """Antithetic draws of the Gaussian, which cancel the odd part of the residuals."""

    width: int
    description = "by importance sampling"
    min_batch = 1
    error = 0.0

    def log_weights(self, approximation: Approximation, rng: np.random.Generator) -> Array:
        cholesky = approximation.cholesky
        size = cholesky.band.shape[2] + cholesky.corner.shape[2]
        noise = rng.standard_normal((len(cholesky.band), size, self.width // 2))
        deviations = approximation.design.times(cholesky.colour(noise)).mT
        return approximation.residuals(np.hstack([deviations, -deviations])).sum(axis=2)

    def __call__(self, approximation: Approximation, rng: np.random.Generator) -> Array:
        return log_sum_exp(self.log_weights(approximation, rng), axis=1) - np.log(self.width)


def choose_correction(
    field: Field,
    approximate: Callable[[Array], Approximation],
    places: Array | None,
    pilot: Pilot,
    is_fixed: bool,
) -> Correction:
    if field.quadratic.all():
        return NoCorrection()
    points = pilot.draws[: 1 if is_fixed else N_TUNING_DRAWS]
    approximation = approximate(points)
    if places is not None and (forward_pass := _tune_forward_pass(approximation, places)):
        return forward_pass

    log_weights = Sampling(512 // len(points)).log_weights(approximation, pilot.rng)
    variance = log_weights.var(axis=1).mean()
    if not variance < MAX_VARIANCE:
        raise Unsuitable("the field is too far from Gaussian")
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    pairs = (weights / weights.mean(axis=1, keepdims=True)).reshape(len(points), 2, -1).mean(axis=1)
    n_pairs = np.clip(pairs.var() / pilot.tolerance, 4, min(MAX_PAIRS, pilot.max_passes // 4))
    return Sampling(2 * int(n_pairs))


def _tune_forward_pass(approximation: Approximation, places: Array) -> ForwardPass | None:
    """The fewest nodes that agree with the next greater number."""
    best = None
    coarse = chain.log_expectation(approximation, places, NODE_COUNTS[0])
    for n_nodes, more in zip(NODE_COUNTS, NODE_COUNTS[1:], strict=False):
        fine = chain.log_expectation(approximation, places, more)
        error = float(np.sqrt(np.mean((fine - coarse) ** 2)))
        if error < (best.error if best else WORST_QUADRATURE):
            best = ForwardPass(places, n_nodes, error)
        if error < GOOD_QUADRATURE:
            break
        coarse = fine
    return best
