"""The matrix A(θ) that takes a field to its predictors, and the precision Aᵀ diag(τ) A.

The coordinates are ordered so that the precision is a band with a dense border. That one form holds
time series, lattices, grouped and crossed effects with their fixed effects, and dense fields (Rue
and Held, 2005). A walk that the model writes as a running sum is described by its partial sums.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Field

# All the coordinates that a site with more than this many reads go to the border.
MAX_SPARSE_ROW = 64
# A band's arithmetic is about this many times slower than that of a dense matrix product.
BAND_SLOWNESS = 4
# And the product of two entries of a sparse row, which are gathered one by one, this many times.
PAIR_SLOWNESS = 30


class Precision(NamedTuple):
    """Each part has a first axis of θ."""

    band: Array  # (θ, bandwidth + 1, banded), in LAPACK's lower storage
    cross: Array  # (θ, banded, border)
    corner: Array  # (θ, border, border)


class Ordering(NamedTuple):
    operations: float  # To form and factorise one precision.
    order: Array  # The banded coordinates, and then the border.
    n_banded: int
    bandwidth: int


def choose_ordering(scopes: sparse.csr_array) -> Ordering:
    """Move the coordinates with most neighbours to the border, for as long as that pays."""
    n_sites, size = scopes.shape
    is_long = np.diff(scopes.indptr) > MAX_SPARSE_ROW
    short = scopes[~is_long]
    neighbours = (short.T @ short + sparse.eye_array(size, dtype=bool)).tocsr()
    degrees = np.diff(neighbours.indptr).astype(float)
    degrees[scopes[is_long].indices] = np.inf
    limits = np.unique(degrees[np.isfinite(degrees)])
    limits = limits[np.unique(np.linspace(0, len(limits) - 1, min(len(limits), 24)).astype(int))]

    def ordering(limit: float) -> Ordering:
        banded, border = np.flatnonzero(degrees <= limit), np.flatnonzero(degrees > limit)
        bandwidth = 0
        if len(banded):
            banded = banded[reverse_cuthill_mckee(neighbours[banded][:, banded], True)]
            bandwidth = int(np.abs(np.subtract(*neighbours[banded][:, banded].nonzero())).max())
        width = len(border)
        operations = (
            BAND_SLOWNESS * (len(banded) * (bandwidth + 1) + n_sites) * (bandwidth + width + 1)
        )
        operations += (n_sites + size) * width**2 / 2
        counts = scopes @ (1.0 * (degrees <= limit))
        operations += PAIR_SLOWNESS * counts @ (counts - 1) / 2
        return Ordering(operations, np.r_[banded, border], len(banded), bandwidth)

    return min(map(ordering, [0, *limits]), key=lambda found: found.operations)


class Pattern:
    """Where some rows of A may be nonzero among the banded coordinates."""

    def __init__(self, scopes: sparse.csr_array, ordering: Ordering) -> None:
        self.ordering = ordering
        self.scopes = scopes[:, ordering.order[: ordering.n_banded]].sorted_indices()
        self.rows = np.arange(scopes.shape[0]).repeat(np.diff(self.scopes.indptr))
        self.columns = self.scopes.indices
        # Each pair of entries in one row adds to one entry of the band.
        pairs = [np.zeros((2, 0), int)]
        for gap in range(np.diff(self.scopes.indptr).max(initial=0)):
            first = np.flatnonzero(self.rows[: len(self.rows) - gap] == self.rows[gap:])
            pairs.append(np.array([first, first + gap]))
        self.first, self.second = np.hstack(pairs)
        left, right = self.columns[self.first], self.columns[self.second]
        places = (right - left) * ordering.n_banded + left, np.arange(len(left))
        shape = (ordering.bandwidth + 1) * ordering.n_banded, len(left)
        self.to_band = sparse.csr_array((np.ones(len(left)), places), shape=shape)


@dataclass(frozen=True, eq=False)
class Design:
    """Some rows of A at several θ."""

    pattern: Pattern
    entries: Array  # (θ, entry of the pattern)
    border: Array  # (θ, site, border)

    def take(self, rows: Array) -> "Design":
        if len(rows) == len(self.entries):
            return self
        return Design(self.pattern, self.entries[rows], self.border[rows])

    def _block_diagonal(self) -> sparse.csr_array:
        scopes, each = self.pattern.scopes, np.arange(len(self.entries))[:, None]
        columns = scopes.indices + scopes.shape[1] * each
        starts = np.r_[0, (scopes.indptr[1:] + scopes.nnz * each).ravel()]
        shape = np.multiply(scopes.shape, len(each))
        return sparse.csr_array((self.entries.ravel(), columns.ravel(), starts), shape=tuple(shape))

    def times(self, values: Array) -> Array:
        """Take (θ, coordinate, k) values to (θ, site, k)."""
        n_banded, width = self.pattern.ordering.n_banded, values.shape[2]
        if not n_banded:
            return self.border @ values
        result = self._block_diagonal() @ values[:, :n_banded].reshape(-1, width)
        result = result.reshape(*self.border.shape[:2], width)
        return result + self.border @ values[:, n_banded:] if self.border.shape[2] else result

    def _banded_transpose_times(self, values: Array) -> Array:
        shape = len(values), self.pattern.ordering.n_banded, values.shape[2]
        if 0 in shape:
            return np.zeros(shape)
        return (self._block_diagonal().T @ values.reshape(-1, shape[2])).reshape(shape)

    def transpose_times(self, values: Array) -> Array:
        """Take (θ, site, k) values to (θ, coordinate, k)."""
        return np.concatenate([self._banded_transpose_times(values), self.border.mT @ values], 1)

    def precision(self, weights: Array) -> Precision:
        pattern, ordering = self.pattern, self.pattern.ordering
        products = self.entries[:, pattern.first] * self.entries[:, pattern.second]
        band = (pattern.to_band @ (products * weights[:, pattern.rows[pattern.first]]).T).T
        band = band.reshape(len(weights), ordering.bandwidth + 1, ordering.n_banded)
        weighted = self.border * weights[..., None]
        return Precision(band, self._banded_transpose_times(weighted), self.border.mT @ weighted)


class Designer:
    """Finds A(θ) by moving at once all the coordinates that no site reads together."""

    def __init__(self, field: Field, ordering: Ordering, origin: Array) -> None:
        self._field, self._ordering, self._origin = field, ordering, origin
        self.patterns = [
            Pattern(field.scopes[r], ordering) for r in (field.quadratic, ~field.quadratic)
        ]
        size, n_banded = len(origin), ordering.n_banded
        self._n_colours = min(ordering.bandwidth + 1, n_banded)
        colours = np.r_[
            np.arange(n_banded) % max(self._n_colours, 1),
            self._n_colours + np.arange(size - n_banded),
        ]
        moves = np.arange(-1, colours.max() + 1)[:, None] == colours
        self._probes = self.to_latents(1.0 * moves)
        self.n_probes = len(self._probes)

    def to_latents(self, shifts: Array) -> Array:
        """The (k, latent) values at (k, coordinate) shifts from the origin."""
        sums = shifts[:, self._ordering.order.argsort()]
        previous = self._field.previous
        return self._origin + sums - np.where(previous >= 0, sums[:, previous], 0)

    def __call__(self, points: Array) -> list[tuple[Array, Design]]:
        """The predictors at the origin and the design, of the quadratic sites and of the others."""
        probes = np.broadcast_to(self._probes, (len(points), *self._probes.shape))
        values = self._field.predictors(points).function(np.arange(len(points)), probes)
        found = []
        parts = np.split(values, [self._field.quadratic.sum()], axis=2)
        for pattern, part in zip(self.patterns, parts, strict=True):
            slopes = part[:, 1:] - part[:, :1]
            entries = slopes[:, pattern.columns % max(self._n_colours, 1), pattern.rows]
            found.append((part[:, 0], Design(pattern, entries, slopes[:, self._n_colours :].mT)))
        return found
