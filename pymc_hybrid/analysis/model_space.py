"""The submodels that some terms allow, their prior, and the two sides of each term's odds."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array


class ModelSpace:
    """A submodel is a row of booleans, one for each term. ``needs`` names each term's parts."""

    def __init__(
        self, needs: Mapping[str, Sequence[str]], prior_inclusion: Any, *, matched: bool
    ) -> None:
        self.names, self._matched = list(needs), matched
        # (term, other): a model that has the term has the other too.
        self.implies = np.array([[b in (a, *needs[a]) for b in needs] for a in needs])
        for _ in range(len(needs).bit_length()):
            self.implies = self.implies @ self.implies
        self._parts = 1.0 * (self.implies & ~self.implies.T)
        self._sum_by_size = cache(self._sum_by_size)  # type: ignore[method-assign]

        # A model's prior is the product of its terms' odds, times a factor for its size.
        self._odds, nothing = np.ones(len(needs)), np.zeros(len(needs), dtype=bool)
        counts = self._by_size(nothing, nothing)
        self.n_models, factors = counts.sum(), 1 / np.maximum(counts, 1)
        if not (isinstance(prior_inclusion, str) and prior_inclusion == "beta-binomial"):
            self._odds, factors = _read_odds(prior_inclusion, self.names), np.ones(len(counts))
            self._sum_by_size.cache_clear()
        self._factors = factors / (factors @ self._by_size(nothing, nothing))

    def label(self, is_in: Array) -> str:
        return " + ".join(compress(self.names, is_in)) or "(none)"

    def every_model(self) -> Array:
        """From the full one down."""
        is_in = np.empty((1, 0), dtype=bool)
        for n in range(1, len(self.names) + 1):
            is_in = np.c_[is_in.repeat(2, axis=0), np.tile([True, False], len(is_in))]
            is_in = is_in[(is_in @ self.implies[:n, :n] == is_in).all(axis=1)]
        return is_in[np.argsort(-is_in.sum(axis=1), kind="stable")]

    def largest_models(self) -> Array:
        """The full model, and the largest on each side of every term's odds."""
        return np.vstack([self.implies.any(axis=0), ~self.implies.T, self._parts.T == 0])

    def log_prior(self, is_in: Array) -> Array:
        log_prior = is_in @ np.log(self._odds) + np.log(self._factors[is_in.sum(axis=-1)])
        return np.where(((is_in @ self._parts > 0) & ~is_in).any(axis=-1), -np.inf, log_prior)

    def sides(self, is_in: Array) -> Array:
        """Return (2, model, term): whether the model counts for the term, and against it."""
        if not self._matched:
            return np.stack([is_in, ~is_in])
        has_no_interaction, has_parts = is_in @ self._parts == 0, ~is_in @ self._parts.T == 0
        return np.stack([is_in & has_no_interaction, ~is_in & has_parts])

    def prior_log_odds(self) -> Array:
        own, parts = np.eye(len(self.names), dtype=bool), self._matched & (self._parts > 0)
        sides = map(self._by_size, own, parts.T), map(self._by_size, parts, own)
        return np.subtract(*(np.log(np.array(list(side)) @ self._factors) for side in sides))

    def _by_size(self, kept: Array, dropped: Array) -> Array:
        """The odds of the models that keep and drop these terms, added up for each size."""
        kept, dropped = kept @ self.implies, self.implies @ dropped
        return self._with(kept, self._sum_by_size((~kept & ~dropped).tobytes()))

    def _sum_by_size(self, packed: bytes) -> Array:
        """The same over the terms that are still free, by deciding the one that decides most."""
        if not (free := np.frombuffer(packed, dtype=bool)).any():
            return np.eye(1, len(free) + 1)[0]
        # Terms that stand alone go first, so that the branches meet again in the cache.
        n_related = (self.implies | self.implies.T)[:, free].sum(axis=1)
        term = (free * np.where(n_related == 1, len(free) + 1, n_related)).argmax()
        kept, dropped = free & self.implies[term], self.implies[:, term]
        without, rest = (self._sum_by_size((free & ~x).tobytes()) for x in (dropped, kept))
        return without + self._with(kept, rest)

    def _with(self, kept: Array, by_size: Array) -> Array:
        return np.roll(by_size, kept.sum()) * self._odds[kept].prod()


def _read_odds(prior_inclusion: Any, names: list[str]) -> Array:
    try:
        is_named = isinstance(prior_inclusion, Mapping | pd.Series)
        given = [prior_inclusion[name] for name in names] if is_named else prior_inclusion
        chances = np.broadcast_to(np.asarray(given, dtype=float), len(names))
    except (KeyError, TypeError, ValueError):
        chances = np.zeros(1)
    if not ((chances > 0) & (chances < 1)).all():
        raise EvidenceError(
            f"`prior_inclusion` is {prior_inclusion!r}. Pass a probability strictly between 0 and "
            f"1, a dict with one for each of {names}, or 'beta-binomial'."
        )
    return chances / (1 - chances)
