"""Straighten each coordinate: a monotone map that makes its marginal normal.

The marginal log density is a cubic spline, fitted to the draws' counts and to their gradients at
once, each weighted by what it tells: given one coordinate, the gradient along it averages to the
marginal's slope. The spline lives on an arcsinh scale, where polynomial tails are straight lines.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtri_exp

from pymc_hybrid.partition.maps.base import OnColumns
from pymc_hybrid.problem import Array
from pymc_hybrid.target import Points

# Binning to this grid changes a smooth log density by about 1e-4.
N_NODES = 129
# Enough to follow a Student t or a log-gamma to about 1e-3.
N_PIECES = 14
# Roughness penalties, from almost none to one that leaves a quadratic; AIC picks per coordinate.
PENALTIES = np.array([0.01, 0.3, 10.0, 300.0])
# The mass beyond the outermost of n draws exceeds 5 / n less than one time in 100.
MAX_TAIL_DRAWS = 5.0
# Whatever the gradients say, a tail gets no more than this much for each unit of mass within.
MAX_TAIL_SHARE = 0.3
# Enough of the outermost draws for their median gradient to resist a few wild ones.
N_END_DRAWS = 40
# The variance of a normal's slope within one cell of the grid.
BINNING_NOISE = 1e-6
# The table goes on past the draws, where a polynomial tail loses another factor of about 1,000.
N_TAIL_NODES = 40
# An empty stretch between two modes keeps this share of the peak, so the map stays invertible.
DENSITY_FLOOR = 1e-5

_GRID = np.linspace(0, 1, N_NODES)
_SPLINE = BSpline(np.arange(-3, N_PIECES + 4) / N_PIECES, np.eye(N_PIECES + 3), 3)
_BASIS, _SLOPES = _SPLINE(_GRID), _SPLINE(_GRID, 1) / (N_NODES - 1)
_BASIS_PRODUCTS = np.einsum("gi,gj->gij", _BASIS, _BASIS).reshape(N_NODES, -1)
_SLOPE_PRODUCTS = np.einsum("gi,gj->gij", _SLOPES, _SLOPES).reshape(N_NODES, -1)
_DIFFERENCES = np.diff(np.eye(N_PIECES + 3), 3, axis=0)
_ROUGHNESS = _DIFFERENCES.T @ _DIFFERENCES
_SMOOTHER = np.exp(-0.5 * ((_GRID[:, None] - _GRID) * N_PIECES * 2) ** 2)
_SMOOTHER /= _SMOOTHER.sum(axis=1, keepdims=True)
_TRAPEZOID = np.r_[0.5, np.ones(N_NODES - 2), 0.5]


@dataclass(frozen=True, eq=False)
class _Ruler:
    """For each coordinate, a scale on which the draws run from node 0 to the last node."""

    centre: Array
    scale: Array
    start: Array
    step: Array

    def measure(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the place on the ruler, d position / d place, and the slope of its log."""
        standard = (position - self.centre) / self.scale
        cosh = np.sqrt(1 + standard * standard)
        place = (np.arcsinh(standard) - self.start) / self.step
        return place, cosh * (self.scale * self.step), standard / cosh * self.step

    def locate(self, place: Array) -> tuple[Array, Array]:
        """Return the position at a place, and d position / d place."""
        standard = np.sinh(self.start + self.step * place)
        width = np.sqrt(1 + standard * standard) * (self.scale * self.step)
        return self.centre + self.scale * standard, width

    def select(self, columns: Array) -> "_Ruler":
        return _Ruler(*(v[columns] for v in (self.centre, self.scale, self.start, self.step)))


class Straightening:
    """Per coordinate, a function of the place on a ruler whose slope is piecewise linear."""

    def __init__(self, ruler: _Ruler, slope: Array, anchor: Array) -> None:
        """Take the (d, node) slopes, and the values that the map should have at the nodes."""
        self._ruler = ruler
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
        place, width, width_slope = self._ruler.measure(points.position)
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
        original, width = self._ruler.locate(place)
        return original, np.log(width / slope).sum(axis=1)


def fit_straightening(points: Points, redundancy: float) -> OnColumns | None:
    """Straighten the coordinates whose marginal is clearly not normal, if there are any."""
    position, gradient = points.position, points.gradient
    if gradient is None:
        position = np.sort(position, axis=0)
    else:
        order = position.argsort(axis=0)
        position, gradient = (np.take_along_axis(a, order, axis=0) for a in (position, gradient))
    ruler = _fit_ruler(position)
    fit = _BinnedFit(ruler, position, gradient, redundancy)
    log_density, decay, criterion = fit.spline()
    columns = np.flatnonzero(criterion < fit.normal_criterion())
    if not len(columns):
        return None
    max_tail = min(MAX_TAIL_DRAWS * redundancy / len(points.position), 0.05)
    slope, anchor = _tabulate(
        log_density[columns], decay[columns], fit.most_decay[columns], max_tail
    )
    return OnColumns(columns, Straightening(ruler.select(columns), slope, anchor))


def _fit_ruler(ordered: Array) -> _Ruler:
    low, first, centre, third, high = ordered[np.linspace(0, len(ordered) - 1, 5).astype(int)]
    # Repeated points can close the quartiles, or even the range.
    margin = 1e-12 * (1 + np.abs(centre))
    scale = np.where(third > first, third - first, high - low) + margin
    start = np.arcsinh((low - margin - centre) / scale)
    stop = np.arcsinh((high + margin - centre) / scale)
    return _Ruler(centre, scale, start, (stop - start) / (N_NODES - 1))


class _BinnedFit:
    """Counts and gradients, shared linearly between neighbouring nodes, as (d, node) arrays."""

    def __init__(
        self, ruler: _Ruler, position: Array, gradient: Array | None, redundancy: float
    ) -> None:
        """Take draws and gradients with each column in the order of its draws."""
        place, width, width_slope = ruler.measure(position)
        dimension = place.shape[1]
        node = np.clip(place, 0, N_NODES - 2).astype(np.intp)
        upper_share = (place - node).ravel()
        index = (node + np.arange(dimension) * N_NODES).ravel()

        def total(values: Array | None) -> Array:
            size = dimension * N_NODES
            shares = upper_share if values is None else upper_share * values
            upper = np.bincount(index, shares, size)
            summed = np.bincount(index, values, size) - upper + np.roll(upper, 1)
            return summed.reshape(dimension, N_NODES) / redundancy

        self._ruler = ruler
        self._counts = total(None)
        self._slope = self._weight = np.zeros_like(self._counts)
        # An upper bound on how fast the log density falls at each end, if gradients give one.
        self.most_decay = np.full((dimension, 2), np.inf)
        if gradient is None:
            return
        slopes = gradient * width + width_slope
        # The gradients' noise shows between neighbours. Binning adds a little of its own.
        noise = np.pad(np.diff(slopes, 2, axis=0) ** 2 / 6, ((1, 1), (0, 0)), mode="edge")
        squares = total(noise.ravel()) + self._counts * BINNING_NOISE
        local = (squares @ _SMOOTHER.T + 1e-9) / (self._counts @ _SMOOTHER.T + 1e-9)
        self._weight = self._counts / local
        ends = slopes[:N_END_DRAWS], slopes[-N_END_DRAWS:]
        for side, (end, inward) in enumerate(zip(ends, (1, -1), strict=True)):
            low, middle, high = np.quantile(end, [0.25, 0.5, 0.75], axis=0)
            error = (high - low) * np.sqrt(redundancy / N_END_DRAWS)
            self.most_decay[:, side] = inward * middle + 2 * error
            # Earlier maps are at their worst out here, and can leave wild gradients.
            reach = 3 * (np.abs(middle) + high - low)
            np.clip(end, middle - reach, middle + reach, out=end)
        self._slope = total(slopes.ravel()) / np.maximum(self._counts, 1e-12)

    def spline(self) -> tuple[Array, Array, Array]:
        """Return the log density at the nodes, how fast it falls at each end, and the AIC."""
        log_mean = np.log(self._counts @ _SMOOTHER.T + 0.01)
        slope_hessian = self._weight @ _SLOPE_PRODUCTS
        slope_pull = (self._weight * self._slope) @ _SLOPES
        ceiling = np.log(self._counts.sum(axis=1, keepdims=True))
        penalty = np.full(len(log_mean), PENALTIES[1])
        # Poisson regression by Newton's method, which from smoothed counts needs few steps.
        for iteration in range(6):
            mean = np.exp(log_mean) * _TRAPEZOID
            hessian = (mean @ _BASIS_PRODUCTS + slope_hessian).reshape(-1, *_ROUGHNESS.shape)
            pull = (mean * log_mean + self._counts - mean) @ _BASIS + slope_pull
            if iteration == 3:
                penalty, freedom = _choose_penalty(hessian, pull)
            system = hessian + penalty[:, None, None] * _ROUGHNESS + _jitter(hessian)
            coefficients = np.linalg.solve(system, pull[..., None])[..., 0]
            log_mean = np.clip(coefficients @ _BASIS.T, -50, ceiling)
        slope = coefficients @ _SLOPES.T
        return log_mean, slope[:, [0, -1]] * [1, -1], self._deviance(log_mean, slope) + 2 * freedom

    def normal_criterion(self) -> Array:
        """Return the AIC of the normal with the draws' moments, or with their gradients'."""
        position, width = (a.T for a in self._ruler.locate(np.arange(N_NODES)[:, None]))
        share = self._counts / self._counts.sum(axis=1, keepdims=True)
        centred = position - (share * position).sum(axis=1, keepdims=True)
        variance = (share * centred**2).sum(axis=1, keepdims=True)
        width_slope = np.gradient(np.log(width), axis=1)

        def criterion(linear: Array | float, precision: Array) -> Array:
            log_mean = (linear - precision * centred / 2) * centred + np.log(width)
            log_mean -= log_mean.max(axis=1, keepdims=True)
            log_mean += np.log(self._counts.sum(axis=1) / (np.exp(log_mean) @ _TRAPEZOID))[:, None]
            slope = (linear - precision * centred) * width + width_slope
            return self._deviance(log_mean, slope) + 2 * 3

        best = criterion(0.0, 1 / variance)
        if self._weight.any():
            gradient = share * (self._slope - width_slope) / width
            precision = -(gradient * centred).sum(axis=1, keepdims=True) / variance
            best = np.fmin(best, criterion(gradient.sum(axis=1, keepdims=True), precision))
        return best

    def _deviance(self, log_mean: Array, slope: Array) -> Array:
        of_counts = 2 * (np.exp(log_mean) * _TRAPEZOID - self._counts * log_mean)
        return (of_counts + self._weight * (self._slope - slope) ** 2).sum(axis=1)


def _jitter(hessian: Array) -> Array:
    size = np.trace(hessian, axis1=1, axis2=2)
    return 1e-12 * size[:, None, None] * np.eye(hessian.shape[1])


def _choose_penalty(hessian: Array, pull: Array) -> tuple[Array, Array]:
    """Return each coordinate's best penalty, and the degrees of freedom that it leaves."""
    criteria, freedoms = [], []
    for penalty in PENALTIES:
        inverse = np.linalg.inv(hessian + penalty * _ROUGHNESS + _jitter(hessian))
        coefficients = np.einsum("dij,dj->di", inverse, pull)
        freedoms.append(np.einsum("dij,dij->d", inverse, hessian))
        curved = np.einsum("dij,dj->di", hessian, coefficients)
        criteria.append((coefficients * (curved - 2 * pull)).sum(axis=1) + 2 * freedoms[-1])
    best = np.argmin(criteria, axis=0)
    return PENALTIES[best], np.choose(best, freedoms)


def _tabulate(
    log_density: Array, decay: Array, most_decay: Array, max_tail: float
) -> tuple[Array, Array]:
    """Return the slope and the value of Φ⁻¹(distribution function) at the nodes, tails included."""
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    density = np.maximum(density, DENSITY_FLOOR)
    # Simpson's rule, with the geometric mean at each cell's middle.
    left, right = density[:, :-1], density[:, 1:]
    cells = (left + right + 4 * np.sqrt(left * right)) / 6
    inside, edges = cells.sum(axis=1, keepdims=True), density[:, [0, -1]]
    # The table cannot follow a fall steeper than this, as at a wall.
    steepest = 2.0
    # A tail holds no more than the draws' number allows, unless the gradients insist: then the
    # draws stop short, and q should reach past them.
    usual = edges / (max_tail * inside)
    insisted = np.maximum(most_decay, edges / (MAX_TAIL_SHARE * inside))
    decay = np.minimum(
        np.where(2 * most_decay < usual, insisted, np.maximum(decay, usual)), steepest
    )
    total = inside + (edges / decay).sum(axis=1, keepdims=True)

    fall = decay[:, :, None] * np.arange(1, N_TAIL_NODES + 1)
    tail_density = np.log(edges / total)[:, :, None] - fall
    tail_value = ndtri_exp(tail_density - np.log(decay)[:, :, None])
    cumulative = np.cumsum(np.hstack([edges[:, :1] / decay[:, :1], cells]), axis=1) / total
    value = np.hstack([tail_value[:, 0, ::-1], ndtri_exp(np.log(cumulative)), -tail_value[:, 1]])
    whole = np.hstack([tail_density[:, 0, ::-1], np.log(density / total), tail_density[:, 1]])
    return np.exp(whole + (value**2 + np.log(2 * np.pi)) / 2), value
