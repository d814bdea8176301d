"""Bring points into a region of small mass, by subset simulation (Au and Beck, 2001).

The points nearest to the region are copied and moved by Metropolis steps, under the density cut
to those no further away; and so on until they arrive. They are only a start for the estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_hybrid.analysis.affine import AffineMaps
from pymc_hybrid.analysis.regions import Region
from pymc_hybrid.core.problem import Array

N_PARTICLES = 1200
KEPT_SHARE = 0.25  # Of the particles, at each level.
N_SWEEPS = 3  # After each level; a sweep is one step of each kind.
# Levels that in all leave 1e-30 of the mass.
MAX_LEVELS = 50
ACCEPTANCE = 0.3
# Points that were put in the region by other means settle within this many sweeps, if they ever do.
MAX_SWEEPS = 150
MAX_LAG = 6.0
# Factors by which the points are spread out or drawn in, to hit a region that shows no distance.
ZOOMS = 2.0 ** np.array([[k, -k] for k in range(1, 45)]).ravel()
N_HALVINGS = 12  # Few enough that the points do not all end on the region's edge.


class Particles(NamedTuple):
    position: Array
    log_density: Array
    distance: Array

    def take(self, rows: Array) -> "Particles":
        return Particles(*(each[rows] for each in self))


@dataclass(eq=False)
class Splitter:
    """``columns`` are the coordinates on which the region depends."""

    log_density: Callable[[Array], Array]
    distance: Callable[[Array], Array]
    columns: Array
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._steps = np.full(3, 0.5)  # Of each kind of move.

    def descend(self, points: Array, max_levels: int = MAX_LEVELS) -> tuple[Array, bool]:
        """Return the last points, and whether they are in the region."""
        particles, level = self._adopt(points), np.inf
        for _ in range(max_levels):
            nearer = particles.distance[particles.distance < level]
            if not len(nearer):
                break
            # With ties, fewer than the usual share may be any nearer.
            level = np.sort(nearer)[min(int(KEPT_SHARE * N_PARTICLES), len(nearer) - 1)]
            particles = self._refill(particles, np.flatnonzero(particles.distance <= level))
            for _ in range(N_SWEEPS):
                particles = self._sweep(particles, level)
            if level == 0:
                return self.settle(particles.position), True
        return particles.position, False

    def settle(self, points: Array) -> Array:
        """Move points within the region until their density and their spread stop changing."""
        particles = self._adopt(points)
        for _ in range(MAX_SWEEPS // N_SWEEPS):
            # A log-concave density varies by at most √d over its own draws. Particles far below
            # that are stuck on their way, and would hold up the others' steps.
            floor = np.quantile(particles.log_density, 0.9) - MAX_LAG * np.sqrt(points.shape[1])
            if is_lagging := np.mean(particles.log_density < floor) > 0.05:
                floor = min(floor, np.median(particles.log_density))
                particles = self._refill(particles, np.flatnonzero(particles.log_density >= floor))
            before = particles
            for _ in range(N_SWEEPS):
                particles = self._sweep(particles, 0)
            gain = particles.log_density - before.log_density
            spreads = (_spread(each.position[:, self.columns]) for each in (particles, before))
            is_widening = (next(spreads) > 1.25 * next(spreads)).any()
            is_climbing = gain.mean() > 3 * gain.std() / np.sqrt(len(gain))
            if not (is_lagging or is_climbing or is_widening):
                break
        return particles.position

    def _adopt(self, points: Array) -> Particles:
        found = Particles(points, self.log_density(points), self.distance(points))
        return self._refill(found, np.flatnonzero(np.isfinite(found.log_density)))

    def _refill(self, particles: Particles, rows: Array) -> Particles:
        return particles.take(np.resize(self.rng.permutation(rows), N_PARTICLES))

    def _sweep(self, particles: Particles, level: float) -> Particles:
        for kind in range(3):
            step, position = self._steps[kind], particles.position
            if kind == 0:
                offers, log_odds = self._crank_nicolson(position, step)
            else:
                columns = self.columns if kind == 1 else slice(None)
                offers, log_odds = (
                    self._differential(position, step, columns),
                    np.zeros(len(position)),
                )
            distance, log_density = self.distance(offers), np.full(len(offers), -np.inf)
            log_density[distance <= level] = self.log_density(offers[distance <= level])
            log_odds += log_density - particles.log_density
            is_accepted = -self.rng.exponential(size=len(offers)) < log_odds
            particles = Particles(
                np.where(is_accepted[:, None], offers, position),
                np.where(is_accepted, log_density, particles.log_density),
                np.where(is_accepted, distance, particles.distance),
            )
            self._steps[kind] = min(step * np.exp(2 * (is_accepted.mean() - ACCEPTANCE)), 1)
        return particles

    def _crank_nicolson(self, position: Array, step: float) -> tuple[Array, Array]:
        """Offers that keep the particles' normal fit, and so work in many dimensions."""
        fitted = AffineMaps.standardising(position)
        old = fitted.inverse(position)[0]
        new = np.sqrt(1 - step**2) * old + step * self.rng.standard_normal(old.shape)
        return fitted.forward(new)[0], (new**2 - old**2).sum(axis=1) / 2

    def _differential(self, position: Array, step: float, columns: Array | slice) -> Array:
        """Offers along the gaps between particles, which suit any shape (ter Braak, 2006)."""
        n = len(position)
        # A whole gap carries a particle from one part of the region to another.
        length = np.where(self.rng.random(n) < 0.15, 1, step * self.rng.lognormal(size=n))
        gaps = position[self.rng.permutation(n)] - position[self.rng.permutation(n)]
        offers = position.copy()
        offers[:, columns] += length[:, None] * gaps[:, columns]
        return offers


def _spread(values: Array) -> Array:
    return np.subtract(*np.quantile(values, [0.9, 0.1], axis=0))


def hits_by_zooming(region: Region, points: Array, columns: Array) -> Array:
    """Return points in the region, if spreading ``points`` out or drawing them in gives any."""
    centre = np.median(points[:, columns], axis=0)
    found = []
    for zoom, origin in ((zoom, origin) for zoom in ZOOMS for origin in (centre, 0)):
        trial = points.copy()
        trial[:, columns] = origin + zoom * (points[:, columns] - centre)
        found.append(trial[region.contains(trial)])
        if len(found[-1]) > KEPT_SHARE * len(points):
            return found[-1]
    return max(found, key=len)


def enter(region: Region, outside: Array, inside: Array) -> Array:
    """Move each point toward one that is in the region, to a little past where it gets in."""
    for _ in range(N_HALVINGS):
        middle = (outside + inside) / 2
        is_in = region.contains(middle)[:, None]
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside
