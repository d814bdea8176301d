"""The mass of a region under a prior or a posterior."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_hybrid.analysis import splitting, walls
from pymc_hybrid.analysis.regions import Distance, Region
from pymc_hybrid.analysis.study import Solved, Study, unfolded
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.stopping import DEFAULT_MAX_EVALUATIONS

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Variant

# The prior's mass, the posterior's and the evidence each add an error.
SHARE_OF_TARGET = 0.3
# What the default method reaches on a density with walls, with its usual effort.
USUAL_CUT_MCSE = 0.005
# Weighted points cost an evaluation each, and this many as much as integrating over the region.
MAX_WEIGHTED_POINTS = 70_000
# Once 1e-13 of the posterior is left, a jump to the region's edge is faster than further levels.
MAX_POSTERIOR_LEVELS = 22
# A coordinate that takes fewer values is held to a point, or to a few steps of rounding.
MIN_DISTINCT = 30
N_CHAINS = 4  # Into which the starting points are dealt.


@dataclass(frozen=True, eq=False)
class Mass:
    log_mass: float
    mcse: float
    findings: tuple[Finding, ...] = ()
    n_evaluations: int = 0


def is_precise(study: Study, mcse: float) -> bool:
    """Whether integrating over the region is unlikely to do better than this error."""
    return mcse <= max(2 * SHARE_OF_TARGET * study.options.settings.target_mcse, USUAL_CUT_MCSE)


def by_weights(study: Study, solved: Solved, region: Region) -> Mass | None:
    """Sum the weights of the proposal's points in the region, if they are enough."""
    problem, weighted = solved.problem, study.with_proposal(solved, "a proposal")
    if weighted is None:
        return None
    settings, rng = study.options.settings, study.options.stream("region's weights")
    wanted = SHARE_OF_TARGET * settings.target_mcse
    most = min(settings.max_evaluations or MAX_WEIGHTED_POINTS, MAX_WEIGHTED_POINTS)
    position, log_weight = weighted.position, weighted.log_weight
    # Over each replicate's points: the weights in the region and outside it, and their squares.
    sums, n_points = np.zeros((2, 2, len(log_weight))), 0
    with study.workers(problem.density) as density:
        target = Target(problem, density, study.bar.advance)
        while True:
            points = unfolded(problem, position.reshape(log_weight.size, -1), rng)
            weight = np.exp(log_weight - solved.estimate.log_evidence)
            is_in = region.contains(points).reshape(weight.shape)
            sums += [[(weight**k * side).sum(axis=1) for side in (is_in, ~is_in)] for k in (1, 2)]
            n_points += weight.size
            share, mcse = _weighted_share(sums, n_points)
            if not is_precise(study, mcse * math.sqrt(n_points / most)):
                return None
            if mcse <= wanted or 2 * n_points > most:
                return Mass(math.log(share), mcse, (), target.n_evaluations)
            position, log_proposal = weighted.proposal.draw(n_points, rng)
            found = target.evaluate(position.reshape(log_proposal.size, -1)).log_density
            log_weight = np.nan_to_num(
                found.reshape(log_proposal.shape) - log_proposal, nan=-np.inf
            )


def _weighted_share(sums: Array, n_points: int) -> tuple[float, float]:
    """Return the share of the weight that is in the region, and its relative error."""
    (inside, outside), squares = sums[0], sums[1].sum(axis=1)
    if not inside.any():
        return 0.0, math.inf
    share = inside.sum() / (inside + outside).sum()
    residuals = (1 - share) * inside - share * outside
    independent = math.sqrt((1 - share) ** 2 * squares[0] + share**2 * squares[1])
    # Replicates of quasi-random points can all have the same count by chance.
    error = max(residuals.std(ddof=1) * math.sqrt(len(inside)), independent / 8)
    return float(share), math.hypot(error / inside.sum(), 1 / (share * n_points))


@dataclass(frozen=True, eq=False)
class Search:
    """A region of a model's space. It depends on the ``columns`` alone."""

    study: Study
    variant: Variant
    region: Region
    columns: Array
    # Gives values of the columns that are in the region, in case no way leads there.
    hints: Callable[[], Array | None]
    label: str
    max_levels: int = splitting.MAX_LEVELS

    def mass(self, whole: Solved) -> Mass | None:
        """The region's share of a solved problem. None if no point of it can be found."""
        if found := by_weights(self.study, whole, self.region):
            return found
        starts = self.populate(whole.cloud(self._rng).points)
        if starts is None or min(len(np.unique(each)) for each in starts.T) < MIN_DISTINCT:
            return None
        return self._integrate(whole, starts)

    @np.errstate(all="ignore")
    def populate(self, points: Array) -> Array | None:
        """Turn points of the whole density into points of its part in the region."""
        problem, columns = self.study.fit.problem, self.variant.columns
        # Only the bounds of this problem are used.
        problem = replace(problem, draws=points[None], bounds=problem.bounds[columns])
        self.study.bar.describe(f"looking for the region in {self.label}")
        with self.study.workers(self.variant.density) as density:
            target = Target(problem, density, self.study.bar.advance)
            splitter = splitting.Splitter(
                lambda position: target.evaluate(position).log_density,
                Distance(self.region, points, self._rng),
                self.columns,
                self._rng,
            )
            points, has_arrived = splitter.descend(points, self.max_levels)
            if has_arrived:
                return points
            if not len(inside := self._any_inside(points)):
                return None
            entered = splitting.enter(self.region, points, np.resize(inside, points.shape))
            entered = entered[np.isfinite(splitter.log_density(entered))]
            return splitter.settle(entered) if len(entered) else None

    @cached_property
    def _rng(self) -> np.random.Generator:
        return self.study.options.stream(f"region in {self.label}")

    def _any_inside(self, points: Array) -> Array:
        hinted = self.hints()
        if hinted is None or not len(hinted):
            return splitting.hits_by_zooming(self.region, points, self.columns)
        inside = points.copy()
        inside[:, self.columns] = hinted[self._rng.integers(len(hinted), size=len(points))]
        return inside

    def _integrate(self, whole: Solved, starts: Array) -> Mass:
        problem = whole.problem
        # What is known of the whole density's structure and symmetries fails once it is cut.
        plain = Problem(
            density=self.variant.density,
            draws=starts.reshape(N_CHAINS, -1, starts.shape[1]),
            bounds=problem.bounds,
            discrete=problem.discrete,
            names=problem.names,
            transforms=problem.transforms,
            draws_are_starts=True,
        )
        cut = walls.cut(plain, self.region, Distance(self.region, starts, self._rng), self.columns)
        # Walls waste most points, so the whole budget is offered, as if the user had named it.
        budget = self.study.options.settings.max_evaluations or DEFAULT_MAX_EVALUATIONS
        part = self.study.solve(cut, f"the region in {self.label}", max_evaluations=budget)
        findings = tuple(each for each in part.estimate.findings if each.is_warning)
        folded = [c.log_value for c in problem.corrections if c.finding.code == "mirror-modes"]
        if folded:
            message = (
                "The region holds little of a posterior that has mirror modes, and some of them "
                "may have been missed. Make the labels identifiable, with an ordered transform or "
                "a positive prior, and sample again."
            )
            findings += (Finding.warning("region-across-mirror-modes", message),)
        log_mass = part.estimate.log_evidence - whole.estimate.log_evidence - sum(folded)
        mcse = math.hypot(part.estimate.mcse, whole.estimate.mcse)
        return Mass(min(log_mass, 0.0), mcse, findings, part.run.n_evaluations)
