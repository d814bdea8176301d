"""Which maps leave the density at the draws as it is: exchanges, rotations and sign changes.

A sign change is a boolean row, true where it negates, and the product of two is their exclusive or.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import ortho_group

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.problem import Array, Density, Problem
from pymc_hybrid.model.draws import N_PROBES, wrap_angles
from pymc_hybrid.model.symmetry.axes import Components
from pymc_hybrid.modes.mode import MIN_VALLEY_DEPTH

# Draws that show whether components change places, and to which a share is fitted.
N_THINNED = 1000
# A wide model has fewer draws in each chain, for speed; 30 independent ones still cross many times.
_THINNED_ENTRIES, _MIN_THINNED = 400_000, 30
# Independent draws of one mode change sides half the time, and even slow chains a tenth.
_MIN_CROSSING_RATE = 0.05
# An image with this share of the density holds about that much mass: 0.02 nats of evidence.
_MIN_LOG_RATIO = math.log(0.02)
# The image of a normal cloud this many deviations from the mirror has e^−18 of its density.
_MIN_DEVIATIONS = 3.0
# So far below a draw, its image may yet belong to a mode of some weight: the ratios scatter.
MIN_CLOSE_CHANGE = 3 * _MIN_LOG_RATIO
# The size of a normal about zero has a mean of 1.3 deviations; that of a far one has many more.
_MIN_SIZE_RATIO = 2.0
# A hidden unit or a factor takes about three steps.
_MAX_STEPS = 100
# Every product of up to this many broken generators is tried. A path through two layers has four.
_MAX_BROKEN = 7


@dataclass(frozen=True, eq=False)
class OrthogonalMap:
    columns: Array  # (K, P)
    matrix: Array  # (K, K), or one for each point

    def mirror(self, points: Array) -> Array:
        points = points.copy()
        points[:, self.columns] = self.matrix @ points[:, self.columns]
        return points


@dataclass(frozen=True, eq=False)
class SignChange:
    flip: Array

    def mirror(self, points: Array) -> Array:
        return np.where(self.flip, -points, points)


# A map that keeps volumes, and that may be a symmetry.
Reflection = Components | OrthogonalMap | SignChange


class SymmetryTest:
    """A problem's density at a few of its draws and at their mirror images."""

    def __init__(
        self,
        problem: Problem,
        density: Density,
        budget: Budget,
        precision: float,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.precision, self._rng = problem, precision, rng
        self._density, self._budget = density, budget
        self._is_angle = np.array(problem.transforms) == "circular"
        n_chains, per_chain, d = problem.draws.shape
        n_thinned = max(min(_THINNED_ENTRIES // d, N_THINNED) // n_chains, _MIN_THINNED)
        self._thinned = thin(problem.draws.swapaxes(0, 1), n_thinned).swapaxes(0, 1)
        self.points = problem.draws[0, np.linspace(per_chain - 1, 0, N_PROBES).astype(int)]
        self._values = self._evaluate(self.points)
        # Reordering a sum of many terms moves it by some hundred roundings.
        self._slack = 200 * precision * max(np.abs(self._values).max(), 100.0)

    def density(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        self._budget.charge(len(points))
        return self._density(points, gradient=gradient)

    def changes(self, maps: Sequence[Reflection]) -> Array:
        """What each map adds to the log density at one draw; exactly 0 if within rounding."""
        # Draws at which the density is zero are the estimators' to refuse.
        if not maps or not math.isfinite(self._slack):
            return np.full(len(maps), -np.inf)
        images = np.concatenate([each.mirror(self.points[:1]) for each in maps])
        changes = self._evaluate(images) - self._values[0]
        return np.where(np.abs(changes) <= self._slack, 0, changes)

    @cached_property
    def keeps_from_zero(self) -> Array:
        """For each coordinate, whether some chain keeps its sign or all draws shun zero."""
        signs, sizes = np.sign(self._thinned), np.abs(self._thinned)
        is_stuck = (signs[:, 1:] != signs[:, :-1]).mean(axis=1) < _MIN_CROSSING_RATE
        shuns = sizes.mean(axis=(0, 1)) > _MIN_SIZE_RATIO * sizes.std(axis=(0, 1))
        return np.asarray(is_stuck.any(axis=0) | shuns)

    def is_symmetry(self, pair: Reflection) -> bool:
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
        tolerance = math.sqrt(self.precision)
        return bool(np.isclose(images, values, rtol=tolerance, atol=tolerance).mean() >= 0.8)

    def has_two_modes(self, pair: Reflection) -> bool:
        """For a symmetry: whether the images lie apart, or the chains behave as if they did."""
        sides = np.sign(self._offsets(pair))
        crossings = (sides[:, 1:] != sides[:, :-1]).sum(axis=(0, 1))
        # Discrete values that are equal lie on neither side.
        is_stuck = crossings < _MIN_CROSSING_RATE * (sides[:, 1:] != 0).sum(axis=(0, 1))
        return bool(is_stuck.any()) or self.has_valley(pair)

    def has_unvisited_image(self, pair: Reflection) -> bool:
        """Whether the first chain's image is a mode of some weight that it never entered."""
        offsets = self._offsets(pair)[0]
        is_apart = np.abs(offsets.mean(axis=0)) > _MIN_DEVIATIONS * offsets.std(axis=0)
        if not is_apart.any():
            return False
        changes = self._evaluate(pair.mirror(self.points)) - self._values
        return bool(np.median(changes) > _MIN_LOG_RATIO) and self.has_valley(pair, changes)

    @cached_property
    def _far_points(self) -> tuple[Array, Array]:
        lower, upper = self.problem.bounds.T
        is_boxed = np.isfinite(lower) & np.isfinite(upper)
        shares = self._rng.random(self.points.shape)
        points = self.points * 2 * shares
        points[:, is_boxed] = lower[is_boxed] + shares[:, is_boxed] * (upper - lower)[is_boxed]
        return points, self._evaluate(points)

    def _offsets(self, pair: Reflection) -> Array:
        """(chain, draw, moved coordinate): each thinned draw less its image."""
        draws = self._thinned.reshape(-1, self._thinned.shape[-1])
        draws = np.where(self.problem.discrete, np.rint(draws), draws)
        offsets = self._less_image(draws, pair)
        # Going through a simplex's entries rounds the coordinates that stay.
        is_moved = np.abs(offsets).max(axis=0) > 1e-10 * np.abs(draws).max(axis=0)
        return offsets[:, is_moved].reshape(*self._thinned.shape[:2], int(is_moved.sum()))

    def has_valley(self, pair: Reflection, changes: Array | float = 0.0) -> bool:
        midpoints = self.points - self._less_image(self.points, pair) / 2
        midpoints = np.where(self.problem.discrete, self.points, midpoints)
        depths = self._values + np.minimum(changes, 0) - self._evaluate(midpoints)
        return bool(np.mean(depths > MIN_VALLEY_DEPTH) > 0.5)

    def _less_image(self, points: Array, pair: Reflection) -> Array:
        offsets = points - pair.mirror(points)
        offsets[:, self._is_angle] = wrap_angles(offsets[:, self._is_angle])[0]
        return offsets

    def _evaluate(self, points: Array) -> Array:
        values = self.density(points, gradient=False)[0]
        return np.where(np.isnan(values), -np.inf, values)


def has_ring(test: SymmetryTest, components: Components, rng: np.random.Generator) -> bool:
    """Whether every orthogonal map of the components is a symmetry, about a hollow centre."""
    columns = components.member_columns
    if columns is None:
        return False
    rotation = OrthogonalMap(columns, ortho_group.rvs(len(columns), random_state=rng))
    return (
        test.changes([rotation])[0] == 0
        and test.is_symmetry(rotation)
        and test.has_valley(OrthogonalMap(columns, -np.eye(len(columns))))
    )


def spread_round_ring(
    problem: Problem, components: Components, rng: np.random.Generator
) -> tuple[Problem, Array]:
    """Turn each draw at random, which keeps it a draw. Also return each member's sign change."""
    draws, columns = problem.draws.reshape(-1, problem.draws.shape[-1]), components.member_columns
    assert columns is not None
    matrices = ortho_group.rvs(len(columns), size=len(draws), random_state=rng)
    draws = OrthogonalMap(columns, matrices).mirror(draws)
    flips = np.zeros((len(columns), draws.shape[1]), dtype=bool)
    np.put_along_axis(flips, columns, True, axis=1)
    return replace(problem, draws=draws.reshape(problem.draws.shape)), flips


def find_sign_changes(test: SymmetryTest, owners: Array) -> Array:
    """Return (m, d) candidates for generators. ``owners`` numbers each coordinate's variable.

    All coordinates start at zero, where every sign change holds, and get their values back a few at
    a time. The slope along a coordinate that is still zero goes by the same sign as the coordinate
    must, so one gradient extends a generator to all that it is coupled with. Where nothing is
    coupled, one coordinate starts a new generator. A model without such symmetry costs one step.
    """
    point, is_waiting = test.points[0], ~test.problem.discrete
    flips = np.zeros((0, len(point)), dtype=bool)
    last_start = np.zeros(owners.max() + 1)
    for step in range(1, _MAX_STEPS if test.problem.density.has_gradient else 0):
        is_wanted = is_waiting & test.keeps_from_zero
        if not len(flips) and not is_wanted.any():
            break
        flips, is_coupled = _extend(test, np.where(is_waiting, 0, point), is_waiting, flips)
        if not is_waiting.any():
            break
        if is_coupled.any():
            is_waiting = is_waiting & ~is_coupled
            continue
        # The variables take turns, which completes a path through a network soonest.
        columns = np.flatnonzero(is_wanted if is_wanted.any() else is_waiting)
        start = np.arange(len(point)) == columns[last_start[owners[columns]].argmin()]
        last_start[owners[start]] = step
        flips, is_waiting = np.vstack([flips, start]), is_waiting & ~start
    return flips


def _extend(
    test: SymmetryTest, base: Array, is_waiting: Array, flips: Array
) -> tuple[Array, Array]:
    """Return what remains of the group once the coupled coordinates join, and which those are."""
    tolerance = math.sqrt(test.precision)

    def evaluate(flips: Array) -> Array:
        values, slopes = test.density(np.where(flips, -base, base), gradient=True)
        assert slopes is not None
        return np.column_stack([np.nan_to_num(slopes), values])

    def judge(flips: Array, found: Array) -> tuple[Array, Array]:
        sizes = np.abs(found[:, compared]), np.abs(own[compared])
        holds = np.isclose(*sizes, rtol=tolerance, atol=0).all(axis=1)
        return flips | (is_coupled & (found * own < 0)[:, :-1]), holds

    found = evaluate(np.vstack([np.zeros_like(is_waiting), flips]))
    own = found[0]
    is_coupled = is_waiting & (np.abs(own[:-1]) > 1e3 * test.precision)
    compared = np.r_[is_coupled, True]
    extended, holds = judge(flips, found[1:])
    kept, broken = extended[holds], flips[~holds]
    if 1 < len(broken) <= _MAX_BROKEN:
        choices = np.array(list(itertools.product((0, 1), repeat=len(broken))))
        products = choices[choices.sum(axis=1) > 1] @ broken % 2 == 1
        extended, holds = judge(products, evaluate(products))
        kept = echelon(np.vstack([kept, extended[holds]]), np.ones(len(base)))
    return kept, is_coupled


def echelon(flips: Array, scores: Array) -> Array:
    """A basis in which each generator alone negates some coordinate, of high score if it can."""
    flips = flips.copy()
    for row, flip in enumerate(flips):
        if flip.any():
            pivot = np.where(flip, scores, -np.inf).argmax()
            flips[flips[:, pivot] & (np.arange(len(flips)) != row)] ^= flip.copy()
    return flips[flips.any(axis=1)]
