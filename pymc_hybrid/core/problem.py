"""The integral to compute: made from a model or from arrays, and given to the estimators."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_hybrid.core.effort import Effort
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.modes import Guide, Mirrors
from pymc_hybrid.core.structure import Structure

Array = NDArray[Any]


class Density(Protocol):
    """−Ψ, the unnormalised log posterior, on batches of points.

    It survives cloudpickle, and equal batches give equal bits on every call and in every process.
    """

    @property
    def has_gradient(self) -> bool: ...

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        """Return the (n,) values at (n, d) points and, if asked, their (n, d) gradients.

        An invalid point gives −inf or NaN in its own row and never spoils the others.
        """


@dataclass(frozen=True, eq=False)
class WrappedDensity:
    """The base of a ``Density`` that is made from another, and has its gradient and its chunks."""

    density: Density

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    @property
    def min_chunk(self) -> int:
        return getattr(self.density, "min_chunk", 1)


@dataclass(frozen=True)
class Correction:
    """A constant that the density lacks, to be added to every method's log evidence."""

    log_value: float
    finding: Finding  # One sentence that names the variable and the amount.
    mcse: float = 0.0
    is_of_likelihood: bool = False  # As a Jacobian of the data is. Otherwise it is of the prior.


@dataclass(frozen=True)
class Provenance:
    """What a result was computed from, so that comparisons can refuse a mismatch."""

    data_fingerprint: str = ""  # Empty where unknown, as for plain arrays.
    draws_fingerprint: str = ""
    improper_priors: tuple[str, ...] = ()
    data_orders: tuple[str, ...] = ()  # Digests of the unsorted data. Empty where unknown.
    # Each term whose constant is the user's, as ("Potential 'name'", its formula or "").
    unknown_constants: tuple[tuple[str, str], ...] = ()
    data_summary: tuple[float, ...] = ()  # Enough to recognise a log or a rescaling of the data.
    log_jacobian: float | None = None  # The user's, if the data were transformed.


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Z = ∫ exp(density) over the box ``bounds``, and draws that may follow the integrand.

    A discrete coordinate is made continuous: the density is constant on (k − ½, k + ½), its
    gradient along it is 0, the draws carry uniform noise, and finite bounds are half-integers.
    """

    density: Density
    draws: Array  # (chain, draw, d), finite float64
    bounds: Array  # (d, 2), ±inf on open sides
    discrete: Array  # (d,) bool
    names: tuple[str, ...]  # One per coordinate, as the user knows it: "sigma", "beta[age]".
    transforms: tuple[str, ...]  # One per coordinate: "log", or "" if untransformed.
    log_likelihood: Callable[[Array], Array] | None = None  # (n, d) -> (n,)
    # Ways to split off latent coordinates, the most promising first. They are read on demand.
    structure: Callable[[], Iterable[Structure]] = tuple
    divergent_share: float = 0.0
    effort: Effort = field(default_factory=Effort)
    draws_are_starts: bool = False  # They are known not to follow this density, so must be moved.
    corrections: tuple[Correction, ...] = ()
    findings: tuple[Finding, ...] = ()  # A warning here makes every method unreliable.
    provenance: Provenance = Provenance()
    periodic: tuple[int, ...] = ()  # Columns declared to be angles; their bounds span a period.
    guide: Guide | None = None
    mirrors: Mirrors | None = None
    n_evaluations: int = 0  # Spent in posing the problem. They count towards every method's.

    @cached_property
    def variables(self) -> Array:
        """The variable that each coordinate belongs to: "beta" for "beta[age]"."""
        return np.array([name.partition("[")[0] for name in self.names], dtype=object)
