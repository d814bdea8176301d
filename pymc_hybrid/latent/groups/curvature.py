"""Fit a normal to each of many small densities at once, by Newton's method on differences.

The arrays are (coordinate, θ, group), so that the short loops over coordinates are Python's and
the long ones NumPy's.
"""

from collections import deque
from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array

# Takes (m,) rows of θ and (coordinate, m, node, group) values to (m, node, group) log densities.
GroupDensity = Callable[[Array, Array], Array]

# Enough to follow a scale down to rounding.
MAX_STEPS = 48
# A fit that has hardly risen in so many steps circles its peak, and need not settle.
N_IDLE_STEPS = 8
# A beta or gamma density that is so much narrower than its draws is a difference of huge terms.
DOUBTFUL_NARROWING = 1e-5
# In standard deviations. Over so short a step, rounding of 1e-4 nats doubles a curvature.
FINE_STEP = 0.01
# In standard deviations: a step may be this long, and one this short needs no other after it.
LONGEST_STEP, LAST_STEP = 4.0, 1.5
# A scale may grow by this factor in one step, and one that changes by less than that is settled.
LARGEST_GROWTH, LAST_GROWTH = 3.0, 1.6


class Normals(NamedTuple):
    """x = mean + root u, with u standard normal and the root upper triangular."""

    mean: Array  # (k, θ, group)
    root: Array  # (k, k, θ, group)

    def take(self, rows: Array) -> "Normals":
        return Normals(self.mean[:, rows], self.root[:, :, rows])

    def where(self, is_kept: Array, other: "Normals") -> "Normals":
        """These normals for the (θ, group) pairs that are kept, and the others' for the rest."""
        return Normals(*(np.where(is_kept, *pair) for pair in zip(self, other, strict=True)))

    def place(self, standard: Array) -> Array:
        """Take (k, θ, node, group) values of u, or ones that broadcast to that, to x."""
        size = len(self.mean)
        return np.stack(
            [
                self.mean[i, :, None]
                + sum(self.root[i, j, :, None] * standard[j] for j in range(i, size))
                for i in range(size)
            ]
        )

    def standardise(self, values: Array) -> Array:
        """Take (k, θ, group) values of x to u."""
        standard = values - self.mean
        for i in reversed(range(len(standard))):
            later = (self.root[i, i + 1 :] * standard[i + 1 :]).sum(axis=0)
            standard[i] = (standard[i] - later) / self.root[i, i]
        return standard

    @property
    def log_determinant(self) -> Array:
        return np.log(self.root.diagonal()).sum(axis=-1)


def stencil_size(size: int) -> int:
    return _stencil(size).shape[2]


@cache
def _stencil(size: int) -> Array:
    axes = np.eye(size)
    steps = np.array([*axes, *(a + b for a, b in combinations(axes, 2))])
    return np.vstack([np.zeros(size), steps, -steps]).T[:, None, :, None]


def _newton(values: Array, size: int, least_pivot: float) -> tuple[Array, Array]:
    """From values on the stencil, the step to the top and the new root, both in terms of u."""
    forward, backward = np.split(values[:, 1:].swapaxes(0, 1), 2)
    slope, bend = (forward - backward)[:size] / 2, 2 * values[:, 0] - forward - backward
    precision = {(i, i): bend[i] for i in range(size)}
    for row, (i, j) in enumerate(combinations(range(size), 2), size):
        precision[i, j] = (bend[row] - bend[i] - bend[j]) / 2
    # Gram-Schmidt in the metric of the precision gives the inverse of its Cholesky factor.
    root = np.zeros((size, size, *slope.shape[1:]))
    for j in range(size):
        shared = [sum(root[i, m] * precision[i, j] for i in range(m + 1)) for m in range(j)]
        root[j, j] = 1
        for m, overlap in enumerate(shared):
            root[:, j] -= overlap * root[:, m]
        pivot = precision[j, j] - sum(overlap**2 for overlap in shared)
        root[:, j] /= np.sqrt(np.maximum(pivot, least_pivot))
    return (root * (root * slope[:, None]).sum(axis=0)).sum(axis=1), root


def _moved(normals: Normals, step: Array, root: Array) -> Normals:
    mean = normals.mean + (normals.root * step).sum(axis=1)
    return Normals(mean, (normals.root[:, :, None] * root).sum(axis=1))


def fit_quadratic(density: GroupDensity, rows: Array, start: Normals) -> Normals:
    """One step is exact for log densities that are quadratic."""
    size = len(start.mean)
    return _moved(start, *_newton(density(rows, start.place(_stencil(size))), size, 0.0))


def integrate_quadratic(density: GroupDensity, rows: Array, start: Normals) -> Array:
    """The (θ, group) log integrals of log densities that are exactly quadratic."""
    size, fitted = len(start.mean), fit_quadratic(density, rows, start)
    # The top is evaluated afresh: extrapolated from afar, rounding could make it far too high.
    top = density(rows, fitted.mean[:, :, None])[:, 0]
    result = top + fitted.log_determinant + size / 2 * np.log(2 * np.pi)
    # So much wider than the stencil, it has a curvature that rounding swamps.
    is_lost = fitted.log_determinant - start.log_determinant > size * np.log(1e5)
    return np.where(is_lost, np.nan, np.where(np.isfinite(result), result, -np.inf))


def fit_normals(density: GroupDensity, rows: Array, start: Normals) -> Normals:
    """Match each density's slope and curvature, as seen over one standard deviation.

    A mean is NaN where there is no peak to be trusted, since a rule there would err in silence.
    """
    size = len(start.mean)
    identity = np.eye(size)[:, :, None, None]
    fitted = Normals(start.mean.copy(), start.root.copy())
    last_mean, last_top = start.mean.copy(), np.full(start.mean.shape[1:], -np.inf)
    active, is_done = np.arange(len(rows)), np.zeros(last_top.shape, bool)
    tops = deque([last_top.copy()], maxlen=N_IDLE_STEPS)
    for _ in range(MAX_STEPS):
        current = fitted.take(active)
        values = density(rows[active], current.place(_stencil(size)))
        step, root = _newton(values, size, LARGEST_GROWTH**-2)
        length = np.sqrt((step**2).sum(axis=0))
        is_far, has_step = length > LONGEST_STEP, np.isfinite(length)
        step = np.where(has_step, step / np.maximum(length / LONGEST_STEP, 1), 0)

        # Beside a wall or a cliff, where a scale would shrink as in three steps, look more closely.
        is_steep = ~has_step | (root.diagonal().min(axis=-1) < LARGEST_GROWTH**-3)
        is_zero = np.isneginf(values).all(axis=1) & np.isneginf(last_top[active])
        root = np.where(is_steep, identity * np.where(is_zero, 1, 0.1), root)
        # Far from the peak, a scale that shrank would shorten every later step.
        root = np.where(is_far & has_step, identity * LARGEST_GROWTH, root)
        overshot = values[:, 0] < last_top[active] - size
        halfway = Normals((current.mean + last_mean[:, active]) / 2, current.root)
        moved = current.where(is_done[active], halfway.where(overshot, _moved(current, step, root)))
        fitted.mean[:, active], fitted.root[:, :, active] = moved
        last_mean[:, active] = np.where(overshot, last_mean[:, active], current.mean)
        last_top[active] = np.where(overshot, last_top[active], values[:, 0])

        growth = np.exp(np.abs(np.log(root.diagonal())).max(axis=-1))
        is_idle = last_top[active] - tops[0][active] < size
        is_done[active] |= is_idle & ~overshot & (growth < LAST_GROWTH**2)
        tops.append(np.maximum(tops[-1], last_top))
        is_settled = (np.abs(step).max(axis=0) <= LAST_STEP) & (growth <= LAST_GROWTH) & ~overshot
        tried, active = active, active[~(is_settled | is_done[active]).all(axis=1)]
        if not len(active):
            break
    else:
        is_lost = ~is_settled & ~is_done[tried] & (is_steep | ~is_idle)
        fitted.mean[:, tried] = np.where(is_lost, np.nan, fitted.mean[:, tried])
    return _unless_rounding(density, rows, start, fitted)


def _unless_rounding(
    density: GroupDensity, rows: Array, start: Normals, fitted: Normals
) -> Normals:
    """Keep a very narrow fit only if a far finer stencil shows about the same curvature."""
    size, mean = len(start.mean), fitted.mean.copy()
    is_narrow = (fitted.root.diagonal() < DOUBTFUL_NARROWING * start.root.diagonal()).any(axis=-1)
    if len(deep := np.flatnonzero(is_narrow.any(axis=1))):
        values = density(rows[deep], fitted.take(deep).place(FINE_STEP * _stencil(size)))
        change = np.abs(np.log(FINE_STEP * _newton(values, size, 0.0)[1].diagonal()))
        is_sound = ~is_narrow[deep] | (change.max(axis=-1) < np.log(LAST_GROWTH))
        mean[:, deep] = np.where(is_sound, mean[:, deep], np.nan)
    return Normals(mean, fitted.root)
