"""Straighten each coordinate: a monotone map that makes its marginal normal.

The marginal log density is a cubic spline, fitted to the draws' counts and to their gradients at
once, each weighted by what it tells: given one coordinate, the gradient along it averages to the
marginal's slope. The spline lives on an arcsinh scale, where polynomial tails are straight lines.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtri

from pymc_hybrid.partition.maps.base import OnColumns
from pymc_hybrid.problem import Array
from pymc_hybrid.target import Points

# Binning to this grid changes a smooth log density by about 1e-4.
N_NODES = 129
# Enough to follow a Student t or a log-gamma to about 1e-3.
N_PIECES = 14
# Roughness penalties, from almost none to one that leaves a quadratic; AIC picks per coordinate.
PENALTIES = np.array([0.01, 0.3, 10.0, 300.0])
# The mass beyond the outermost of n draws exceeds 3 / n only one time in 20.
MAX_TAIL_DRAWS = 3.0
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
        self._first_cell = np.arange(len(slope)) * (N_NODES + 1)

    def forward(self, points: Points) -> Points:
        place, width, width_slope = self._ruler.measure(points.position)
        # fmin sends NaN to a valid cell, where it stays NaN.
        cell = np.fmax(np.fmin(place + 1, N_NODES), 0).astype(np.intp)
        offset = place + 1 - cell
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
        original, width = self._ruler.locate(local_cell - 1 + 2 * rise / (first_slope + slope))
        return original, np.log(width / slope).sum(axis=1)


def fit_straightening(points: Points, redundancy: float) -> OnColumns | None:
    """Straighten the coordinates whose marginal is clearly not normal, if there are any."""
    ruler = _fit_ruler(points.position)
    fit = _BinnedFit(ruler, points, redundancy)
    log_density, slope, criterion = fit.spline()
    columns = np.flatnonzero(criterion < fit.normal_criterion())
    if not len(columns):
        return None
    max_tail = min(MAX_TAIL_DRAWS * redundancy / len(points.position), 0.05)
    slope, anchor = _tabulate(log_density[columns], slope[columns], max_tail)
    return OnColumns(columns, Straightening(ruler.select(columns), slope, anchor))


def _fit_ruler(position: Array) -> _Ruler:
    ordered = np.sort(position, axis=0)
    low, first, centre, third, high = ordered[np.linspace(0, len(ordered) - 1, 5).astype(int)]
    # Repeated points can close the quartiles, or even the range.
    margin = 1e-12 * (1 + np.abs(centre))
    scale = np.where(third > first, third - first, high - low) + margin
    start = np.arcsinh((low - margin - centre) / scale)
    stop = np.arcsinh((high + margin - centre) / scale)
    return _Ruler(centre, scale, start, (stop - start) / (N_NODES - 1))


class _BinnedFit:
    """Counts and gradients, shared linearly between neighbouring nodes, as (d, node) arrays."""

    def __init__(self, ruler: _Ruler, points: Points, redundancy: float) -> None:
        place, width, width_slope = ruler.measure(points.position)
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
        self._slope = self._scatter = self._weight = np.zeros_like(self._counts)
        if points.gradient is not None:
            slopes = (points.gradient * width + width_slope).ravel()
            self._slope = total(slopes) / np.maximum(self._counts, 1e-12)
            self._scatter = np.maximum(total(slopes**2) - self._counts * self._slope**2, 0)
            self._weight = self._weigh_slopes()

    def spline(self) -> tuple[Array, Array, Array]:
        """Return the log density and its slope at the nodes, and the fit's AIC."""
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
        return log_mean, slope, self._deviance(log_mean, slope) + 2 * freedom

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

    def _weigh_slopes(self) -> Array:
        """Return each node's count over the local variance of the gradient about a smooth fit."""
        hessian = (self._counts @ _SLOPE_PRODUCTS).reshape(-1, *_ROUGHNESS.shape)
        pull = (self._counts * self._slope) @ _SLOPES
        fitted = np.linalg.solve(hessian + _jitter(hessian), pull[..., None])[..., 0] @ _SLOPES.T
        squares = self._scatter + self._counts * (self._slope - fitted) ** 2
        overall = squares.sum(axis=1, keepdims=True) / self._counts.sum(axis=1, keepdims=True)
        # Where draws are sparse the smooth fit interpolates them, so lean on the overall variance.
        local = (squares @ _SMOOTHER.T + 0.5 * overall) / (self._counts @ _SMOOTHER.T + 0.5)
        return self._counts / (local + 1e-10)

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


def _tabulate(log_density: Array, slope: Array, max_tail: float) -> tuple[Array, Array]:
    """Return the slope and the value of Φ⁻¹(distribution function) at the nodes."""
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    density = np.maximum(density, DENSITY_FLOOR)
    # Simpson's rule, with the geometric mean at each cell's middle.
    left, right = density[:, :-1], density[:, 1:]
    cells = (left + right + 4 * np.sqrt(left * right)) / 6
    inside = cells.sum(axis=1, keepdims=True)
    decay = np.maximum(slope[:, [0, -1]] * [1, -1], 1e-6)
    tails = np.minimum(density[:, [0, -1]] / decay, max_tail * inside)
    total = inside + tails.sum(axis=1, keepdims=True)
    value = ndtri(np.cumsum(np.hstack([tails[:, :1], cells]), axis=1) / total)
    map_slope = density / total * np.sqrt(2 * np.pi) * np.exp(value**2 / 2)
    # At a wall the slope soars within the last cell; the trapezoid rule must not overshoot there.
    rise = np.diff(value, axis=1)
    map_slope[:, 0] = np.minimum(map_slope[:, 0], 2 * rise[:, 0])
    map_slope[:, -1] = np.minimum(map_slope[:, -1], 2 * rise[:, -1])
    return map_slope, value
