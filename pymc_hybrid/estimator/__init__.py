"""The default method: reduce, explore, fit, integrate, judge."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pymc_hybrid.checks.propriety import check_propriety
from pymc_hybrid.core.effort import MOST, SEARCH, USUAL, Limit
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.estimator.judgement import judge, locate
from pymc_hybrid.estimator.leaves import fit
from pymc_hybrid.latent.reduction import ReducedIntegrand, integrate_out, least_points, structures
from pymc_hybrid.modes.exploration import explore
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand, Unsuitable

logger = logging.getLogger(__name__)

# Checking and tuning an inner integral take about a quarter of this many evaluations.
MIN_EVALUATIONS_TO_REDUCE = 4000
# An inner integral takes at least so many passes over the terms, each of which is one evaluation.
LEAST_PASSES = 5
# However short the fit, a reduction is worth a minute of nominal work.
TOLERABLE_SECONDS = 60
# Enough points that a call's overhead hardly slows them.
N_TIMED_DRAWS = 64


class Solution(NamedTuple):
    estimate: Estimate
    sampler: ImportanceSampler  # It holds the weighted sample, and can add to it.


def hybrid(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    return solve(target, settings, rng).estimate


# Far-out points overflow by design, and every result is checked for being finite.
@np.errstate(all="ignore")
def solve(target: Target, settings: Settings, rng: np.random.Generator) -> Solution:
    """Integrate the cheapest reduction that suits the problem, or else the whole of it."""
    # Where a reduction is costly the whole is usually hopeless, so a short fit rules none out.
    effort, cap = target.problem.effort, settings.cap
    if settings.follows_sampler:
        most = effort.points(MOST, effort.point_seconds(0, LEAST_PASSES), LEAST_PASSES)
        cap = max(cap, LEAST_PASSES * most)
    target = target.within(target.budget.share(at_most=cap - target.budget.spent))
    if target.budget.has_deadline:  # Every plan needs the density's speed.
        target.evaluate(target.problem.draws[0, :N_TIMED_DRAWS])
    doubts = target.problem.mirrors.warnings if target.problem.mirrors else ()
    whole = None
    try:
        for reduced in _reductions(target, settings, rng):
            if not whole and _outlasts_sampler(reduced, settings):
                whole = _integrate(Integrand.of(target), doubts, settings, rng)
            is_affordable = reduced.remaining >= least_points(reduced.dimension)
            if whole and not (whole.estimate.warnings and is_affordable):
                return whole
            with _unless_unsuitable(), reduced.on_workers() as reduced:
                return _integrate(reduced, doubts, settings, rng)
    except Unsuitable as reason:  # Only a search of the whole can settle its doubts.
        doubts += reason.doubts
        whole = None
    return whole or _integrate(Integrand.of(target), doubts, settings, rng)


def _integrate(
    integrand: Integrand, doubts: tuple[Finding, ...], settings: Settings, rng: np.random.Generator
) -> Solution:
    exploration = explore(_within(SEARCH, integrand, settings), doubts, settings, rng.spawn(1)[0])
    integrand = _within(MOST, integrand, settings)
    centres = locate(integrand, exploration, rng)
    sampler, leaves = fit(integrand, exploration, settings, rng)
    improper = tuple(check_propriety(integrand, sampler, rng))
    integral = sampler.run(settings)
    estimate = judge(integral, sampler, leaves, exploration, centres, improper, settings)
    return Solution(estimate, sampler)


def _within(limit: Limit, integrand: Integrand, settings: Settings) -> Integrand:
    if not settings.follows_sampler or settings.mode_search == "thorough":
        return integrand
    n_points = integrand.problem.effort.points(limit, integrand.point_seconds, integrand.cost)
    n_points = max(n_points, _least_size(integrand))
    return integrand.within(integrand.budget.share(at_most=n_points * integrand.cost))


def _least_size(integrand: Integrand) -> int:
    """A reduction gets twice the points of an estimate, so that its proposal can adapt."""
    return 2 * least_points(integrand.dimension) * integrand.is_reduced


def _outlasts_sampler(reduced: ReducedIntegrand, settings: Settings) -> bool:
    """Whether even its fewest points take so long that the whole should be tried first."""
    effort = reduced.problem.effort
    longest = max(effort.sampler_steps * effort.evaluation_seconds, TOLERABLE_SECONDS)
    return settings.follows_sampler and _least_size(reduced) * reduced.point_seconds > longest


def _reductions(
    target: Target, settings: Settings, rng: np.random.Generator
) -> Iterator[ReducedIntegrand]:
    """Tune each in turn. One that is cheap is tried at once, and the rest by their work."""
    # Wrong guesses may take half of the evaluations, and no more.
    enough, costly = max(MIN_EVALUATIONS_TO_REDUCE, target.budget.remaining / 2), []
    if not settings.reduce or target.budget.remaining < enough:
        return
    for structure in structures(target.problem):
        with _unless_unsuitable():
            costly.append(integrate_out(target, structure, rng))
        if costly and costly[-1].work < USUAL.seconds:
            yield costly.pop()
        if target.budget.remaining < enough:
            break
    for rank, reduced in enumerate(sorted(costly, key=lambda each: each.work)):
        if not rank or target.budget.remaining >= enough:
            yield reduced


@contextmanager
def _unless_unsuitable() -> Iterator[None]:
    try:
        yield
    except Unsuitable as reason:
        logger.info("Latent variables were not integrated out, since %s.", reason)
        if reason.doubts:
            raise
