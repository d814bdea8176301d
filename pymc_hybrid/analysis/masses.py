"""The mass of a region under a prior or a posterior."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_hybrid.analysis import splitting
from pymc_hybrid.analysis.regions import CutDensity, Distance, Region
from pymc_hybrid.analysis.study import Solved, Study, unfolded
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Target

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Variant

# The prior's mass, the posterior's and the evidence each add an error.
SHARE_OF_TARGET = 0.3
# The coordinates of exact draws that take about half a second, and those that a batch's overhead
# is worth.
MAX_VALUES, BATCH_VALUES = 8_000_000, 40_000
# Weighted points cost an evaluation each, and this many as much as integrating over the region.
MAX_WEIGHTED_POINTS = 70_000
# Once 1e-13 of the posterior is left, a jump to the region's edge is faster than further levels.
MAX_POSTERIOR_LEVELS = 22


@dataclass(frozen=True, eq=False)
class Mass:
    log_mass: float
    mcse: float
    points: Array  # Some in the region, in the coordinates of the model that was asked.
    findings: tuple[Finding, ...] = ()
    n_evaluations: int = 0


def by_exact_draws(study: Study, draw: Callable[[], Array], region: Region) -> Mass | None:
    """Count batches of independent draws, if enough of them are in the region."""
    wanted = SHARE_OF_TARGET * study.options.settings.target_mcse
    hits, n_hits, n_drawn, spent = [], 0, 0, 0.0
    while len(points := draw()):
        spent += max(points.size, BATCH_VALUES) / MAX_VALUES
        inside = points[region.contains(points)]
        hits += [inside] if n_hits < splitting.N_PARTICLES else []
        n_hits, n_drawn = n_hits + len(inside), n_drawn + len(points)
        # One is added to the misses, since a region that none has left may yet have an outside.
        mcse = math.sqrt((n_drawn - n_hits + 1) / (n_hits * n_drawn)) if n_hits else math.inf
        if _is_hopeless(mcse, spent, wanted):
            break
        if mcse <= wanted or spent >= 1:
            return Mass(math.log(n_hits / n_drawn), mcse, np.vstack(hits))
    return None


def _is_hopeless(mcse: float, share_spent: float, wanted: float) -> bool:
    # Integrating over a region with walls seldom does better than 0.005.
    return not mcse * math.sqrt(share_spent) <= max(2 * wanted, 0.005)


def by_weights(study: Study, solved: Solved, region: Region) -> Mass | None:
    """Sum the weights of the proposal's points in the region, if they are enough."""
    problem, weighted = solved.problem, solved.estimate.weighted
    if weighted is None:
        return None
    settings, rng = study.options.settings, study.options.stream("region's weights")
    wanted = SHARE_OF_TARGET * settings.target_mcse
    most = min(settings.max_evaluations or MAX_WEIGHTED_POINTS, MAX_WEIGHTED_POINTS)
    position, log_weight = weighted.position, weighted.log_weight
    # Over each replicate's points: the weights in the region and outside it, and their squares.
    sums, hits, n_points = np.zeros((2, 2, len(log_weight))), [], 0
    with study.workers(problem.density) as density:
        target = Target(problem, density, study.bar.advance)
        while True:
            points = unfolded(problem, position.reshape(log_weight.size, -1), rng)
            weight = np.exp(log_weight - solved.estimate.log_evidence)
            is_in = region.contains(points).reshape(weight.shape) & (weight > 0)
            sums += [[(weight**k * side).sum(axis=1) for side in (is_in, ~is_in)] for k in (1, 2)]
            hits.append(points[is_in.ravel()][: splitting.N_PARTICLES])
            n_points += weight.size
            share, mcse = _weighted_share(sums, n_points)
            if _is_hopeless(mcse, n_points / most, wanted):
                return None
            if mcse <= wanted or 2 * n_points > most:
                return Mass(math.log(share), mcse, np.vstack(hits), (), target.n_evaluations)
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


def by_integrating(
    study: Study, variant: Variant, whole: Solved, region: Region, columns: Array,
    hints: Callable[[], Array], label: str, max_levels: int = splitting.MAX_LEVELS,
) -> Mass | None:  # fmt: skip
    """Bring points into the region, and integrate over it. None if it cannot be found.

    ``hints`` gives values of the ``columns`` that are in the region, in case no way leads there.
    """
    rng = study.options.stream(f"region in {label}")
    kept = tuple(each for each in whole.problem.corrections if each.finding.code != "mirror-modes")
    problem = replace(
        whole.problem,
        density=variant.density,
        corrections=kept,
        structure=tuple,
        guide=None,
        mirrors=None,
    )
    with study.workers(problem.density) as density, np.errstate(all="ignore"):
        target = Target(problem, density, study.bar.advance)
        starts = _populate(target, whole.points(rng), region, columns, hints, max_levels, rng)
    if starts is None:
        return None
    smooth = columns[~problem.discrete[columns]]
    lower, upper = splitting.find_bounds(region, starts, smooth).T
    bounds = np.clip(problem.bounds, lower[:, None], upper[:, None])
    cut = replace(
        problem,
        density=CutDensity(problem.density, region),
        draws=starts.reshape(4, -1, starts.shape[1]),
        bounds=bounds,
        divergent_share=0.0,
        draws_are_starts=True,
    )
    part = study.solve(cut, f"the region in {label}")
    findings = tuple(each for each in part.estimate.findings if each.is_warning)
    if whole.is_folded:
        findings += (
            Finding.warning(
                "region-across-mirror-modes",
                "The region holds little of a posterior that has mirror modes, and some of them "
                "may have been missed. Make the labels identifiable, with an ordered transform or "
                "a positive prior, and sample again.",
            ),
        )
    folding = sum(each.log_value for each in whole.problem.corrections if each not in kept)
    return Mass(
        min(part.estimate.log_evidence - whole.estimate.log_evidence - folding, 0.0),
        math.hypot(part.estimate.mcse, whole.estimate.mcse),
        starts,
        findings,
        target.n_evaluations + part.run.n_evaluations,
    )


def _populate(
    target: Target, points: Array, region: Region, columns: Array, hints: Callable[[], Array],
    max_levels: int, rng: np.random.Generator,
) -> Array | None:  # fmt: skip
    def log_density(position: Array) -> Array:
        return target.evaluate(position).log_density

    splitter = splitting.Splitter(log_density, Distance(region, points, rng), columns, rng)
    points, has_arrived = splitter.descend(points, max_levels)
    if has_arrived:
        return points
    inside = points.copy()
    if len(hinted := hints()):
        inside[:, columns] = hinted[rng.integers(len(hinted), size=len(points))]
    else:
        inside = splitting.hits_by_zooming(region, points, columns)
    if not len(inside := inside[region.contains(inside)] if len(inside) else inside):
        return None
    entered = splitting.enter(region, points, np.resize(inside, points.shape))
    entered = entered[np.isfinite(log_density(entered))]
    return splitter.settle(entered) if len(entered) else None
