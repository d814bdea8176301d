"""Exchanges of two components to try on the density, and what each does to it."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.support import wrap_angles
from pymc_hybrid.model.symmetry.axes import Axis, Components, Layout, split_rows

# Combinations of axes to try for each length. It covers all those of nine axes, and beyond that
# the smallest and the largest.
_MAX_LAYOUTS = 512
# Two signs change together in a product, such as loadings times factors.
_MAX_SIGN_PAIRS = 66
# Every row of a batch up to this long is tried alone. Of a longer one, the first and the last.
_MAX_ROWS = 8
_N_PROBES = 15
# Draws in each of a few chains that show whether two components ever change places.
_N_WATCHED, _N_WATCHED_CHAINS = 250, 4
# A wide model has fewer watched, for speed; 30 independent draws still cross many times.
_WATCHED_ENTRIES, _MIN_WATCHED = 100_000, 30
# Independent draws of one mode change sides half the time, and even slow chains a tenth.
_MIN_CROSSING_RATE = 0.05
# A log-concave density has no dip between a point and its image. One nat is a visible one.
_MIN_VALLEY = 1.0
# An image with this share of the density holds about that much mass: 0.02 nats of evidence.
_MIN_LOG_RATIO = math.log(0.02)
# The image of a normal cloud this many deviations from the mirror has e^−18 of its density.
_MIN_DEVIATIONS = 3.0


def candidates(
    problem: Problem, axes: dict[int, list[Axis]], signs: list[Axis]
) -> list[Components]:
    """Pairs of components: on the longest axes first, and there in the fewest variables."""
    found = []
    for length in sorted({*axes, 2}, reverse=True):
        pool = axes.get(length, [])
        layouts = list(_combine(pool))
        if length == 2:
            layouts += [(sign,) for sign in signs]
            layouts += itertools.islice(itertools.combinations(signs, 2), _MAX_SIGN_PAIRS)
        for layout in sorted(dict.fromkeys(layouts), key=len):
            parts = [layout]
            for rows in split_rows(layout):
                parts += rows if len(rows) <= _MAX_ROWS else [rows[0], rows[-1]]
            pairs = _pairs(problem, layout[0])
            found += [Components(part, pair) for part in parts for pair in pairs]
    return found


def _combine(pool: list[Axis]) -> Iterator[Layout]:
    n, budget = len(pool), _MAX_LAYOUTS
    layouts: list[Layout] = []
    for size in sorted(range(1, n + 1), key=lambda size: math.comb(n, size)):
        budget -= math.comb(n, size)
        if budget >= 0 or size in (1, n):
            layouts += itertools.combinations(pool, size)
    for dim in dict.fromkeys(axis.dim for axis in pool if axis.dim):
        layouts.append(tuple(axis for axis in pool if axis.dim == dim or axis.role == "labels"))
    for layout in layouts:
        if not any(a.clashes_with(b) for a, b in itertools.combinations(layout, 2)):
            yield layout


def _pairs(problem: Problem, axis: Axis) -> list[tuple[int, ...]]:
    """One pair reveals a symmetry among many, but not all components need take part in it."""
    length = len(axis)
    if length <= 4:
        return list(itertools.combinations(range(length), 2))
    entries = problem.draws[0][:_N_WATCHED, axis.columns].mean(axis=0)
    entries = entries if axis.lift is None else entries @ axis.lift
    centres = entries[axis.slots.reshape(length, -1)[:, 0]]
    low, *_, high = map(int, centres.argsort())
    return sorted({(0, 1), (1, 2), (length - 2, length - 1), (min(low, high), max(low, high))})


class Prober:
    """A problem's density at a few of its draws and at their mirror images."""

    def __init__(self, problem: Problem, precision: float, rng: np.random.Generator) -> None:
        self.problem, self._precision, self._rng = problem, precision, rng
        self._is_angle = np.array(problem.transforms) == "circular"
        _, per_chain, d = problem.draws.shape
        n_watched = np.clip(_WATCHED_ENTRIES // d, _MIN_WATCHED, _N_WATCHED)
        self._watched = problem.draws[:_N_WATCHED_CHAINS, :: -(-per_chain // n_watched)]
        self.points = problem.draws[0, np.linspace(per_chain - 1, 0, _N_PROBES).astype(int)]
        self._values = self._evaluate(self.points)
        # Reordering a sum of many terms moves it by some hundred roundings.
        self._slack = 200 * precision * max(np.abs(self._values).max(), 100.0)

    def screen(self, pairs: list[Components]) -> tuple[list[Components], list[Components]]:
        """From one draw: the pairs that may be symmetries, and those that may nearly be."""
        # Draws at which the density is zero are the estimators' to refuse.
        if not pairs or not math.isfinite(self._slack):
            return [], []
        images = np.concatenate([pair.mirror(self.points[:1]) for pair in pairs])
        changes = self._evaluate(images) - self._values[0]
        exact = [pair for pair, x in zip(pairs, changes, strict=True) if abs(x) <= self._slack]
        # One draw's ratio scatters about the typical one.
        close = [pair for pair, x in zip(pairs, changes, strict=True) if x > 3 * _MIN_LOG_RATIO]
        return exact, close

    def is_symmetry(self, pair: Components) -> bool:
        """Whether the exchange keeps the density at the draws, and far from them too.

        The weights of two distant clusters of equal size can change places on their own, but only
        while the other parameters stay near the draws.
        """
        changes = self._evaluate(pair.mirror(self.points)) - self._values
        if not np.all(np.abs(changes) <= self._slack):
            return False
        points, values = self._far_points
        images = self._evaluate(pair.mirror(points))
        # Out there the density may be ill-conditioned, so allow half the digits and a few misses.
        tolerance = math.sqrt(self._precision)
        return bool(np.isclose(images, values, rtol=tolerance, atol=tolerance).mean() >= 0.8)

    def has_two_modes(self, pair: Components) -> bool:
        """For a symmetry: whether the images lie apart, or the chains behave as if they did."""
        sides = np.sign(self._offsets(pair))
        crossings = (sides[:, 1:] != sides[:, :-1]).sum(axis=(0, 1))
        # Discrete values that are equal lie on neither side.
        is_stuck = crossings < _MIN_CROSSING_RATE * (sides[:, 1:] != 0).sum(axis=(0, 1))
        return bool(is_stuck.any()) or self._has_valley(pair)

    def has_unvisited_image(self, pair: Components) -> bool:
        """Whether the first chain's image is a mode of some weight that it never entered."""
        offsets = self._offsets(pair)[0]
        is_apart = np.abs(offsets.mean(axis=0)) > _MIN_DEVIATIONS * offsets.std(axis=0)
        if not is_apart.any():
            return False
        changes = self._evaluate(pair.mirror(self.points)) - self._values
        return bool(np.median(changes) > _MIN_LOG_RATIO) and self._has_valley(pair, changes)

    @cached_property
    def _far_points(self) -> tuple[Array, Array]:
        lower, upper = self.problem.bounds.T
        is_boxed = np.isfinite(lower) & np.isfinite(upper)
        shares = self._rng.random(self.points.shape)
        points = self.points * 2 * shares
        points[:, is_boxed] = lower[is_boxed] + shares[:, is_boxed] * (upper - lower)[is_boxed]
        return points, self._evaluate(points)

    def _offsets(self, pair: Components) -> Array:
        """(chain, draw, moved coordinate): each watched draw less its image."""
        draws = self._watched.reshape(-1, self._watched.shape[-1])
        draws = np.where(self.problem.discrete, np.rint(draws), draws)
        offsets = self._less_image(draws, pair)
        # Going through a simplex's entries rounds the coordinates that stay.
        is_moved = np.abs(offsets).max(axis=0) > 1e-10 * np.abs(draws).max(axis=0)
        return offsets[:, is_moved].reshape(*self._watched.shape[:2], int(is_moved.sum()))

    def _has_valley(self, pair: Components, changes: Array | float = 0.0) -> bool:
        midpoints = self.points - self._less_image(self.points, pair) / 2
        midpoints = np.where(self.problem.discrete, self.points, midpoints)
        with np.errstate(invalid="ignore"):
            depths = self._values + np.minimum(changes, 0) - self._evaluate(midpoints)
        return bool(np.mean(depths > _MIN_VALLEY) > 0.5)

    def _less_image(self, points: Array, pair: Components) -> Array:
        offsets = points - pair.mirror(points)
        offsets[:, self._is_angle] = wrap_angles(offsets[:, self._is_angle])[0]
        return offsets

    def _evaluate(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self.problem.density(points, gradient=False)[0]
        return np.where(np.isnan(values), -np.inf, values)
