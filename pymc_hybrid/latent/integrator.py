"""What the ways of integrating out latent coordinates have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.sampling.integrand import Unsuitable

# An integrator is tried at so many extreme draws that their terms number about this many.
EXTREME_TERMS, N_EXTREMES = 100_000, (4, 48)


class Noise(NamedTuple):
    """Random numbers for each θ. If they are common to all, the estimates are smooth in θ."""

    rng: np.random.Generator
    is_common: bool = False

    def uniform(self, n_points: int, *shape: int) -> Array:
        return self._draw(self.rng.random, n_points, shape)

    def normal(self, n_points: int, *shape: int) -> Array:
        return self._draw(self.rng.standard_normal, n_points, shape)

    def _draw(self, draw: Callable[..., Array], n_points: int, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(
            draw((1 if self.is_common else n_points, *shape)), (n_points, *shape)
        )


class Integrator(Protocol):
    """Z(θ) = ∫ exp(density(θ, x)) dx, at (n, d) points whose latent coordinates it ignores."""

    batch_size: int  # The most points to pass at once.
    error: float  # The error, in nats, of a rule that has no randomness to show it.
    algebra_seconds: float  # The nominal work at each point, beyond the passes over the terms.

    @property
    def description(self) -> str:
        """Completes 'The latent variables were ...'."""

    def __call__(self, points: Array, noise: Noise) -> Array:
        """Return the log of an unbiased estimate at each point, or NaN where that failed."""

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """Return (n, latent) draws of x, one for each point's θ."""

    def log_density(self, points: Array) -> Array:
        """Return the density at whole points, as the structure has it."""


class Meter:
    """Charges a pilot's passes over the terms, each of which is one evaluation."""

    def __init__(self, budget: Budget) -> None:
        self._budget: Budget | None = budget
        self.n_passes = 0

    def count(self, n_passes: int) -> None:
        if self._budget:
            self._budget.charge(n_passes)
            self.n_passes += n_passes

    def close(self) -> None:
        """From now on each point has a fixed cost, which its caller pays."""
        self._budget = None


@dataclass(frozen=True, eq=False)
class Pilot:
    """What an integrator is tuned on."""

    problem: Problem
    draws: Array  # (n, d), shuffled, with whole numbers where discrete; they may be poor
    tolerance: float  # The variance of log Z(θ) that is small enough.
    max_passes: int  # For each value of θ.
    budget: Budget
    rng: np.random.Generator

    @cached_property
    def meter(self) -> Meter:
        # A wrong guess must leave most of the evaluations to another route.
        return Meter(self.budget.share(1 / 4, is_optional=True))

    def scattered(self, n_points: int) -> Array:
        """Draws of the posterior or, where the prior is a mixture and may have a spike, of that."""
        guide, own = self.problem.guide, np.resize(self.draws, (n_points, self.draws.shape[1]))
        if guide is None or not len(guide.mixture_columns):
            return own
        drawn = guide.draw_prior(n_points, self.rng, guide.mixture_columns)
        return np.where(np.isfinite(drawn), drawn, own)

    def extremes(self, columns: Array, n_terms: int) -> Array:
        """The draws in which one of these coordinates is farthest out, as many as are cheap."""
        deviations = np.abs(self.draws[:, columns] - np.median(self.draws[:, columns], axis=0))
        distances = (deviations / (np.median(deviations, axis=0) + 1e-300)).max(axis=1)
        count = np.clip(EXTREME_TERMS // n_terms, *N_EXTREMES)
        return self.draws[distances.argsort()[-count:]]

    def limits(self, columns: Array) -> Array:
        """The (2, column) least and greatest values of some discrete coordinates."""
        return self.problem.bounds[columns].T + np.array([[0.5], [-0.5]])


def require_close(found: Array, expected: Array, claim: str, scale: Array | float = 1.0) -> None:
    """Raise unless they agree up to the rounding of numbers of their own size, or of ``scale``."""
    is_close = np.abs(found - expected) <= 1e-8 * (scale + np.abs(expected))
    is_close &= np.isfinite(found - expected)
    if not (is_close | (found == expected) | (np.isnan(found) & np.isnan(expected))).all():
        raise Unsuitable(f"it is not true that {claim}")


def require_quadratic(function: Callable[[Array], Array], start: Array, direction: Array) -> None:
    """Raise unless the third differences along (n, d) lines are zero; it takes (n, 4, d) values."""
    values = function(start[:, None] + np.c_[[-3, 0, 3, 6]] * direction[:, None])
    third = np.diff(values, 3, axis=1)[:, 0]
    require_close(third, np.zeros(third.shape), "it is quadratic", 1 + np.abs(values).max(axis=1))
