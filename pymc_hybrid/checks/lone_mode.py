"""A mode that one chain alone found suggests others that no chain found."""

from collections.abc import Iterator

import numpy as np

from pymc_hybrid.checks.base import Diagnosis, State
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array

# Among more chains than this, a lone one says little about unseen modes.
MAX_CHAINS_TO_COMPARE = 16


def check_lone_mode(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    rejuvenated = state.space.unbounded.inverse(state.sample.points.position)[0]
    if _has_lone_mode(state.problem.draws, rejuvenated):
        message = (
            "One chain alone found a mode of the posterior. Each mode is weighed by its own "
            "density, but others that no chain found are then likely, and are left out. Run "
            "many more chains from scattered starts, or sample with pm.sample_smc."
        )
        yield Diagnosis(finding=Finding.warning("lone-mode", message))


def _has_lone_mode(chains: Array, whole: Array) -> bool:
    """Say whether one of the (chain, draw, d) chains kept to a real mode that no other found.

    By Good and Turing's argument, the share of such chains estimates the chance that one more
    chain would find yet another mode. ``whole`` are (n, d) draws of all the modes.
    """
    if not 1 < len(chains) <= MAX_CHAINS_TO_COMPARE:
        return False
    low, high = np.quantile(chains[:, :: max(chains.shape[1] // 200, 1)], [0.05, 0.95], axis=1)
    spread = whole.std(axis=0) + np.finfo(float).tiny

    def are_apart(one: int, other: int) -> bool:
        start, stop = np.minimum(high[one], high[other]), np.maximum(low[one], low[other])
        column = ((stop - start) / spread).argmax()
        values = whole[:, column]

        def share(lower: Array, upper: Array) -> float:
            return float(((values >= lower[column]) & (values <= upper[column])).mean())

        # A chain that merely stuck has no mass around it, or no valley between it and the rest.
        own, valley = share(low[one], high[one]), share(start, stop)
        depth = valley / (stop - start)[column] / (own / (high[one] - low[one])[column])
        return stop[column] > start[column] and own > 0.01 and depth < 0.3

    indices = range(len(chains))
    return any(all(are_apart(one, other) for other in indices if other != one) for one in indices)
