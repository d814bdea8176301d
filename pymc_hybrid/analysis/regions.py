"""A region that the user gives as a function, and how far from it a point lies.

The function returns only booleans, which are no guide to a region that no point is in. So it is
also run on arrays that record each comparison made with them. Forcing the outcomes of those
comparisons shows which outcomes lead into the region, and their margins give a distance.
"""

import itertools
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, WrappedDensity

logger = logging.getLogger(__name__)

Where = Callable[[Mapping[str, Array]], Any]

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
# All outcomes of up to this many comparisons are tried, and as many of more.
MAX_ENUMERATED = 11
# Sums of larger gaps than this could overflow.
MAX_GAP = 1e100


@dataclass(frozen=True, eq=False)
class Region:
    where: Where
    readers: Mapping[str, Callable[[Array], Array]]  # For each variable that `where` looks at.

    def contains(self, points: Array) -> Array:
        return apply(self.where, self.values(points), len(points))

    def values(self, points: Array) -> dict[str, Array]:
        return {name: read(points) for name, read in self.readers.items()}


def apply(where: Where, values: Mapping[str, Array], n_points: int) -> Array:
    with np.errstate(all="ignore"):
        verdicts = np.asarray(where(values))
    if verdicts.dtype.kind != "b" or verdicts.shape not in ((n_points,), (n_points, 1)):
        raise EvidenceError(
            f"`where` returned {verdicts.dtype} values of shape {verdicts.shape} for {n_points} "
            "points. It must return one boolean for each point, so reduce over the other axes, as "
            'in (p["beta"] > 0).all(axis=1).'
        )
    return verdicts.ravel()


@dataclass(frozen=True, eq=False)
class CutDensity(WrappedDensity):
    """A density that is zero outside a region."""

    region: Region

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        values, slopes = self.density(points, gradient=gradient)
        return np.where(self.region.contains(points), values, -np.inf), slopes


class Distance:
    """0 inside a region, and larger the more its comparisons fail by.

    Where the comparisons cannot be followed, it is the same at every point outside.
    """

    def __init__(self, region: Region, points: Array, rng: np.random.Generator) -> None:
        """``points`` are typical ones, which set the unit of each comparison."""
        self._region = region
        self._ways_in: Array = np.empty((0, 0), dtype=bool)
        try:
            tape = self._run(points)[1]
            gaps = np.hstack(tape.gaps)
            self._units = np.subtract(*np.quantile(gaps, [0.75, 0.25], axis=0))
            self._units[~(self._units > 0)] = 1
            trials = _outcomes_to_try([each.shape[1] for each in tape.gaps], rng)
            self._ways_in = trials[
                self._run(np.resize(points, (len(trials), points.shape[1])), trials)[0]
            ]
        except Exception:  # The user's function worked on plain arrays, so the fault is not theirs.
            logger.info("The region's comparisons could not be followed.", exc_info=True)

    def __call__(self, points: Array) -> Array:
        if not len(self._ways_in):
            return 1.0 * ~self._region.contains(points)
        is_inside, tape = self._run(points)
        gaps, outcomes = np.hstack(tape.gaps) / self._units, np.hstack(tape.outcomes)
        failures = (gaps * outcomes) @ ~self._ways_in.T + (gaps * ~outcomes) @ self._ways_in.T
        return np.where(is_inside, 0, np.maximum(failures.min(axis=1), np.finfo(float).tiny))

    def necessary_margins(self, points: Array) -> Array:
        """Return, at points in the region, the gaps of the comparisons that it must pass."""
        if not len(self._ways_in):
            return np.empty((len(points), 0))
        tape = self._run(points)[1]
        ways = np.vstack([self._ways_in, np.hstack(tape.outcomes)])
        return np.hstack(tape.gaps)[:, (ways == ways[0]).all(axis=0)]

    def _run(self, points: Array, forced: Array | None = None) -> tuple[Array, "_Tape"]:
        tape = _Tape(len(points), forced)
        values = {name: tape.watch(each) for name, each in self._region.values(points).items()}
        return apply(self._region.where, values, len(points)), tape


def _outcomes_to_try(sizes: list[int], rng: np.random.Generator) -> Array:
    """Return (trial, comparison) outcomes. ``sizes`` count the elements of each array compared."""

    def combinations(count: int) -> Array:
        if count <= MAX_ENUMERATED:
            return np.array(list(itertools.product([True, False], repeat=count)))
        # Each trial has its own chance of success, so that nearly all may hold, or nearly none.
        chances = np.linspace(0, 1, 2**MAX_ENUMERATED)[:, None]
        return rng.random((len(chances), count)) < chances

    trials = np.vstack([combinations(sum(sizes)), np.repeat(combinations(len(sizes)), sizes, 1)])
    trials = np.unique(trials, axis=0)
    # The axis of points is known by its length, which no other axis must have.
    return np.resize(trials, (max(len(trials), sum(sizes) + 1), trials.shape[1]))


@dataclass
class _Tape:
    """The (point, element) outcomes of each comparison, and the gaps between its two sides."""

    n_points: int
    forced: Array | None
    outcomes: list[Array] = field(default_factory=list)
    gaps: list[Array] = field(default_factory=list)

    def watch(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf":
            return _plain(value)
        watched = value.view(_Watched)
        watched.tape = self
        return watched

    def compared(self, outcome: Any, left: Any, right: Any) -> Any:
        if self.n_points not in np.shape(outcome):
            return outcome
        axis, done = outcome.shape.index(self.n_points), sum(x.shape[1] for x in self.gaps)
        gap = np.fmin(np.abs(np.subtract(left, right, dtype=float)), MAX_GAP)
        if np.result_type(left, right).kind != "f":
            gap += 1  # Or a tie would be no distance from either outcome.
        self.gaps.append(np.moveaxis(gap, axis, 0).reshape(self.n_points, -1))
        self.outcomes.append(np.moveaxis(outcome, axis, 0).reshape(self.n_points, -1).copy())
        if self.forced is not None:
            view = np.moveaxis(outcome, axis, 0)
            view[...] = self.forced[:, done : done + view[0].size].reshape(view.shape)
        return outcome


class _Watched(np.ndarray):
    """An array that tells its tape of comparisons, as do all arrays that are computed from it."""

    tape: _Tape

    def __array_finalize__(self, source: Any) -> None:
        self.tape = getattr(source, "tape", None)  # type: ignore[assignment]

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        if ufunc in _COMPARISONS and method == "__call__":
            # An equality of continuous values has no mass, and following it ends in rounding.
            is_equality = ufunc in (np.equal, np.not_equal)
            if is_equality and any(np.mod(_plain(each), 1).any() for each in inputs):
                return result
            return self.tape.compared(result, *map(_plain, inputs))
        return self.tape.watch(result)

    def __array_function__(self, *call: Any) -> Any:
        return self.tape.watch(super().__array_function__(*call))


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value
