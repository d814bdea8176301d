"""The posterior as `hybrid` sees it: unbounded, on a budget, with a gradient if that is sound."""

from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points, Target

# Gradients may be missing at this share of the draws; more would hide a region from the fit.
MAX_MISSING_GRADIENTS = 0.01


@dataclass(frozen=True, eq=False)
class Space:
    """Continuous coordinates have their bounds mapped away; discrete ones keep theirs."""

    target: Target
    max_evaluations: int
    unbounded: Unbounded
    lower: Array
    upper: Array
    uses_gradient: bool

    @classmethod
    def of(cls, target: Target, max_evaluations: int) -> "Space":
        problem, whole_line = target.problem, np.array([-np.inf, np.inf])
        discrete = problem.discrete[:, None]
        unbounded = Unbounded(np.where(discrete, whole_line, problem.bounds))
        lower, upper = np.where(discrete, problem.bounds, whole_line).T
        # A discrete coordinate makes the density jump, and no gradient shows that.
        uses_gradient = problem.density.has_gradient and not discrete.any()
        return cls(target, max_evaluations, unbounded, lower, upper, uses_gradient)

    @property
    def discrete(self) -> Array:
        return self.target.problem.discrete

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @property
    def spent(self) -> int:
        return self.target.n_evaluations

    @property
    def remaining(self) -> int:
        return self.max_evaluations - self.spent

    def evaluate(self, position: Array, *, gradient: bool = False) -> Points:
        gradient = gradient and self.uses_gradient
        return self.unbounded.evaluate(self.target, position, gradient=gradient)

    def at_draws(self, rows: Array) -> Points:
        return self.unbounded.forward(self.target.at_draws(rows, gradient=self.uses_gradient))


def keep_sound_gradients(points: Points) -> Points:
    """Drop the few points whose gradient is not finite, or the gradients if there are many."""
    if points.gradient is not None:
        sound = np.isfinite(points.gradient).all(axis=1)
        if 1 - sound.mean() <= MAX_MISSING_GRADIENTS:
            return points if sound.all() else points.take(sound)
    return points._replace(gradient=None)
