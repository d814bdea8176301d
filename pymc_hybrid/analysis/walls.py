"""Turn a region's walls into bounds on coordinates, where they are flat.

The estimator maps bounds away, and so keeps its gradient and wastes no point outside the region.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_hybrid.analysis.regions import CutDensity, Distance, Region
from pymc_hybrid.core.problem import Array, Problem, WrappedDensity

# A wall that so many points meet at one value is a bound on a coordinate.
N_PROBES = 48
N_HALVINGS = 80  # They find a wall to the last digit.
# Of a margin's own spread: above rounding, and far below what would cut off any mass.
MAX_CURVATURE = 1e-7
# A wall this many standard deviations from every point is not worth a coordinate.
MAX_CLEARANCE = 1.0
# A wall nearly parallel to earlier ones would make the change of coordinates ill conditioned.
MIN_PIVOT = 1e-3


@dataclass(frozen=True, eq=False)
class ShearedDensity(WrappedDensity):
    """A density in coordinates v, some of which are replaced: u = v with ``pivots`` from a map."""

    pivots: Array
    matrix: Array  # (d, pivots): u[pivots] = v @ matrix + shift
    shift: Array

    def unsheared(self, points: Array) -> Array:
        original = points.copy()
        original[:, self.pivots] = points @ self.matrix + self.shift
        return original

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        values, slopes = self.density(self.unsheared(points), gradient=gradient)
        if slopes is not None:
            through_pivots = slopes[:, self.pivots] @ self.matrix.T
            slopes[:, self.pivots] = 0
            slopes += through_pivots
        return values + np.linalg.slogdet(self.matrix[self.pivots])[1], slopes


@np.errstate(all="ignore")
def cut(problem: Problem, region: Region, distance: Distance, columns: Array) -> Problem:
    """The problem on a region that holds all its draws, and depends on the ``columns`` alone."""
    points, columns = (
        problem.draws.reshape(-1, len(problem.names)),
        columns[~problem.discrete[columns]],
    )
    lower, upper = find_bounds(region, points, columns).T
    bounds = np.clip(problem.bounds, lower[:, None], upper[:, None])
    problem = replace(problem, density=CutDensity(problem.density, region), bounds=bounds)
    margins = distance.necessary_margins(points)
    slopes, is_flat = _fit_planes(points[:, columns], margins)
    is_near = margins.min(axis=0) < MAX_CLEARANCE * margins.std(axis=0)
    planes = np.zeros((points.shape[1], margins.shape[1]))
    planes[columns] = slopes
    planes, margins = planes[:, is_flat & is_near], margins[:, is_flat & is_near]
    scaled = planes * points.std(axis=0)[:, None]
    is_free = np.isinf(bounds).all(axis=1, keepdims=True)
    walls, pivots = _choose_pivots(is_free * scaled / np.abs(scaled).max(axis=0))
    if not len(walls):
        return problem

    # Each chosen margin becomes a coordinate, in place of its pivot.
    planes, margins = planes[:, walls], margins[:, walls]
    sheared, bounds = points.copy(), bounds.copy()
    sheared[:, pivots], bounds[pivots, 0] = margins, 0
    matrix = -planes
    matrix[pivots] = np.eye(len(pivots))
    matrix = matrix @ np.linalg.inv(planes[pivots])
    shift = np.median(points[:, pivots] - sheared @ matrix, axis=0)
    density = ShearedDensity(problem.density, pivots, matrix, shift)
    draws = sheared.reshape(problem.draws.shape)
    return replace(problem, density=density, draws=draws, bounds=bounds, structure=tuple)


def _fit_planes(points: Array, margins: Array) -> tuple[Array, Array]:
    """Return the (coordinate, margin) slopes, and which margins are linear in the points."""
    points, margins = points - points.mean(axis=0), margins - margins.mean(axis=0)
    spread = points.std(axis=0)
    slopes = np.linalg.lstsq(points / spread, margins)[0] / spread[:, None]
    residuals = np.abs(margins - points @ slopes).max(axis=0)
    is_flat = residuals < MAX_CURVATURE * margins.std(axis=0)
    return slopes, is_flat & (len(points) > 2 * points.shape[1])  # Or any margin would fit.


def _choose_pivots(planes: Array) -> tuple[Array, Array]:
    """Pair walls with coordinates by Gaussian elimination, leaving out those that are dependent."""
    remaining, pairs = planes.copy(), []
    for wall in range(planes.shape[1]):
        pivot = np.abs(remaining[:, wall]).argmax()
        if abs(remaining[pivot, wall]) > MIN_PIVOT:
            pairs.append((wall, pivot))
            remaining -= np.outer(remaining[:, wall], remaining[pivot] / remaining[pivot, wall])
    walls, pivots = np.array(pairs, dtype=int).reshape(-1, 2).T
    return walls, pivots


def find_bounds(region: Region, points: Array, columns: Array) -> Array:
    """Return the (d, 2) limits that the region sets to single coordinates."""
    bounds = np.tile([-np.inf, np.inf], (points.shape[1], 1))
    for column in columns:
        values = points[:, column]
        # The outermost points first, so that a limit holds for all.
        rows = np.r_[values.argmin(), values.argmax(), : N_PROBES - 2]
        for side, sign in enumerate((-1, 1)):
            bounds[column, side] = _find_wall(region, points[rows], column, sign * np.ptp(values))
    return bounds


def _find_wall(region: Region, points: Array, column: int, reach: float) -> float:
    def contains(values: Array) -> Array:
        trial = points.copy()
        trial[:, column] = values
        return region.contains(trial)

    sign = np.copysign(1, reach)
    inside = sign * (sign * points[:, column]).max()
    # A part of the region beyond a gap would be cut off, so it must be empty at every range.
    if any(contains(inside + reach * 2.0**power).any() for power in range(1, 12)):
        return sign * np.inf
    outside = inside + 2 * reach
    for _ in range(N_HALVINGS):
        is_in = contains(middle := (inside + outside) / 2)
        if is_in.any() != is_in.all():
            return sign * np.inf
        inside, outside = (middle, outside) if is_in.all() else (inside, middle)
    return float(inside) if contains(inside).all() else sign * np.inf
