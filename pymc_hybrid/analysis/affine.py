"""Affine maps that carry points from one posterior to each of many others.

The aim is that of moment matching (Paananen et al., 2021): the moved points keep their shape, skew
and funnels included, and take the other posterior's location and spread. Gradients give those even
where no point has any weight, as in Gaussian variational inference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array, Density

# Given some of the maps by number and their (map, point, d) points, each one's own log density
# and its gradient.
Evaluate = Callable[[Array, Array], tuple[Array, Array]]

# Newton's method takes about five steps, and more on the way into a funnel.
MAX_STEPS = 30
MIN_STEP_LENGTH = 0.1
# No direction widens more than threefold in a step, since far from the points nothing is known.
MIN_PRECISION = 0.1
# A step that promises less than this, in nats of divergence, is not worth its evaluations.
MIN_GAIN = 0.003
# A map has d² entries, each of which adds its noise to the weights.
MAX_DIMENSION = 200
# Four chains of as many as a fit needs.
N_STARTS = 1600
# With no more variance in their log weights, the points have kept to the shape of the posterior.
MAX_VARIANCE = 1.0
# A place with e^−7 of the mass moves the evidence by a thousandth.
MAX_DEFICIT = 7.0
# Two sets differ if their centres are so many deviations apart, or their log volumes so far.
MIN_SEPARATION = 2.5


@dataclass(frozen=True, eq=False)
class AffineMaps:
    """x = shift + matrix z, for each of several maps."""

    shift: Array  # (map, d)
    matrix: Array  # (map, d, d)

    @classmethod
    def standardising(cls, points: Array) -> "AffineMaps":
        """One map, under which (n, d) points are the image of uncorrelated ones of unit spread."""
        spread = points.std(axis=0) + np.finfo(float).tiny
        scaled = (points - points.mean(axis=0)) / spread
        values, vectors = np.linalg.eigh(scaled.T @ scaled / len(points))
        # The symmetric root keeps each coordinate nearest to itself.
        root = vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
        return cls(points.mean(axis=0)[None], (spread[:, None] * root)[None])

    def take(self, rows: Array) -> "AffineMaps":
        return AffineMaps(self.shift[rows], self.matrix[rows])

    def forward(self, z: Array) -> Array:
        """Map (n, d) or (map, n, d) points to (map, n, d)."""
        return self.shift[:, None] + z @ self.matrix.mT

    def inverse(self, x: Array) -> Array:
        return (x - self.shift[:, None]) @ np.linalg.inv(self.matrix).mT

    @property
    def log_volume(self) -> Array:
        return np.linalg.slogdet(self.matrix)[1]


def n_training_points(dimension: int) -> int:
    """Enough for a regression on every coordinate, rounded up to suit Sobol points."""
    return int(2 ** np.ceil(np.log2(max(64, 4 * dimension))))


def fit_maps(
    evaluate: Evaluate,
    start: AffineMaps,
    z: Array,
    log_density: Array,
    score: Array,
    min_gain: float = MIN_GAIN,
) -> tuple[AffineMaps, Array]:
    """Improve each map until its density, seen through it, is like that of the (n, d) points ``z``.

    ``log_density`` and ``score`` are those of the distribution of ``z``. Also return the
    (map, n) log weights of the moved points, before a last step that promises under ``min_gain``.
    """
    maps = AffineMaps(start.shift.copy(), start.matrix.copy())
    regress = np.linalg.pinv(np.column_stack([np.ones(len(z)), z]))

    def look(rows: Array, trial: AffineMaps) -> tuple[Array, Array]:
        """Return the log weights, and the linear part of the error in the score."""
        values, gradient = evaluate(rows, trial.forward(z))
        # What the two densities have in common cancels here, and so adds no noise.
        error = np.nan_to_num(gradient @ trial.matrix - score, nan=0, posinf=0, neginf=0)
        return values - log_density + trial.log_volume[:, None], regress @ error

    rows = np.arange(len(maps.shift))
    log_weight, error = look(rows, maps)
    length = np.ones(len(rows))
    for _ in range(MAX_STEPS):
        rows = rows[np.isfinite(error[rows]).all(axis=(1, 2))]
        trial, gain = _newton_step(maps.take(rows), error[rows], length[rows])
        is_open = (gain > min_gain * length[rows] ** 2) & (length[rows] > MIN_STEP_LENGTH)
        last = ~is_open & (length[rows] > 0.5)
        maps.shift[rows[last]], maps.matrix[rows[last]] = trial.shift[last], trial.matrix[last]
        rows, trial = rows[is_open], trial.take(is_open)
        if not len(rows):
            break
        found, new_error = look(rows, trial)
        is_better = _improves(found, log_weight[rows])
        # In many dimensions the steps never shrink, since they chase the regression's noise.
        is_done = is_better & (length[rows] > 0.5) & _is_level(found, log_weight[rows])
        moved = rows[is_better]
        maps.shift[moved], maps.matrix[moved] = trial.shift[is_better], trial.matrix[is_better]
        log_weight[moved], error[moved] = found[is_better], new_error[is_better]
        length[rows] = np.where(is_better, np.minimum(1.5 * length[rows], 1), length[rows] / 3)
        rows = rows[~is_done]
    return maps, log_weight


def _newton_step(maps: AffineMaps, error: Array, length: Array) -> tuple[AffineMaps, Array]:
    """Return the maps after a step, and the divergence that it removes if all is normal."""
    slope, curvature = error[:, :1], error[:, 1:]
    precision, axes = np.linalg.eigh(np.eye(slope.shape[-1]) - (curvature + curvature.mT) / 2)
    precision = np.maximum(np.abs(precision), MIN_PRECISION)[:, None]
    pull, length = slope @ axes, length[:, None, None]
    shift = length * (pull / precision) @ axes.mT
    stretch = axes * precision ** (-length / 2) @ axes.mT
    gain = length * (pull**2 / precision + precision - 1 - np.log(precision)) / 2
    return AffineMaps(maps.forward(shift)[:, 0], maps.matrix @ stretch), gain.sum(axis=(1, 2))


def _improves(new: Array, old: Array) -> Array:
    """Far from the target the mean log weight shows progress, and near it their variance does."""
    is_finite = np.isfinite(new).all(axis=1)
    has_gained = (new.mean(axis=1) > old.mean(axis=1)) | (new.var(axis=1) < old.var(axis=1))
    return is_finite & has_gained


def _is_level(new: Array, old: Array) -> Array:
    """Whether a step gained less than a tenth of the variance that is left."""
    left = new.var(axis=1)
    gain = np.maximum(new.mean(axis=1) - old.mean(axis=1), old.var(axis=1) - left)
    return gain < np.minimum(left, 1) / 10


class Starts(NamedTuple):
    points: Array  # (n, d)
    density: Density | None = None  # That of the points. If it is unknown, they count as normal.


class _Move(NamedTuple):
    maps: AffineMaps
    sets: list[Array]  # The points worth starting from.
    level: float  # A rough lower bound on the log mass there, up to a constant.

    def is_apart_from(self, other: "_Move") -> bool:
        distance = float(np.linalg.norm(other.maps.inverse(self.maps.shift)))
        growth = float(np.abs(self.maps.log_volume - other.maps.log_volume).max())
        return max(distance, growth) > MIN_SEPARATION


@np.errstate(all="ignore")
def move_starts(
    density: Density, sets: Sequence[Starts], is_free: Array, rng: np.random.Generator
) -> Array:
    """Move each set of points to the nearest mass of ``density``, and mix those that count.

    Only the coordinates marked ``is_free`` move. The result is near the posterior, but no more.
    """
    sets = [Starts(np.resize(rng.permutation(x), (N_STARTS, x.shape[1])), p) for x, p in sets]
    kept = [start_set.points for start_set in sets]
    if density.has_gradient and 0 < is_free.sum() <= MAX_DIMENSION:
        moves = [_move(density, start_set, is_free) for start_set in sets]
        best = max(move.level for move in moves)
        distinct: list[_Move] = []
        for move in moves:
            if move.level >= best - MAX_DEFICIT and all(map(move.is_apart_from, distinct)):
                distinct.append(move)
        kept = [points for move in distinct for points in move.sets]
    return rng.permutation(np.vstack(kept))[:N_STARTS]


def _move(density: Density, start_set: Starts, is_free: Array) -> _Move:
    start = AffineMaps.standardising(start_set.points[:, is_free])
    z = start.inverse(start_set.points[:, is_free])[0]
    n = n_training_points(z.shape[1])

    def placed(free: Array) -> Array:
        points = start_set.points[: len(free)].copy()
        points[:, is_free] = free
        return points

    def look(at: Density, points: Array) -> tuple[Array, Array]:
        values, gradient = at(points, gradient=True)
        return values[None], np.asarray(gradient)[None, :, is_free]

    log_density, score = -(z[:n] ** 2).sum(axis=1) / 2, -z[:n]
    if start_set.density is not None and start_set.density.has_gradient:
        (log_density,), slopes = look(start_set.density, start_set.points[:n])
        score = (slopes @ start.matrix)[0]
    maps, log_weight = fit_maps(
        lambda rows, free: look(density, placed(free[0])), start, z[:n], log_density, score
    )
    moved = placed(maps.forward(z)[0])
    level = float(np.nan_to_num(np.median(log_weight + log_density), nan=-np.inf))
    # One map cannot suit several modes, and may have squeezed them all into one.
    is_doubtful = not log_weight.var() <= MAX_VARIANCE
    if is_doubtful and _was_well_placed(density, start_set.points[:n], moved[:n]):
        return _Move(maps, [moved, start_set.points], level)
    return _Move(maps, [moved], level)


def _was_well_placed(density: Density, before: Array, after: Array) -> bool:
    """Whether a few of the points were about as high before the move as most are after it."""
    old, new = (density(points, gradient=False)[0] for points in (before, after))
    return bool(np.mean(old > np.quantile(new, 0.1, method="lower") - MAX_DEFICIT) > 0.02)
