"""The default method: reduce, explore, fit, integrate, judge."""

import logging
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.structure import Structure
from pymc_hybrid.core.target import Target
from pymc_hybrid.estimator.judgement import judge, locate
from pymc_hybrid.estimator.leaves import fit
from pymc_hybrid.latent.reduction import integrate_out, structures
from pymc_hybrid.modes.exploration import explore
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand, Unsuitable
from pymc_hybrid.sampling.weighted import N_REPLICATES

logger = logging.getLogger(__name__)

# Checking and tuning an inner integral take about a quarter of this many evaluations.
MIN_EVALUATIONS_TO_REDUCE = 4000


class Solution(NamedTuple):
    estimate: Estimate
    sampler: ImportanceSampler  # It holds the weighted sample, and can add to it.


def hybrid(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    return solve(target, settings, rng).estimate


# Far-out points overflow by design, and every result is checked for being finite.
@np.errstate(all="ignore")
def solve(target: Target, settings: Settings, rng: np.random.Generator) -> Solution:
    """Integrate the first reduction that suits the problem, or else the whole of it."""
    target = target.within(target.budget.share(at_most=settings.cap - target.budget.spent))
    if target.budget.has_deadline:  # Every plan needs the density's speed.
        target.evaluate(target.problem.draws[0, :N_REPLICATES])
    doubts = target.problem.mirrors.warnings if target.problem.mirrors else ()
    for structure in _affordable_structures(target, settings):
        try:
            with integrate_out(target, structure, rng).on_workers() as reduced:
                return _integrate(reduced, doubts, settings, rng)
        except Unsuitable as reason:
            logger.info("Latent variables were not integrated out, since %s.", reason)
            if reason.doubts:  # Only a search of the whole can settle them.
                doubts += reason.doubts
                break
    return _integrate(Integrand.of(target), doubts, settings, rng)


def _integrate(
    integrand: Integrand, doubts: tuple[Finding, ...], settings: Settings, rng: np.random.Generator
) -> Solution:
    exploration = explore(integrand, doubts, settings, rng.spawn(1)[0])
    centres = locate(integrand, exploration, rng)
    sampler, leaves = fit(integrand, exploration, settings, rng)
    integral = sampler.run(settings)
    return Solution(judge(integral, sampler, leaves, exploration, centres, settings), sampler)


def _affordable_structures(target: Target, settings: Settings) -> Iterator[Structure]:
    """Wrong guesses may take half of the evaluations, and no more."""
    enough = max(MIN_EVALUATIONS_TO_REDUCE, target.budget.remaining / 2)
    if settings.reduce and target.budget.remaining >= enough:
        yield from takewhile(
            lambda _: target.budget.remaining >= enough, structures(target.problem)
        )
