"""Each coordinate's log density as a cubic spline on a grid, from draws and their gradients.

Given one coordinate, the gradient along it averages to the marginal's slope. So the spline is
fitted to the counts and to the gradients at once, each weighted by what it tells.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from pymc_hybrid.core.problem import Array

# Binning to this grid changes a smooth log density by about 1e-4.
N_NODES = 129
# Enough to follow a Student t or a log-gamma to about 1e-3.
N_PIECES = 14
# Roughness penalties, from almost none to one that leaves a quadratic; AIC picks per coordinate.
PENALTIES = np.array([0.01, 0.3, 10.0, 300.0])
# Of the outermost draws: enough for their gradients' quartiles to resist a few wild ones.
N_END_DRAWS = 40
# Shares of the draws, at each end, that are asked whether they hold all the mass out there.
END_SHARES = (0.04, 0.1)
# The variance of a normal's slope within one cell of the grid.
BINNING_NOISE = 1e-6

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


class Curve(NamedTuple):
    log_density: Array  # (d, node), unnormalised
    decay: Array  # (d, 2): how fast that falls outwards at each end, for each node
    is_open: Array  # (d, 2): whether the gradients show that the draws stop short there
    criterion: Array  # (d,): AIC


class BinnedDraws:
    """Counts and gradients, shared linearly between neighbouring nodes, as (d, node) arrays."""

    def __init__(self, place: Array, slopes: Array | None, autocorrelation_time: float) -> None:
        """Take (draw, d) places on the grid, each column sorted, and the log density's slopes."""
        dimension = place.shape[1]
        node = np.clip(place, 0, N_NODES - 2).astype(np.intp)
        upper_share = (place - node).ravel()
        index = (node + np.arange(dimension) * N_NODES).ravel()

        def total(values: Array | None) -> Array:
            size = dimension * N_NODES
            shares = upper_share if values is None else upper_share * values
            upper = np.bincount(index, shares, size)
            summed = np.bincount(index, values, size) - upper + np.roll(upper, 1)
            return summed.reshape(dimension, N_NODES) / autocorrelation_time

        self._place, self._slopes, self._autocorrelation_time = place, slopes, autocorrelation_time
        self._counts = total(None)
        self._slope = self._weight = np.zeros_like(self._counts)
        if slopes is None:
            return
        # The gradients' noise shows between neighbours. Binning adds a little of its own.
        noise = np.pad(np.diff(slopes, 2, axis=0) ** 2 / 6, ((1, 1), (0, 0)), mode="edge")
        squares = total(noise.ravel()) + self._counts * BINNING_NOISE
        local = (squares @ _SMOOTHER.T + 1e-9) / (self._counts @ _SMOOTHER.T + 1e-9)
        self._weight = self._counts / local
        # Earlier maps are at their worst at the ends, and can leave wild gradients there.
        for end in (slopes[:N_END_DRAWS], slopes[-N_END_DRAWS:]):
            low, middle, high = np.quantile(end, [0.25, 0.5, 0.75], axis=0)
            reach = 3 * (np.abs(middle) + high - low)
            np.clip(end, middle - reach, middle + reach, out=end)
        self._slope = total(slopes.ravel()) / np.maximum(self._counts, 1e-12)

    def fit_spline(self) -> Curve:
        log_mean = np.log(self._counts @ _SMOOTHER.T + 0.01)
        slope_hessian = self._weight @ _SLOPE_PRODUCTS
        slope_term = (self._weight * self._slope) @ _SLOPES
        ceiling = np.log(self._counts.sum(axis=1, keepdims=True))
        penalty = np.full(len(log_mean), PENALTIES[1])
        # Poisson regression by Newton's method, which from smoothed counts needs few steps.
        for iteration in range(6):
            mean = np.exp(log_mean) * _TRAPEZOID
            hessian = (mean @ _BASIS_PRODUCTS + slope_hessian).reshape(-1, *_ROUGHNESS.shape)
            linear_term = (mean * log_mean + self._counts - mean) @ _BASIS + slope_term
            if iteration == 3:
                penalty, freedom = _choose_penalty(hessian, linear_term)
            system = hessian + penalty[:, None, None] * _ROUGHNESS + _jitter(hessian)
            coefficients = np.linalg.solve(system, linear_term[..., None])[..., 0]
            log_mean = np.clip(coefficients @ _BASIS.T, -50, ceiling)
        slope = coefficients @ _SLOPES.T
        criterion = self._deviance(log_mean, slope) + 2 * freedom
        decay = slope[:, [0, -1]] * [1, -1]
        curve = Curve(log_mean, decay, np.zeros(decay.shape, dtype=bool), criterion)
        if self._slopes is not None:
            self._reopen_end(curve, 0, self._place, self._slopes)
            self._reopen_end(curve, 1, N_NODES - 1 - self._place[::-1], -self._slopes[::-1])
        return curve

    def _reopen_end(self, curve: Curve, side: int, depth: Array, inward_slopes: Array) -> None:
        """Redraw an end as an exponential tail, where that must hold more than its draws do.

        The mass beyond a point is the density there over the mean slope beyond it.
        """
        log_density = curve.log_density[:, ::-1] if side else curve.log_density
        fitted, columns = log_density.copy(), np.arange(len(log_density))
        for size in sorted(
            {N_END_DRAWS, *(max(int(s * len(depth)), N_END_DRAWS) for s in END_SHARES)}
        ):
            # A sampler that sticks repeats one point, and one gradient, many times.
            is_new = np.diff(depth[: size + 1], axis=0) > 0
            count = is_new.sum(axis=0)
            mean = (inward_slopes[:size] * is_new).sum(axis=0) / count
            variance = ((inward_slopes[:size] - mean) ** 2 * is_new).sum(axis=0) / (count - 1)
            steepest = np.maximum(mean + 2 * np.sqrt(variance / count), 1e-6)
            node = np.clip(depth[size].round(), 0, N_NODES - 1).astype(int)
            height, seen = fitted[columns, node], size / self._autocorrelation_time
            is_open = np.exp(height) / steepest > 1.3 * seen + 3 * np.sqrt(seen)
            line = height[:, None] + steepest[:, None] * (np.arange(N_NODES) - node[:, None])
            np.copyto(log_density, line, where=is_open[:, None] & (line < height[:, None]))
            curve.decay[is_open, side], curve.is_open[is_open, side] = steepest[is_open], True

    def judge_normal(self, position: Array, width: Array) -> Array:
        """Return the AIC of the best normal, given the nodes' positions and spacings."""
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


def _choose_penalty(hessian: Array, linear_term: Array) -> tuple[Array, Array]:
    """Return each coordinate's best penalty, and the degrees of freedom that it leaves."""
    criteria, freedoms = [], []
    for penalty in PENALTIES:
        inverse = np.linalg.inv(hessian + penalty * _ROUGHNESS + _jitter(hessian))
        coefficients = np.einsum("dij,dj->di", inverse, linear_term)
        freedoms.append(np.einsum("dij,dij->d", inverse, hessian))
        curved = np.einsum("dij,dj->di", hessian, coefficients)
        criteria.append((coefficients * (curved - 2 * linear_term)).sum(axis=1) + 2 * freedoms[-1])
    best = np.argmin(criteria, axis=0)
    return PENALTIES[best], np.choose(best, freedoms)
