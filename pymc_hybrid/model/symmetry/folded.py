"""A symmetric density restricted, smoothly, to one fundamental domain of its group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem, WrappedDensity
from pymc_hybrid.model.support import wrap_angles
from pymc_hybrid.model.symmetry.invariance import Reflection


class Symmetry(Protocol):
    """A finite group, and a share φ that sums to one over the images of every point."""

    @property
    def log_order(self) -> float: ...

    @property
    def description(self) -> str: ...

    def log_share(self, points: Array, gradients: Array | None) -> Array:
        """Return log φ at (n, d) points, and add its gradient to ``gradients``."""

    def relabel(self, points: Array, rng: np.random.Generator) -> Array:
        """Send each point to one of its images, with the chance φ of that image."""

    def unfold(self, points: Array, rng: np.random.Generator) -> Array:
        """Send each point to one of its images, uniformly."""


@dataclass(frozen=True, eq=False)
class FoldedDensity(WrappedDensity):
    """``density`` times the shares. Each group leaves the shares of those before it unchanged."""

    symmetries: tuple[Symmetry, ...]

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        values, gradients = self.density(points, gradient=gradient)
        return values + sum(
            each.log_share(points, gradients) for each in self.symmetries
        ), gradients


def symmetries_of(problem: Problem) -> tuple[Symmetry, ...]:
    return problem.density.symmetries if isinstance(problem.density, FoldedDensity) else ()


def fold(problem: Problem, symmetry: Symmetry, rng: np.random.Generator) -> Problem:
    """The problem on one labelling, whose integral is that of the whole over the group's order."""
    draws = symmetry.relabel(problem.draws.reshape(-1, problem.draws.shape[-1]), rng)
    is_angle = np.array(problem.transforms) == "circular"
    bounds = problem.bounds.copy()
    draws[:, is_angle], bounds[is_angle] = wrap_angles(draws[:, is_angle])
    density = problem.density
    if not isinstance(density, FoldedDensity):
        density = FoldedDensity(density, ())
    return replace(
        problem,
        density=replace(density, symmetries=(*density.symmetries, symmetry)),
        draws=draws.reshape(problem.draws.shape),
        bounds=bounds,
    )


@dataclass(frozen=True, eq=False)
class ModelMirrors:
    """A ``core.modes.Mirrors`` for a problem that has been folded as far as it will be."""

    problem: Problem
    reflections: Sequence[Reflection]
    warnings: tuple[Finding, ...]

    @property
    def is_folded(self) -> bool:
        return bool(symmetries_of(self.problem))

    def images(self, point: Array) -> Array:
        images = [each.mirror(point[None])[0] for each in self.reflections]
        return self._wrapped(np.reshape(images, (-1, len(point))))

    def log_share(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        gradients = np.zeros(points.shape) if gradient else None
        shares = (each.log_share(points, gradients) for each in symmetries_of(self.problem))
        return sum(shares, np.zeros(len(points))), gradients

    def relabel(self, points: Array, rng: np.random.Generator) -> Array:
        for symmetry in symmetries_of(self.problem):
            points = symmetry.relabel(points, rng)
        return self._wrapped(points)

    def unfold(self, points: Array, rng: np.random.Generator) -> Array:
        for symmetry in reversed(symmetries_of(self.problem)):
            points = symmetry.unfold(points, rng)
        return self._wrapped(points)

    def _wrapped(self, points: Array) -> Array:
        is_angle = np.array(self.problem.transforms) == "circular"
        lower, points = self.problem.bounds[is_angle, 0], points.copy()
        points[:, is_angle] = lower + (points[:, is_angle] - lower) % (2 * np.pi)
        return points
