"""The posterior that a weighted sample stands for, and equally weighted draws of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_hybrid.analysis.study import Solved, Study
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.numerics import BATCH_ELEMENTS, evenly
from pymc_hybrid.core.problem import Array
from pymc_hybrid.sampling import kernels
from pymc_hybrid.sampling.autocorrelation import effective_sample_size
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.rejuvenation import N_KEPT, run_chains
from pymc_hybrid.sampling.sample import MIN_RUNS
from pymc_hybrid.sampling.weighted import clipped, summarise

# With so many effective points for each draw, about nine draws in ten are different.
POINTS_PER_DRAW = 1.5
# So many weighted points cost as much as solving another problem.
MAX_POINTS = 65_536
# Whole points that are drawn to find those in a region take at most 160 MB.
MAX_VALUES = 20 * BATCH_ELEMENTS
# Weights that miss more of the mass than this would put a probability visibly off.
MAX_MISSED_MASS = 0.02


class Drawn(NamedTuple):
    points: Array  # (n, d). Copies lie side by side, so that their autocorrelation shows them.
    n_effective: float


def choose(log_weight: Array, n_draws: int, strata: Array, rng: np.random.Generator) -> Array:
    """Return rows by systematic resampling, which gives each stratum its share to within one."""
    # In their own order, quasi-random points repeat with the stride of the comb.
    order = np.lexsort((rng.random(len(strata)), strata))
    comb = (rng.random() + np.arange(n_draws)) / n_draws
    rows = order[clipped(log_weight)[order].cumsum()[:-1].searchsorted(comb)]
    return rows[rng.random(len(strata))[rows].argsort()]


def n_distinct(rows: Array) -> float:
    """The effective number of draws, of which some are copies."""
    return len(rows) ** 2 / max(float((np.unique(rows, return_counts=True)[1] ** 2).sum()), 1)


@dataclass(frozen=True, eq=False)
class Posterior:
    """That of a solved problem, or the part of it that a region ``contains``."""

    solved: Solved
    contains: Callable[[Array], Array] = lambda points: np.ones(len(points), dtype=bool)
    log_share: float = 0.0  # Of the part.
    # From the problem's points to the model's, if it was posed in other coordinates.
    lift: Callable[[Array], Array] = lambda points: points

    def complete(
        self, position: Array, rng: np.random.Generator, *, with_latents: bool = True
    ) -> Array:
        """Return the model's whole points. That is owed however little of the budget is left."""
        assert self.solved.sampler is not None
        integrand = self.solved.sampler.integrand.within(Budget())
        return self.lift(integrand.complete(position, rng, with_latents=with_latents))

    def grow(self, study: Study, n_points: float) -> None:
        """Enlarge the sample, on a budget of its own, as far as its positions are kept."""
        sampler = self.solved.sampler
        assert sampler is not None
        plain = sampler.integrand.within(study.options.budget().share(at_most=study.cap))
        most = min(n_points, 4 * BATCH_ELEMENTS / max(plain.dimension, 1))
        if (more := min(most - sampler.sample.size, plain.remaining // sampler.point_cost)) > 0:
            with plain.on_workers() as sampler.integrand:
                sampler.extend(int(more))
        sampler.integrand = plain

    @np.errstate(all="ignore")
    def draw(self, study: Study, n_draws: int, rng: np.random.Generator) -> Drawn:
        if (sampler := self.solved.sampler) is None:
            return Drawn(np.empty((n_draws, 0)), n_draws)
        study.bar.describe("drawing from the posterior")
        integrand, n_tried = sampler.integrand, n_draws
        if self.log_share < 0:  # Three standard deviations more than it takes on average.
            needed = (n_draws + 3 * np.sqrt(n_draws)) / np.exp(self.log_share)
            most = min(study.cap, MAX_VALUES / len(integrand.problem.names))
            n_tried = int(max(min(needed, most), n_draws))
        if integrand.dimension and sampler.point_cost == 1:
            wanted = POINTS_PER_DRAW * n_tried * (1 + sampler.sample.relative_variance)
            self.grow(study, min(wanted, integrand.usual_effort))
        position, n_effective = self._positions(study, sampler, n_tried, rng)
        points = self.complete(position, rng)
        inside = np.flatnonzero(self.contains(points) & np.isfinite(points).all(axis=1))
        rows = inside[np.arange(n_draws) * len(inside) // n_draws] if len(inside) else inside
        return Drawn(points[rows], min(n_effective * len(inside) / n_tried, n_distinct(rows)))

    def _positions(
        self, study: Study, sampler: ImportanceSampler, n_draws: int, rng: np.random.Generator
    ) -> Drawn:
        """Resample, and move the points by MCMC if the weights fall short and it can be done."""
        head, integrand = sampler.sample.head, sampler.integrand
        rows = choose(head.log_weight.ravel(), n_draws, head.leaves.ravel(), rng)
        log_mean, mcse, _ = summarise(sampler.sample.log_weight)
        missed = self.solved.estimate.log_evidence - log_mean
        is_whole = missed < MAX_MISSED_MASS + 3 * np.hypot(mcse, self.solved.estimate.mcse)
        n_effective = is_whole * (n_distinct(rows) if integrand.dimension else n_draws)
        # Noisy values, or a map for each mode, do not suit the kernels.
        can_move = not integrand.is_reduced and len(sampler.proposal.maps) == 1
        if n_effective >= n_draws / 2 or not can_move or study.is_late:
            return Drawn(head.points[rows], n_effective)
        n_chains, angle = max(-(-n_draws // N_KEPT), MIN_RUNS), kernels.FIRST_ANGLE
        with integrand.within(Budget()).on_workers() as free:
            starts = head.points[rows[np.arange(n_chains) * n_draws // n_chains]]
            last = free.evaluate(starts, gradient=True)
            for _ in range(2):  # The first round tunes the step, and parts the copies.
                sample, last, _, angle = run_chains(
                    rng, last, free, sampler.proposal.maps[0], angle, explore=True
                )
        position = sample.points.position[evenly(len(sample), n_draws)]
        sizes = map(effective_sample_size, position.T[evenly(integrand.dimension, 50)])
        return Drawn(position, min(n_draws, float(np.median(list(sizes)))))
