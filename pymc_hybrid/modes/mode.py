"""One mode of a posterior, as far as it is known, and whether a valley parts it from a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.special import softmax

from pymc_hybrid.core.numerics import evenly
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.climbing import N_POLISHING_STEPS, climb_in, continuous_axes
from pymc_hybrid.modes.ellipsoid import Ellipsoid, Responsibility
from pymc_hybrid.modes.space import SearchSpace

# A mode with less of the mass is left out. Twenty such stay within the default error.
MIN_SHARE = 1e-4
# A mode with more is worth the user's attention, and is a source of starts.
MAJOR_SHARE = 0.01
# The median of so many draws gives a mode's height to well within a nat.
N_PROBES = 24
# A log-concave density has no dip at all, and one of under a nat holds no sampler back.
MIN_VALLEY_DEPTH = 1.0
# A mode is regular if a third of its ellipsoid's points are effective; nearly normal, if 80% are.
MAX_REGULAR_VARIANCE, NEARLY_NORMAL_VARIANCE = 2.0, 0.25


@dataclass(frozen=True, eq=False)
class Mode:
    shape: Ellipsoid
    draws: Array  # (n, d), which roughly follow it
    probes: Points  # A few of them, evaluated.
    log_mass: float  # Rough, until the mode is integrated.
    variance: float | None  # Of its ellipsoid's weights; None if only a normal gave the mass.
    is_visited: bool = False  # Whether the draws are the problem's own.

    @classmethod
    def of(cls, space: SearchSpace, draws: Array, *, is_visited: bool = False) -> "Mode":
        shape = Ellipsoid.fit(space.torus, draws)
        probes = space.evaluate(draws[evenly(len(draws), N_PROBES)])
        return cls(shape, draws, probes, height(shape, probes) + shape.log_volume, None, is_visited)

    @property
    def is_regular(self) -> bool:
        return self.variance is not None and self.variance < MAX_REGULAR_VARIANCE

    @property
    def is_nearly_normal(self) -> bool:
        return self.variance is not None and self.variance < NEARLY_NORMAL_VARIANCE

    @cached_property
    def top(self) -> Array:
        return self.probes.position[self.probes.log_density.argmax()]

    def explains(self, points: Points) -> Array:
        """Which points lie in its bulk, at about the height that a normal would give them."""
        squares = self.shape.squared_distance(points.position)
        misfit = points.log_density + squares / 2 - height(self.shape, self.probes)
        # About the scatter of the draws' own log densities.
        is_level = np.abs(misfit) < 1 + 0.8 * np.sqrt(self.shape.dimension)
        return np.asarray(self.shape.holds(points.position, 0.02) & is_level)

    @cached_property
    def reach(self) -> float:
        """How many deviations out its farthest draw is."""
        return float(np.sqrt(self.shape.squared_distance(self.draws).max()))

    def reaches(self, position: Array, factor: float = 1.0) -> Array:
        return np.asarray(self.shape.squared_distance(position) < (factor * self.reach) ** 2)


def height(shape: Ellipsoid, probes: Points) -> float:
    """The log density at the peak of a normal of this shape that passes through the probes."""
    return float(np.median(probes.log_density + shape.squared_distance(probes.position) / 2))


def responsibility(modes: Sequence[Mode]) -> Responsibility:
    masses, reaches = np.array([(mode.log_mass, mode.reach) for mode in modes]).reshape(-1, 2).T
    return Responsibility([mode.shape for mode in modes], masses, reaches)


def region_of(shape: Ellipsoid, log_mass: float, others: Sequence[Mode]) -> Responsibility:
    """A mode's own reach may be understated, so it has all that no other claims."""
    known = responsibility(others)
    return Responsibility(
        [shape, *known.shapes], np.r_[log_mass, known.log_masses], np.r_[np.inf, known.reaches]
    )


def shares_of(modes: Sequence[Mode]) -> Array:
    return softmax([mode.log_mass for mode in modes])


def valley_depths(space: SearchSpace, start: Points, ends: Points) -> Array:
    """How far the density dips below its lower end, at five points on the way to each end."""
    shares = np.linspace(0, 1, 7)[1:-1, None, None]
    paths = start.position + shares * space.torus.difference(ends.position, start.position)
    values = space.evaluate(paths.reshape(-1, space.dimension)).log_density.reshape(len(shares), -1)
    lower_end = np.minimum(start.log_density, ends.log_density)
    return np.nan_to_num(np.maximum(lower_end - values.min(axis=0), 0), nan=np.inf)


def is_connected(space: SearchSpace, mode: Mode, point: Points) -> bool:
    """Whether some straight path leads from one point to a typical draw, with no valley."""
    offsets = mode.shape.whiten(mode.draws) - mode.shape.whiten(point.position)
    nearest = space.evaluate(mode.draws[(offsets**2).sum(axis=1).argsort()[:12]])
    # The very nearest draws may lie at the bottom of the valley, so two high ones of a dozen serve.
    typical = np.flatnonzero(nearest.log_density >= np.quantile(mode.probes.log_density, 0.3))
    ends = nearest.take(typical[:2]).join(mode.probes.take(np.r_[mode.probes.log_density.argmax()]))
    return bool(valley_depths(space, point, ends).min() < MIN_VALLEY_DEPTH)


def has_hidden_valley(space: SearchSpace, one: Mode, other: Mode) -> bool:
    """Whether a valley between the centres is one that ``is_connected`` may not see.

    Draws lie d / 2 nats below their peak, and a path between two can rise by as much.
    """
    ends = [space.evaluate(mode.shape.centre[None]) for mode in (one, other)]
    if not MIN_VALLEY_DEPTH < valley_depths(space, *ends)[0] < space.dimension / 2:
        return False
    # The chord of a curved ridge dips too, but the profile, maximised across the chord, does not.
    chord = space.torus.difference(ends[1].position, ends[0].position)
    axes = continuous_axes(one.shape, space.plain.discrete)
    across = null_space(chord @ np.linalg.pinv(axes)).T @ axes
    path = ends[0].position + np.linspace(0, 1, 7)[:, None] * chord
    profile = climb_in(space, path, across, N_POLISHING_STEPS).log_density
    return bool(profile[[0, -1]].min() - profile.min() > MIN_VALLEY_DEPTH)
