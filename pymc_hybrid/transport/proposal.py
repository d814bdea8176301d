"""The density q that a tree defines: in each leaf, a standard normal seen through its maps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.base import Map, log_ratio_to_normal


@dataclass(frozen=True, eq=False)
class Piece:
    """One leaf: a box, a map from it onto the whole space, and its share of q."""

    lower: Array
    upper: Array
    map: Map
    log_mass: float = 0.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """An exactly normalised density, whose pieces tile the space.

    A point is also known by its leaf and its normal coordinates there. Densities in those are
    divided by the leaf's mass, so that q is the standard normal in every leaf.
    """

    pieces: Sequence[Piece]

    @property
    def dimension(self) -> int:
        return len(self.pieces[0].lower)

    def choose_leaves(self, uniform: Array) -> Array:
        cumulative = np.cumsum(np.exp([piece.log_mass for piece in self.pieces]))
        return cumulative[:-1].searchsorted(uniform)

    def find_leaves(self, position: Array) -> Array:
        leaves = np.zeros(len(position), dtype=int)
        for index, piece in enumerate(self.pieces[1:], start=1):
            leaves[((position > piece.lower) & (position <= piece.upper)).all(axis=1)] = index
        return leaves

    def to_normal(self, points: Points, leaves: Array) -> Points:
        position, log_density = np.empty_like(points.position), np.empty(len(leaves))
        gradient = None if points.gradient is None else np.zeros_like(position)
        for piece, rows in self._group(leaves):
            mapped = piece.map.forward(points.take(rows))
            position[rows], log_density[rows] = mapped.position, mapped.log_density - piece.log_mass
            if gradient is not None and mapped.gradient is not None:
                gradient[rows] = mapped.gradient
        return Points(position, log_density, gradient)

    def log_ratio(self, points: Points) -> Array:
        """Return log(density / q) at evaluated points."""
        mapped = self.to_normal(points._replace(gradient=None), self.find_leaves(points.position))
        # Where the maps overflow, q is zero for every purpose.
        return np.nan_to_num(log_ratio_to_normal(mapped), nan=1e100).clip(-1e100, 1e100)

    def from_normal(self, normal: Array, leaves: Array) -> tuple[Array, Array]:
        """Return the points with these normal coordinates, and log q at each."""
        position = np.empty_like(normal)
        log_q = -0.5 * (np.einsum("ij,ij->i", normal, normal) + self.dimension * np.log(2 * np.pi))
        for piece, rows in self._group(leaves):
            position[rows], log_jacobian = piece.map.inverse(normal[rows])
            log_q[rows] += piece.log_mass - log_jacobian
        return position, log_q

    def _group(self, leaves: Array) -> Iterator[tuple[Piece, Array | slice]]:
        if len(self.pieces) == 1:
            yield self.pieces[0], slice(None)
            return
        for index in np.unique(leaves):
            yield self.pieces[index], np.flatnonzero(leaves == index)
