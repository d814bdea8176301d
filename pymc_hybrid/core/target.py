"""−Ψ on batches of points: counting, and the values at the draws, computed once."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.chunks import MAX_CHUNK, Evaluator
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Density, Problem

# Lends the call's workers to a density.
Spread = Callable[[Density], AbstractContextManager[Evaluator]]


class Points(NamedTuple):
    """Points with the log density, and maybe its gradient, at each."""

    position: Array  # (n, d)
    log_density: Array  # (n,), finite or −inf
    gradient: Array | None  # (n, d); may hold NaN

    def take(self, rows: Array | slice) -> "Points":
        gradient = None if self.gradient is None else self.gradient[rows]
        return Points(self.position[rows], self.log_density[rows], gradient)

    def join(self, other: "Points") -> "Points":
        gradient = None
        if self.gradient is not None and other.gradient is not None:
            gradient = np.vstack([self.gradient, other.gradient])
        log_density = np.concatenate([self.log_density, other.log_density])
        return Points(np.vstack([self.position, other.position]), log_density, gradient)

    @classmethod
    def at(cls, position: Array) -> "Points":
        """Points of a flat density, for carrying positions through a change of coordinates."""
        return cls(position, np.zeros(len(position)), None)


class Target:
    """A problem's density as the estimators call it.

    The budget holds what the running method would have cost alone: a draw is charged to each
    method that uses it, though it is evaluated once.
    """

    def __init__(
        self,
        problem: Problem,
        density: Density | None = None,
        on_progress: Callable[[int], None] = lambda n_points: None,
        spread: Spread = lambda density: closing(Evaluator(density)),
    ) -> None:
        self.problem, self.on_progress, self.spread = problem, on_progress, spread
        self.budget = Budget()
        self.on_estimate: Callable[[float, float], None] = lambda log_value, mcse: None
        density = density or problem.density
        self._density = density if isinstance(density, Evaluator) else Evaluator(density)
        self._draws = problem.draws.reshape(-1, problem.draws.shape[-1])
        self._known = np.full(len(self._draws), np.nan)

    def within(self, budget: Budget, evaluator: Evaluator | None = None) -> "Target":
        """The same target, charged to another budget, and maybe evaluated elsewhere."""
        target = copy.copy(self)
        target.budget, target._density = budget, evaluator or self._density
        return target

    def evaluate(self, position: Array, *, gradient: bool = False) -> Points:
        """Evaluate at (n, d) points. NaN, and any point outside the bounds, gives −inf.

        The gradient is None unless it was asked for and the density has one.
        """
        gradient = gradient and self._density.has_gradient
        lower, upper = self.problem.bounds.T
        inside = (np.isfinite(position) & (position >= lower) & (position <= upper)).all(axis=1)
        rows = np.flatnonzero(inside)
        values = np.full(len(position), -np.inf)
        gradients = np.full(position.shape, np.nan) if gradient else None
        valid = position if inside.all() else position[inside]
        stream = self._density.stream(valid, gradient=gradient)
        with self.budget.spending(len(position)), closing(stream) as results:
            for chunk, (chunk_values, chunk_gradients) in results:
                values[rows[chunk]] = chunk_values
                if gradients is not None:
                    gradients[rows[chunk]] = chunk_gradients
                self.on_progress(len(chunk_values))
        values[~np.isfinite(values)] = -np.inf
        return Points(position, values, gradients)

    def at_draws(self, rows: Array | None = None, *, gradient: bool = False) -> Points:
        """Evaluate at the draws, flattened chain after chain, or at those ``rows`` of them."""
        position = self._draws if rows is None else self._draws[rows]
        rows = np.arange(len(position)) if rows is None else rows
        if gradient and self._density.has_gradient:
            points = self.evaluate(position, gradient=True)
        else:
            values = self._known[rows]
            unknown = np.isnan(values)
            values[unknown] = self.evaluate(
                position if unknown.all() else position[unknown]
            ).log_density
            self.budget.charge(int((~unknown).sum()))
            points = Points(position, values, None)
        self._known[rows] = points.log_density
        if not np.isfinite(points.log_density).all():
            chain, draw = divmod(rows[points.log_density.argmin()], self.problem.draws.shape[1])
            raise EvidenceError(
                f"The log density is not finite at draw {draw} of chain {chain}, so the draws do "
                "not come from this density. Pass the density that was sampled."
            )
        return points

    def log_likelihood_at_draws(self) -> Array:
        """Evaluate the likelihood alone at the draws, flattened chain after chain."""
        if self.problem.log_likelihood is None:
            raise EvidenceError(
                "This method needs the likelihood apart from the prior, which only a PyMC model "
                "provides. Use compute_log_evidence, or another method."
            )
        self.budget.charge(len(self._draws))
        chunks = np.array_split(self._draws, range(MAX_CHUNK, len(self._draws), MAX_CHUNK))
        values = []
        for chunk in chunks:
            with np.errstate(all="ignore"):
                values.append(self.problem.log_likelihood(chunk))
            self.on_progress(len(chunk))
        return np.concatenate(values)
