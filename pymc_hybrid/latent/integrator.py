"""What the ways of integrating out latent coordinates have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_hybrid.core.problem import Array

# Arrays of this many elements, 8 MB, share the cost of a NumPy call yet keep the memory small.
BATCH_ELEMENTS = 2**20
# An integrator is tried at so many extreme draws that their terms number about this many.
EXTREME_TERMS, N_EXTREMES = 100_000, (4, 48)


class Unsuitable(Exception):
    """The structure is not as claimed, or this way of integrating it would be poor or slow."""


class Integrator(Protocol):
    """Z(θ) = ∫ exp(density(θ, x)) dx, at (n, d) points whose latent coordinates it ignores."""

    batch_size: int  # The most points to pass at once.
    error: float  # The error, in nats, of a rule that has no randomness to show it.

    @property
    def description(self) -> str:
        """Completes 'The latent variables were ...'."""

    def __call__(self, points: Array, rng: np.random.Generator) -> Array:
        """Return the log of an unbiased estimate at each point, or NaN where that failed."""

    def log_density(self, points: Array) -> Array:
        """Return the density at whole points, as the structure has it."""


@dataclass
class Meter:
    """Counts the passes over a density's terms, each of which is one evaluation."""

    n_passes: int = 0

    def count(self, values: Array) -> None:
        self.n_passes += values.shape[0] * values.shape[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Pilot:
    """What an integrator is tuned on."""

    draws: Array  # (n, d), shuffled, with whole numbers where discrete; they may be poor
    bounds: Array  # (d, 2)
    discrete: Array  # (d,) bool
    tolerance: float  # The variance of log Z(θ) that is small enough.
    max_passes: int  # For each value of θ.
    rng: np.random.Generator
    meter: Meter = field(default_factory=Meter)

    def extremes(self, columns: Array, n_terms: int) -> Array:
        """The draws in which one of these coordinates is farthest out, as many as are cheap."""
        deviations = np.abs(self.draws[:, columns] - np.median(self.draws[:, columns], axis=0))
        distances = (deviations / (np.median(deviations, axis=0) + 1e-300)).max(axis=1)
        count = np.clip(EXTREME_TERMS // n_terms, *N_EXTREMES)
        return self.draws[distances.argsort()[-count:]]

    def limits(self, columns: Array) -> Array:
        """The (2, column) least and greatest values of some discrete coordinates."""
        return self.bounds[columns].T + np.array([[0.5], [-0.5]])


def log_sum_exp(values: Array, axis: int) -> Array:
    """Several times faster than SciPy's, which also handles signs and weights."""
    peak = values.max(axis=axis, keepdims=True)
    peak[~np.isfinite(peak)] = 0
    return np.log(np.exp(values - peak).sum(axis=axis)) + peak.squeeze(axis)


def in_batches(function: Callable[[Array], Array], points: Array, size: int) -> Array:
    return np.concatenate([function(points[i : i + size]) for i in range(0, len(points), size)])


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
