"""Draws that lie on a surface, because one column is a function of others.

A thin ridge of a real posterior looks the same, so the density decides: it falls steeply beside a
ridge, and does not notice leaving a surface, or rejects every point off it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, stats

from pymc_hybrid.arrays.probe import N_STARTS, Probe
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array

# Thickness is in units of the chains' steps. Draws kept to four digits stay below the first, and
# those in float32 below the second.
THIN, EXACT = 1e-3, 1e-6
# This many thicknesses from a ridge the log density has fallen by over 10, even if it is Cauchy.
STEP, MIN_DROP = 300, 5
# The search is cubic in the number of features, and takes about a second for this many.
MAX_FEATURES = 2000
MAX_COLUMNS_FOR_PRODUCTS = 20
MIN_SPARE_ROWS, USUAL_ROWS = 5, 1000
MAX_COLUMNS_PROBED = 4


def refuse_surfaces(probe: Probe) -> None:
    """Look for a linear, a monotone and a quadratic relation among the columns."""
    before, after = _pick_moves(probe.problem.draws)
    if not 1 < before.shape[1] <= min(MAX_FEATURES, len(before) - MIN_SPARE_ROWS):
        return
    for features, owners in _features(np.stack([before, after])):
        thickness, weights = _thinnest_relation(features[1] - features[0])
        if thickness > THIN:
            continue
        heaviest = np.argsort(-weights)[: (weights > weights.max() / 10).sum()]
        columns = np.array(list(dict.fromkeys(owners[heaviest].ravel())))
        # Ranks can agree exactly across a ridge that is thinner than the gaps between draws.
        reach = STEP * max(thickness, EXACT, len(before) ** -2)
        steps = reach * (after - before).std(axis=0)
        if _is_surface(probe, columns[:MAX_COLUMNS_PROBED], steps, is_exact=thickness < EXACT):
            names = [probe.problem.names[column] for column in np.sort(columns)]
            listed = ", ".join(names if len(names) <= 8 else [*names[:4], "…", names[-1]])
            raise EvidenceError(
                f"The draws of {listed} lie on a plane or a curved surface: one of them is a "
                "function of the rest, as the last share of a simplex is. Drop that column from "
                "the draws, and compute it inside log_density."
            )
        return  # A real ridge would show in the later features too.


def _pick_moves(draws: Array) -> tuple[Array, Array]:
    """Some draws, and the next of each. Unlike draws, moves look no thinner for slow mixing."""
    chain, draw = np.nonzero((draws[:, 1:] != draws[:, :-1]).any(axis=-1))
    n_rows = min(max(USUAL_ROWS, 2 * draws.shape[-1]), len(chain))
    picked = np.arange(n_rows) * len(chain) // max(n_rows, 1)
    return draws[chain[picked], draw[picked]], draws[chain[picked], draw[picked] + 1]


def _features(pairs: Array) -> Iterator[tuple[Array, Array]]:
    """Functions of (2, n, d) points, with the (k, 2) columns that each is made of."""
    dimension = pairs.shape[-1]
    plain = np.repeat(np.arange(dimension)[:, None], 2, axis=1)
    yield pairs, plain
    yield stats.rankdata(pairs.reshape(-1, dimension), axis=0).reshape(pairs.shape), plain
    if dimension <= MAX_COLUMNS_FOR_PRODUCTS:
        centred = pairs - pairs.mean(axis=(0, 1))
        first, second = np.triu_indices(dimension)
        features = np.concatenate([centred, centred[..., first] * centred[..., second]], axis=-1)
        yield features, np.vstack([plain, np.column_stack([first, second])])


def _thinnest_relation(moves: Array) -> tuple[float, Array]:
    """The spread along the last principal axis, and the size of each feature's weight in it."""
    n_rows, n_features = moves.shape
    with np.errstate(all="ignore"):
        scaled = moves / np.sqrt((moves**2).mean(axis=0))
    if n_rows < n_features + MIN_SPARE_ROWS or not np.isfinite(scaled).all():
        return np.inf, np.zeros(n_features)
    axis = linalg.eigh(scaled.T @ scaled, subset_by_index=(0, 0))[1][:, 0]
    # Few rows understate the least spread by this factor (Marchenko and Pastur, 1967).
    shrinkage = 1 - np.sqrt(n_features / n_rows)
    return float(np.sqrt(((scaled @ axis) ** 2).mean()) / shrinkage), np.abs(axis)


def _is_surface(probe: Probe, columns: Array, steps: Array, *, is_exact: bool) -> bool:
    if probe.remaining < 2 * N_STARTS * len(columns):
        return is_exact
    values = probe.starts[:, columns] + np.array([-1, 1])[:, None, None] * steps[columns]
    drops = probe.drops(np.arange(N_STARTS)[:, None], columns, values).reshape(-1, len(columns))
    medians = [np.median(each[np.isfinite(each)]) for each in drops.T if np.isfinite(each).any()]
    return bool(max(medians) < MIN_DROP) if medians else is_exact
