"""The proposal q: a mixture of standard normals, each pulled back through a map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.transport.base import Composition, Map, from_normal, log_pullback


@dataclass(frozen=True, eq=False)
class Proposal:
    """An exactly normalised density. ``leaves`` says which mode each component belongs to."""

    dimension: int
    maps: Sequence[Map]
    shares: Array
    leaves: Array

    @classmethod
    def of(cls, dimension: int, maps: Sequence[Map], shares: Sequence[float] = (1,)) -> "Proposal":
        """A proposal with one leaf."""
        return cls(dimension, maps, np.array(shares, float), np.zeros(len(maps), int))

    @classmethod
    def joining(
        cls, leaves: Sequence["Proposal"], charts: Sequence[Map], shares: Array
    ) -> "Proposal":
        """The mixture of one proposal for each leaf, each given in the coordinates of its chart."""
        pairs = zip(charts, leaves, strict=True)
        return cls(
            leaves[0].dimension,
            [Composition([chart, each]) for chart, leaf in pairs for each in leaf.maps],
            np.concatenate([s * leaf.shares for s, leaf in zip(shares, leaves, strict=True)]),
            np.repeat(np.arange(len(leaves)), [len(leaf.maps) for leaf in leaves]),
        )

    def mixed_with(self, other: "Proposal", share: float) -> "Proposal":
        """The mixture in which another proposal, with the same leaves, has this share."""
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        leaves = np.r_[self.leaves, other.leaves]
        return Proposal(self.dimension, [*self.maps, *other.maps], shares, leaves)

    @property
    def n_uniforms(self) -> int:
        """The uniform numbers that make one point. A first may pick the component."""
        return max(self.dimension + (len(self.maps) > 1), 1)

    def from_uniform(self, uniform: Array) -> tuple[Array, Array, Array]:
        """Take (n, n_uniforms) numbers to points, log q at each, and their leaves."""
        picked = self.shares.cumsum()[:-1].searchsorted(uniform[:, 0])
        position = ndtri(uniform[:, self.n_uniforms - self.dimension :])
        if len(self.maps) == 1:
            return *from_normal(self.maps[0], position), picked
        own = np.empty(len(position))
        for index in np.unique(picked):
            rows = picked == index
            position[rows], own[rows] = from_normal(self.maps[index], position[rows])
        # Far out, rounding can keep a map from finding its way back to its own point.
        log_q = np.fmax(self.log_density(position), own + np.log(self.shares[picked]))
        return position, log_q, self.leaves[picked]

    def log_density(self, position: Array, leaf: int | None = None) -> Array:
        """That of the whole mixture, or of one leaf's part in it."""
        chosen = [k for k, each in enumerate(self.leaves) if leaf in (None, each)]
        terms = np.array([log_pullback(self.maps[k], position) for k in chosen])
        return log_sum_exp(terms + np.log(self.shares[chosen])[:, None], axis=0)
