"""The estimates of the modes' regions, and their sum."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.problem import Array
from pymc_hybrid.modes.ellipsoid import Regions


class WeightedPoints(NamedTuple):
    """Points of a proposal for one region, on the torus."""

    position: Array  # (replicate × point, d)
    log_weight: Array  # (replicate, point): log(the region's density / proposal)
    log_proposal: Callable[[Array], Array]


class Part(NamedTuple):
    estimate: Estimate
    points: WeightedPoints | None


def rebalance(parts: Sequence[Part], regions: Regions) -> tuple[Array, Array]:
    """Return each mode's log mass and its error, with the borders redrawn by the proposals.

    An ellipsoid's region may take in the rim of another mode, where none of its own draws go. The
    fitted proposals follow the modes far more closely, so their balance heuristic (Veach and
    Guibas, 1995) is a better partition of unity, and the points at hand can be reweighted to it.
    """
    log_masses, errors = np.array([(p.estimate.log_evidence, p.estimate.mcse) for p in parts]).T
    samples = [part.points for part in parts if part.points]
    if not 1 < len(samples) == len(parts):
        return log_masses, errors
    changes = []
    for index, (position, log_weight, _) in enumerate(samples):
        terms = log_masses[:, None] + [each.log_proposal(position) for each in samples]
        ratio = terms[index] - logsumexp(terms, axis=0) - regions.log_shares(position)[index]
        log_weight = log_weight - logsumexp(log_weight)
        old, new = (
            np.nan_to_num(np.exp(each)).sum(axis=1)
            for each in (log_weight, log_weight + ratio.reshape(log_weight.shape))
        )
        changes.append((np.log(new.sum()), np.std(new / new.sum() - old, ddof=1) * len(old) ** 0.5))
    shifts, added = np.transpose(changes)
    return log_masses + shifts, np.hypot(errors, added)
