"""The torus on which the search runs: angles lie on a circle, and all else is unbounded."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.integrand import Integrand

TURN = 2 * np.pi
# Shares of an interval. The first stands for its end; over the second a slope shows above rounding.
_END, _STEP = 1e-9, 1e-4
# A jump of fewer nats than this troubles no sampler.
_MAX_JUMP = 0.01


def wrap(angles: Array) -> Array:
    return (angles + np.pi) % TURN - np.pi


@dataclass(frozen=True, eq=False)
class Torus:
    """A map from the log odds of a place in an interval to an angle, which repeats after 2π.

    Joining the interval's ends moves no mass, so the integral is the same even if it is not
    periodic.
    """

    angles: Array  # Columns

    def forward(self, points: Points) -> Points:
        if not self.angles.size:
            return points
        position, share = points.position.copy(), expit(points.position[:, self.angles])
        slopes, gradient = TURN * share * expit(-position[:, self.angles]), points.gradient
        position[:, self.angles] = TURN * share
        if gradient is not None:
            gradient = gradient.copy()
            gradient[:, self.angles] = (gradient[:, self.angles] + 2 * share - 1) / slopes
        return Points(position, points.log_density - np.log(slopes).sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        # So near the end of an interval, its log odds are still exact.
        share = np.clip(position[:, self.angles] / TURN % 1, 1e-12, 1 - 1e-12)
        position = position.copy()
        position[:, self.angles] = logit(share)
        return position, -np.log(TURN * share * (1 - share)).sum(axis=1)

    def difference(self, position: Array, origin: Array) -> Array:
        """The shortest way from ``origin`` to ``position``."""
        offsets = position - origin
        offsets[..., self.angles] = wrap(offsets[..., self.angles])
        return offsets


@dataclass(frozen=True, eq=False)
class SearchSpace:
    plain: Integrand
    torus: Torus

    @cached_property
    def integrand(self) -> Integrand:
        return self.plain.through(self.torus)

    @property
    def problem(self) -> Problem:
        return self.plain.problem

    @property
    def dimension(self) -> int:
        return self.plain.dimension

    @property
    def is_folded(self) -> bool:
        return bool(self.problem.mirrors and self.problem.mirrors.is_folded)

    def evaluate(self, position: Array, gradient: bool = False) -> Points:
        return self.integrand.evaluate(position, gradient=gradient)

    def unfolded(self, position: Array) -> Array:
        """The log density that each point would have if no labelling were preferred."""
        values = self.evaluate(position).log_density - self.log_share(position)
        return np.where(np.isfinite(values), values, -np.inf)

    def log_share(self, position: Array) -> Array:
        """What folding adds to the log density."""
        if not (self.problem.mirrors and self.is_folded):
            return np.zeros(len(position))
        return self.problem.mirrors.log_share(self.integrand.to_problem(position))

    def relabel(self, position: Array, rng: np.random.Generator) -> Array:
        mirrors, integrand = self.problem.mirrors, self.integrand
        if not (mirrors and mirrors.is_folded and len(position)):
            return position
        return integrand.from_problem(mirrors.relabel(integrand.to_problem(position), rng))


def with_periodic(problem: Problem, periodic: Any) -> Problem:
    """Check the user's ``periodic`` argument, and declare those columns to be angles."""
    if periodic is None:
        return problem
    dimension = len(problem.bounds)
    columns = list(periodic) if np.iterable(periodic) else [periodic]
    for column in columns:
        is_index = isinstance(column, Integral) and not isinstance(column, bool)
        if not is_index or not -dimension <= column < dimension:
            raise EvidenceError(
                f"`periodic` has {column!r}, which is no column of the draws. Pass the indices of "
                f"the angles, from 0 to {dimension - 1}."
            )
        if not np.isfinite(problem.bounds[column]).all():
            raise EvidenceError(
                f"{problem.names[column]} is periodic but has an open side, so its period is "
                "unknown. Give it `bounds` that span one period, such as (0, 2π)."
            )
    return replace(problem, periodic=tuple(sorted({int(k) % dimension for k in columns})))


def find_angles(integrand: Integrand, max_tested: int) -> Array:
    """Return the declared angles, and the bounded coordinates whose two ends join smoothly."""
    # The test needs exact values, so no latent variable is integrated out for it.
    problem, whole = integrand.problem, Integrand.of(integrand.target)
    circular = np.flatnonzero(np.isin(problem.transforms, "circular"))
    declared = np.union1d(problem.periodic, circular)
    is_log_odds = np.isin(problem.transforms, ("interval", "logodds"))
    is_bounded = np.isfinite(problem.bounds).all(axis=1) | is_log_odds
    columns = np.setdiff1d(np.flatnonzero(is_bounded & ~problem.discrete), declared)
    columns = np.intersect1d(columns, integrand.columns)[:max_tested]

    def along(columns: Array, shares: list[float]) -> Array:
        around = whole.through(Torus(columns))
        points = np.tile(around.from_problem(problem.draws[0, -1:]), (len(shares), len(columns), 1))
        points[:, np.arange(len(columns)), columns] = TURN * np.array(shares)[:, None]
        found = around.evaluate(points.reshape(-1, points.shape[-1]))
        return found.log_density.reshape(len(shares), -1)

    if len(columns):
        first, last = along(columns, [_END, 1 - _END])
        jumps = np.abs(first - last)
        columns, jumps = columns[jumps < _MAX_JUMP], jumps[jumps < _MAX_JUMP]
    if len(columns):
        shares = [_END, _STEP, 1 - _STEP, 2 * _STEP, 1 - 2 * _STEP, 0.3, 0.55]
        ends, *others = along(columns, shares)
        near, far, inside = np.split(others - ends, 3)
        # At a draw where a wave has almost no amplitude, its phase matters as little.
        swing = np.abs(inside).max(axis=0).clip(0, 1)
        # Twice as far from a kink, the second difference is twice as large; if smooth, four times.
        bend, wider_bend = np.abs(near.sum(axis=0)), np.abs(far.sum(axis=0))
        is_smooth = (bend < _STEP * swing) | (wider_bend > 3 * bend)
        is_smooth &= jumps < _MAX_JUMP * swing
        # A density that is flat, up to rounding, joins too, and gains nothing from it.
        columns = columns[is_smooth & (swing > 1e-9 * (1e3 + np.abs(ends)))]
    return np.flatnonzero(np.isin(integrand.columns, np.r_[declared, columns]))
