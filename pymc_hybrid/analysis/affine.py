"""Affine maps that carry points from one posterior to each of many others.

The aim is that of moment matching (Paananen et al., 2021): the moved points keep their shape, skew
and funnels included, and take the other posterior's location and spread. Gradients give those even
where no point has any weight, as in Gaussian variational inference.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.problem import Array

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
    evaluate: Evaluate, start: AffineMaps, z: Array, log_density: Array, score: Array
) -> tuple[AffineMaps, Array]:
    """Improve each map until its density, seen through it, is like that of the (n, d) points ``z``.

    ``log_density`` and ``score`` are those of the distribution of ``z``. Also return the
    (map, n) log weights of the moved points.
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
        is_open = (gain > MIN_GAIN) & (length[rows] > MIN_STEP_LENGTH)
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
