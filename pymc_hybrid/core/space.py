"""The posterior as `hybrid` sees it: unbounded, on a budget, with a gradient if that is sound."""

import numpy as np

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.transport.non_centring import NonCentring

# Gradients may be missing at this share of the draws; more would hide a region from the fit.
MAX_MISSING_GRADIENTS = 0.01


class Space:
    """Continuous coordinates have their bounds mapped away; discrete ones keep theirs."""

    def __init__(self, target: Target, max_evaluations: int) -> None:
        problem = target.problem
        self.discrete = problem.discrete
        whole_line = np.array([-np.inf, np.inf])
        self.unbounded = Unbounded(np.where(self.discrete[:, None], whole_line, problem.bounds))
        self.lower, self.upper = np.where(self.discrete[:, None], problem.bounds, whole_line).T
        # A discrete coordinate makes the density jump, and no gradient shows that.
        self.uses_gradient = problem.density.has_gradient and not self.discrete.any()
        self.non_centrings: list[NonCentring] = []  # Of the necks that draws have stopped short of.
        self._target, self._max_evaluations = target, max_evaluations

    @property
    def spent(self) -> int:
        return self._target.n_evaluations

    @property
    def remaining(self) -> int:
        return self._max_evaluations - self.spent

    def evaluate(self, position: Array, *, gradient: bool = False) -> Points:
        gradient = gradient and self.uses_gradient
        return self.unbounded.evaluate(self._target, position, gradient=gradient)

    def at_draws(self, rows: Array) -> Points:
        return self.unbounded.forward(self._target.at_draws(rows, gradient=self.uses_gradient))

    def keep_sound_gradients(self, points: Points) -> Points:
        """Drop the few points whose gradient is not finite, or the gradients if there are many."""
        if points.gradient is not None and self.uses_gradient:
            sound = np.isfinite(points.gradient).all(axis=1)
            if 1 - sound.mean() <= MAX_MISSING_GRADIENTS:
                return points if sound.all() else points.take(sound)
        return points._replace(gradient=None)
