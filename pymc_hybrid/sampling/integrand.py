"""The posterior as `hybrid` sees it: unbounded, on a budget, with a gradient if that is sound."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.effort import USUAL
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem, WrappedDensity
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.transport.base import Composition, Map

logger = logging.getLogger(__name__)


class Unsuitable(Exception):
    """A reduction is not as claimed, or integrating it would be poor or slow."""

    def __init__(self, reason: str, *doubts: Finding) -> None:
        super().__init__(reason)
        self.doubts = doubts  # Warnings that hold on any route, unless a search for modes runs.


@dataclass(frozen=True, eq=False, kw_only=True)
class Integrand:
    """A density in some ``columns`` of a problem, seen through ``maps``.

    Continuous coordinates have their bounds mapped away; discrete ones keep theirs. Here the
    columns are all of them, and a subclass integrates the others out.
    """

    target: Target
    columns: Array
    uses_gradient: bool = False
    maps: Sequence[Map] = ()
    cost: int = 1  # Evaluations for each point.
    error: float = 0.0  # In nats: a bias that its values may have, and that no scatter shows.
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, target: Target) -> "Integrand":
        problem = target.problem
        # A discrete coordinate makes the density jump, and no gradient shows that.
        is_smooth = problem.density.has_gradient and not problem.discrete.any()
        return cls(target=target, columns=np.arange(len(problem.names)), uses_gradient=is_smooth)

    @property
    def problem(self) -> Problem:
        return self.target.problem

    @property
    def budget(self) -> Budget:
        return self.target.budget

    @property
    def remaining(self) -> int:
        """The points that the budget can still pay for."""
        return int(min(self.budget.remaining, np.iinfo(int).max / 2) // self.cost)

    @property
    def usual_effort(self) -> int:
        """The points beyond which a small error is not chased, by default."""
        return self.problem.effort.points(USUAL, self.point_seconds, self.cost)

    @property
    def point_seconds(self) -> float:
        """The nominal work for each point."""
        return self.problem.effort.point_seconds(self.dimension, self.cost)

    @property
    def dimension(self) -> int:
        return len(self.columns)

    @property
    def is_reduced(self) -> bool:
        return self.dimension < len(self.problem.names)

    @cached_property
    def discrete(self) -> Array:
        return self.problem.discrete[self.columns]

    def name(self, coordinate: int | np.integer) -> str:
        return self.problem.names[self.columns[coordinate]]

    def within(self, budget: Budget) -> Self:
        return replace(self, target=self.target.within(budget))

    def through(self, *maps: Map) -> Self:
        return replace(self, maps=(*self.maps, *maps))

    @contextmanager
    def on_workers(self, *, for_search: bool = False) -> Iterator[Self]:
        """Lend it workers of its own. A search needs smooth values, and zero where they fail."""
        density = self.problem.density
        with self.target.spread(TolerantDensity(density) if for_search else density) as evaluator:
            yield replace(self, target=self.target.within(self.budget, evaluator))

    def recalled(self) -> Self:
        """The same integrand, evaluated in this process."""
        return replace(
            self, target=self.target.within(self.budget, Evaluator(self.problem.density))
        )

    def evaluate(self, position: Array, *, gradient: bool = False) -> Points:
        """Evaluate at (n, d) points. A value may be the log of a noisy, unbiased estimate."""
        chart = Composition(self.maps)
        points = self._evaluate(chart.inverse(position)[0], gradient and self.uses_gradient)
        return chart.forward(points)._replace(position=position)

    def at_draws(self, rows: Array) -> Points:
        points = self.target.at_draws(rows, gradient=self.uses_gradient)
        return Composition(self.maps).forward(self._unbounded.forward(points))

    def from_problem(self, points: Array) -> Array:
        own = Points.at(points[:, self.columns])
        return Composition(self.maps).forward(self._unbounded.forward(own)).position

    def to_problem(self, position: Array) -> Array:
        """Return whole points. What was integrated out has its values in one of the draws."""
        points = np.tile(self.problem.draws[0, -1], (len(position), 1))
        points[:, self.columns] = Composition([self._unbounded, *self.maps]).inverse(position)[0]
        return points

    def log_jacobian(self, position: Array) -> Array:
        """Return what its coordinates add to the problem's log density."""
        return Composition([self._unbounded, *self.maps]).inverse(position)[1]

    def complete(
        self, position: Array, rng: np.random.Generator, *, with_latents: bool = True
    ) -> Array:
        """Return whole points, with all that was integrated or folded away drawn back."""
        points = self.draw_latents(position, rng) if with_latents else self.to_problem(position)
        mirrors = self.problem.mirrors
        return mirrors.unfold(points, rng) if mirrors and mirrors.is_folded else points

    def draw_latents(self, position: Array, rng: np.random.Generator) -> Array:
        return self.to_problem(position)

    def _evaluate(self, position: Array, gradient: bool) -> Points:
        return self._unbounded.evaluate(self.target, position, gradient=gradient)

    @cached_property
    def _unbounded(self) -> Unbounded:
        bounds = self.problem.bounds[self.columns]
        return Unbounded(np.where(self.discrete[:, None], (-np.inf, np.inf), bounds))


@dataclass(frozen=True, eq=False)
class TolerantDensity(WrappedDensity):
    """A density that is zero wherever it fails: a search goes where no sampler ever asked."""

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        try:
            return self.density(points, gradient=gradient)
        except Exception:  # The user's code may raise anything.
            if len(points) == 1:
                logger.info("The density failed at %s, and counts as zero.", points, exc_info=True)
                return np.full(1, -np.inf), np.full(points.shape, np.nan) if gradient else None
        halves = [self(half, gradient=gradient) for half in np.array_split(points, 2)]
        values, gradients = zip(*halves, strict=True)
        return np.concatenate(values), np.concatenate(gradients) if gradient else None
