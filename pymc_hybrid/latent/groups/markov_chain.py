"""Sum over a chain of discrete states by the forward algorithm (Baum et al., 1970)."""

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Factors
from pymc_hybrid.latent.groups.terms import GroupedTerms
from pymc_hybrid.latent.integrator import Noise, Pilot
from pymc_hybrid.sampling.integrand import Unsuitable


def order_along_chain(factors: Factors, pilot: Pilot) -> Array | None:
    """Each coordinate's place, if they are discrete and every term reads two neighbours at most."""
    is_finite = pilot.problem.discrete & np.isfinite(pilot.problem.bounds).all(axis=1)
    if not is_finite[factors.latent].all() or np.diff(factors.scopes.indptr).max() != 2:
        return None
    neighbours = (factors.scopes.T @ factors.scopes).tocsr()
    places = reverse_cuthill_mckee(neighbours, symmetric_mode=True).argsort()
    first, second = neighbours.nonzero()
    return places if np.abs(places[first] - places[second]).max() == 1 else None


class MarkovChain:
    description = "summed out along their chain by the forward algorithm"
    error = algebra_seconds = 0.0

    def __init__(self, factors: Factors, places: Array, pilot: Pilot) -> None:
        self._factors, self._terms = factors, GroupedTerms(factors, places, pilot.meter)
        lowest, highest = pilot.limits(factors.latent)
        self._lowest, self._places = lowest, places
        self._n_states = n_states = int((highest - lowest).max()) + 1
        if n_states**2 > pilot.max_passes:
            raise Unsuitable("the chain has too many states")
        # With one state at all the even places and one at all the odd, each pair is met once.
        at_even, at_odd = np.divmod(np.arange(n_states**2)[:, None], n_states)
        self._values = np.minimum(lowest + np.where(places % 2, at_odd, at_even), highest)
        exists = lowest[:, None] + np.arange(n_states) <= highest[:, None]
        self._log_exists = np.where(exists, 0, -np.inf)[places.argsort(), None]
        self._terms.check_scopes(pilot)
        # The loop over the steps is Python's, so it needs a few points to share its cost.
        self.batch_size = max(BATCH_ELEMENTS // self._values.size, 16)

    def log_density(self, points: Array) -> Array:
        return self._terms.log_density(points)

    def __call__(self, points: Array, noise: Noise) -> Array:
        offset, _, forward = self._filter(points)
        return np.where(offset > -np.inf, offset + np.logaddexp.reduce(forward[-1]), -np.inf)

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """Filter forward, and sample backward (Frühwirth-Schnatter, 1994)."""
        _, tables, forward = self._filter(points)
        states, onward = np.empty((len(forward), len(points)), int), np.zeros(1)
        for step in reversed(range(len(forward))):
            odds = forward[step] + onward
            states[step] = (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)
            onward = tables[step][:, states[step], np.arange(len(points))]
        return self._lowest + states[self._places].T

    def _filter(self, points: Array) -> tuple[Array, Array, list[Array]]:
        given, n_points = self._factors.terms(points), len(points)
        values = np.broadcast_to(self._values, (n_points, *self._values.shape))
        tables = self._terms(given, np.arange(n_points), values)
        tables = np.where(tables < np.inf, tables, -np.inf)
        # (step, state before, state, point)
        tables = tables.T.reshape(-1, self._n_states, self._n_states, n_points)
        tables[::2] = tables[::2].swapaxes(1, 2).copy()
        tables = tables + self._log_exists[..., None]
        forward = [tables[0, 0]]
        for table in tables[1:]:
            forward.append(np.logaddexp.reduce(forward[-1][:, None] + table, axis=0))
        return given.offset, tables, forward
