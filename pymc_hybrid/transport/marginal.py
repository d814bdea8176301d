"""Marginal Gaussianisation (Chen and Gopinath, 2000): make each coordinate normal on its own.

The marginal is fitted on an arcsinh scale, where polynomial tails are straight lines.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.base import OnColumns
from pymc_hybrid.transport.log_spline import N_NODES, BinnedDraws, Curve

# The mass beyond the outermost of n draws exceeds 5 / n less than one time in 100.
MAX_TAIL_DRAWS = 5.0
# Whatever the gradients say, a tail gets no more than this much for each unit of mass within.
MAX_TAIL_SHARE = 0.3
# The table goes on past the draws, where a polynomial tail loses another factor of about 1,000.
N_TAIL_NODES = 40
# An empty stretch between two modes keeps this share of the peak, so the map stays invertible.
DENSITY_FLOOR = 1e-5


@dataclass(frozen=True, eq=False)
class _ArcsinhGrid:
    """For each coordinate, a scale on which the draws run from node 0 to the last node."""

    centre: Array
    scale: Array
    start: Array
    step: Array

    def measure(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the place on the grid, d position / d place, and the slope of its log."""
        standard = (position - self.centre) / self.scale
        cosh = np.sqrt(1 + standard * standard)
        place = (np.arcsinh(standard) - self.start) / self.step
        return place, cosh * (self.scale * self.step), standard / cosh * self.step

    def locate(self, place: Array) -> tuple[Array, Array]:
        """Return the position at a place, and d position / d place."""
        standard = np.sinh(self.start + self.step * place)
        width = np.sqrt(1 + standard * standard) * (self.scale * self.step)
        return self.centre + self.scale * standard, width

    def select(self, columns: Array) -> "_ArcsinhGrid":
        return _ArcsinhGrid(*(v[columns] for v in (self.centre, self.scale, self.start, self.step)))


class MarginalGaussianisation:
    """Per coordinate, a function of the place on a grid whose slope is piecewise linear."""

    def __init__(self, grid: _ArcsinhGrid, slope: Array, anchor: Array) -> None:
        """Take the (d, node) slopes, and the values that the map should have at the nodes."""
        self._grid = grid
        value = np.zeros_like(slope)
        value[:, 1:] = np.cumsum(slope[:, 1:] + slope[:, :-1], axis=1) / 2
        middle = np.abs(anchor).argmin(axis=1, keepdims=True)
        value += np.take_along_axis(anchor - value, middle, axis=1)
        self._nodes = value
        # Cell 0 and the last cell are the straight tails.
        self._value = np.hstack([value[:, :1] - slope[:, :1], value]).ravel()
        self._slope = np.hstack([slope[:, :1], slope]).ravel()
        self._bend = np.pad(np.diff(slope, axis=1), ((0, 0), (1, 1))).ravel()
        self._first_cell = np.arange(len(slope)) * (slope.shape[1] + 1)

    def forward(self, points: Points) -> Points:
        place, width, width_slope = self._grid.measure(points.position)
        # fmin sends NaN to a valid cell, where it stays NaN.
        place += N_TAIL_NODES + 1
        cell = np.fmax(np.fmin(place, self._nodes.shape[1]), 0).astype(np.intp)
        offset = place - cell
        cell += self._first_cell
        first_slope, bend = self._slope.take(cell), self._bend.take(cell)
        slope = first_slope + bend * offset
        position = self._value.take(cell) + 0.5 * offset * (first_slope + slope)
        gradient = points.gradient
        if gradient is not None:
            gradient = (gradient * width + width_slope - bend / slope) / slope
        return Points(position, points.log_density + np.log(width / slope).sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        found = [n.searchsorted(c) for n, c in zip(self._nodes, position.T, strict=True)]
        local_cell = np.stack(found, axis=1)
        cell = local_cell + self._first_cell
        rise, first_slope = position - self._value.take(cell), self._slope.take(cell)
        slope = np.sqrt(first_slope * first_slope + 2 * self._bend.take(cell) * rise)
        place = local_cell - (N_TAIL_NODES + 1) + 2 * rise / (first_slope + slope)
        original, width = self._grid.locate(place)
        return original, np.log(width / slope).sum(axis=1)


def fit_gaussianisation(points: Points, autocorrelation_time: float) -> OnColumns | None:
    """Gaussianise the coordinates whose marginal is clearly not normal, if there are any."""
    position, gradient = points.position, points.gradient
    if gradient is None:
        position = np.sort(position, axis=0)
    else:
        order = position.argsort(axis=0)
        position, gradient = (np.take_along_axis(a, order, axis=0) for a in (position, gradient))
    grid = _fit_grid(position)
    place, width, width_slope = grid.measure(position)
    slopes = None if gradient is None else gradient * width + width_slope
    if not np.isfinite(place).all():
        return None
    draws = BinnedDraws(place, slopes, autocorrelation_time)
    curve = draws.fit_spline()
    at_nodes = (array.T for array in grid.locate(np.arange(N_NODES)[:, None]))
    columns = np.flatnonzero(curve.criterion < draws.judge_normal(*at_nodes))
    if not len(columns):
        return None
    max_tail = min(MAX_TAIL_DRAWS * autocorrelation_time / len(position), 0.05)
    slope, anchor = _tabulate(Curve(*(part[columns] for part in curve)), max_tail)
    return OnColumns(columns, MarginalGaussianisation(grid.select(columns), slope, anchor))


def _fit_grid(ordered: Array) -> _ArcsinhGrid:
    low, first, centre, third, high = ordered[np.linspace(0, len(ordered) - 1, 5).astype(int)]
    # Repeated points can close the quartiles, or even the range.
    margin = 1e-12 * (1 + np.abs(centre))
    scale = np.where(third > first, third - first, high - low) + margin
    start = np.arcsinh((low - margin - centre) / scale)
    stop = np.arcsinh((high + margin - centre) / scale)
    return _ArcsinhGrid(centre, scale, start, (stop - start) / (N_NODES - 1))


def _tabulate(curve: Curve, max_tail: float) -> tuple[Array, Array]:
    """Return the slope and the value of Φ⁻¹(distribution function) at the nodes, tails included."""
    density = np.exp(curve.log_density - curve.log_density.max(axis=1, keepdims=True))
    density = np.maximum(density, DENSITY_FLOOR)
    # Simpson's rule, with the geometric mean at each cell's middle.
    left, right = density[:, :-1], density[:, 1:]
    cells = (left + right + 4 * np.sqrt(left * right)) / 6
    inside, edges = cells.sum(axis=1, keepdims=True), density[:, [0, -1]]
    # The table cannot follow a fall steeper than this, as at a bound.
    steepest = 2.0
    # A tail holds no more than the draws' number allows, unless they are known to stop short.
    most_mass = np.where(curve.is_open, MAX_TAIL_SHARE, max_tail) * inside
    decay = np.minimum(np.maximum(curve.decay, edges / most_mass), steepest)
    total = inside + (edges / decay).sum(axis=1, keepdims=True)

    fall = decay[:, :, None] * np.arange(1, N_TAIL_NODES + 1)
    tail_density = np.log(edges / total)[:, :, None] - fall
    tail_value = ndtri_exp(tail_density - np.log(decay)[:, :, None])
    cumulative = np.cumsum(np.hstack([edges[:, :1] / decay[:, :1], cells]), axis=1) / total
    value = np.hstack([tail_value[:, 0, ::-1], ndtri_exp(np.log(cumulative)), -tail_value[:, 1]])
    whole = np.hstack([tail_density[:, 0, ::-1], np.log(density / total), tail_density[:, 1]])
    return np.exp(whole + (value**2 + np.log(2 * np.pi)) / 2), value
