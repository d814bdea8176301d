"""What a model can tell the search for modes, and what the search reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_hybrid.core.finding import Finding

Array = NDArray[Any]


class Guide(Protocol):
    """A model's hints, in the problem's coordinates. Each is worked out when first asked for."""

    @property
    def is_unimodal(self) -> bool:
        """Whether the density is proved to have one mode."""

    @property
    def n_mixture_terms(self) -> float:
        """The components of all mixtures in the density, each observation's counted apart."""

    @property
    def mixture_columns(self) -> Array:
        """Those of the variables whose prior is a mixture."""

    def draw_prior(self, n_points: int, rng: np.random.Generator, columns: Array) -> Array:
        """Return (n, d) draws of the priors of some columns, with NaN where there is none."""

    def components(self, most: int) -> Callable[[Array], Array] | None:
        """Map (n, d) points to the (n, k ≤ most) log terms of the density's smallest mixtures."""

    def describe(self, points: Array) -> tuple[tuple[str, ...], Array]:
        """Return the names of the user's m scalar variables, and their (n, m) values."""


class Mirrors(Protocol):
    """The exchanges and sign changes that a model's variables allow.

    Those that are exact symmetries have been folded: the problem's density is the model's times
    the share of one labelling, and a correction counts the others.
    """

    @property
    def is_folded(self) -> bool: ...

    @property
    def warnings(self) -> tuple[Finding, ...]:
        """Near-symmetries whose modes the draws lack. They hold unless a search weighs those."""

    def images(self, point: Array) -> Array:
        """Return (k, d) images of one point, at which other modes may lie."""

    def log_share(self, points: Array) -> Array:
        """Return what folding added to the log density."""

    def relabel(self, points: Array, rng: np.random.Generator) -> Array:
        """Move (n, d) points to the labelling that was kept."""

    def unfold(self, points: Array, rng: np.random.Generator) -> Array:
        """Send each of (n, d) points to a labelling chosen uniformly."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a posterior, the heaviest first."""

    mass: Array  # (mode,): its share of the evidence
    share_of_draws: Array  # (mode,)
    location: Array  # (mode, m), in the user's variables
    names: tuple[str, ...]  # (m,)
    centre: Array  # (mode, d), in the problem's coordinates

    def __len__(self) -> int:
        return len(self.mass)

    def tabulate(self) -> pd.DataFrame:
        own = ["mass", "share_of_draws"]
        names = [f"{name} (variable)" if name in own else name for name in self.names]
        return pd.DataFrame(
            np.column_stack([self.mass, self.share_of_draws, self.location]),
            index=pd.RangeIndex(len(self), name="mode"),
            columns=[*own, *names],
        )


NO_MODES = Modes(np.empty(0), np.empty(0), np.empty((0, 0)), (), np.empty((0, 0)))
