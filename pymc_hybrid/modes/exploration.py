"""Cluster the draws, and search for further modes as far as the settings and the model allow."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_hybrid.checks.mixing import find_unmixed
from pymc_hybrid.core.budget import OutOfEvaluations
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.modes import report, search
from pymc_hybrid.modes.background import Components, fit_background
from pymc_hybrid.modes.catalogue import Catalogue
from pymc_hybrid.modes.mode import Mode
from pymc_hybrid.modes.space import SearchSpace, Torus, find_angles
from pymc_hybrid.modes.visited import meets_cut, visited_modes
from pymc_hybrid.sampling.adaptation import least_round
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.transport.affine import MAX_DENSE_DIMENSION

# Climbs keep d × d matrices, and a model with more parameters than this is mostly latent.
MAX_DIMENSION = {"auto": 120, "thorough": 400}
# Climbs cannot move discrete coordinates, and scans move only one at a time.
MAX_DISCRETE = 3
# The most of the evaluations that go on the search, and on a first look, which spends about 2.5 for
# each start that it scatters.
BUDGET_SHARE, FIRST_LOOK_SHARE = {"off": 0.5, "auto": 0.5, "thorough": 0.7}, 0.05
# With fewer points than this, a look would see nothing and cost much.
MIN_POINTS = 1000
# With fewer, rounds shrink, so that the search can still make a few.
POINTS_FOR_FULL_ROUNDS = 100_000


class Exploration(NamedTuple):
    torus: Torus
    modes: list[Mode]  # The heaviest first. None are listed if the draws were not clustered.
    homes: Array  # The (chain, draw) mode of each draw.
    is_complete: bool  # Whether other modes were looked for, or cannot exist.
    findings: tuple[Finding, ...]
    background: Components | None = None  # They span the peaks that are too light to be listed.


def explore(
    integrand: Integrand, doubts: tuple[Finding, ...], settings: Settings, rng: np.random.Generator
) -> Exploration:
    """``doubts`` are warnings of other modes, which hold unless a search runs."""
    problem, d = integrand.problem, integrand.dimension
    found = Exploration(Torus(np.arange(0)), [], np.zeros(problem.draws.shape[:2], int), True, ())
    if not d or (problem.guide and problem.guide.is_unimodal):
        return found
    if obstacle := _obstacle(integrand, settings):
        found = found._replace(
            is_complete=False, findings=(report.note_unsearched(obstacle), *doubts)
        )
        # Without a search, clusters are worth their cost where the chains disagree or are cheap.
        is_small = d <= MAX_DIMENSION["thorough"] or problem.periodic
        is_split = d <= MAX_DENSE_DIMENSION and find_unmixed(problem.draws) is not None
        if _has_few_points(integrand) or integrand.discrete.all() or not (is_small or is_split):
            return found
    share = BUDGET_SHARE[settings.mode_search]
    own = integrand.within(integrand.budget.share(share, is_optional=True))
    catalogue, rounds, has_ended, findings = None, None, bool(obstacle), list(found.findings)
    with own.on_workers(for_search=True) as own, suppress(OutOfEvaluations):
        # Each candidate takes nine evaluations, and all of them a tenth of the search at most.
        space = SearchSpace(own, Torus(find_angles(own, 0 if obstacle else own.remaining // 90)))
        visited = visited_modes(space)
        # Draws at which the density is zero are for the fit to refuse.
        if not all(np.isfinite(mode.probes.log_density).all() for mode in visited):
            return found._replace(
                is_complete=False,
                findings=(report.note_unsearched("the density fails at some draws"), *doubts),
            )
        visited.sort(key=lambda mode: -mode.log_mass)
        catalogue = Catalogue(space, visited, rng, np.zeros(d, bool))
        if cut := [mode for mode in visited if meets_cut(space, mode)]:
            findings.append(report.note_of_angles(space))
        catalogue.settle(cut)
        if not obstacle:
            rounds = search.Search.of(catalogue)
            has_ended = rounds.run(*_round_sizes(integrand, settings))
            findings += report.note_limits(integrand, rounds.n_starts, rounds.is_scanned)
    if not has_ended:
        findings.append(report.warn_unfinished(len(catalogue.modes) if catalogue else 1, settings))
    if not catalogue:
        return found._replace(findings=tuple(findings))
    homes, background = catalogue.homes(), None
    if rounds and catalogue.has_many_peaks.any():
        # The search's own share of the evaluations may be spent.
        with integrand.on_workers(for_search=True) as own:
            n_points = min(MIN_POINTS, own.remaining // 16)
            background = fit_background(rounds, SearchSpace(own, space.torus), n_points)
    if obstacle and not problem.draws_are_starts:
        findings += report.warn_of_lone_mode(homes)
    return Exploration(
        space.torus, catalogue.modes, homes, not obstacle, tuple(findings), background
    )


def _obstacle(integrand: Integrand, settings: Settings) -> str:
    if settings.mode_search == "off":
        return "mode_search is 'off'"
    if integrand.dimension > (most := MAX_DIMENSION[settings.mode_search]):
        return f"mode_search='{settings.mode_search}' covers at most {most} parameters"
    if integrand.discrete.sum() > min(MAX_DISCRETE, integrand.dimension - 1):
        return "too many of the parameters are discrete"
    return "the evaluations allowed are too few" if _has_few_points(integrand) else ""


def _has_few_points(integrand: Integrand) -> bool:
    # A reduced integrand needs three rounds for its estimate, and a look takes about one.
    needed = 4 * least_round(integrand.dimension) if integrand.is_reduced else MIN_POINTS
    return integrand.remaining < min(needed, MIN_POINTS)


def _round_sizes(integrand: Integrand, settings: Settings) -> tuple[search.RoundSize, ...]:
    factor = min(integrand.remaining / POINTS_FOR_FULL_ROUNDS, 1)
    if settings.mode_search == "thorough":
        return (search.RoundSize(factor * search.THOROUGH),) * 2
    first = min(search.FIRST_LOOK, FIRST_LOOK_SHARE * integrand.remaining / 2.5)
    if integrand.is_reduced:  # Its own estimate takes only a few hundred points a dimension.
        first = min(first, 16 * (integrand.dimension + 1))
    further = max(factor * search.FURTHER, first)
    return search.RoundSize(first, is_first_look=True), search.RoundSize(further)
