"""The estimator that searches for modes, and has another integrate over each."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_hybrid.checks.overlap import judge_error
from pymc_hybrid.checks.verdict import MORE_EFFORT
from pymc_hybrid.core.estimate import Estimate, Estimator
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.modes import report
from pymc_hybrid.modes.angles import declared_angles, find_angles
from pymc_hybrid.modes.catalogue import MAJOR_SHARE, MIN_SHARE, Catalogue
from pymc_hybrid.modes.ellipsoid import Regions
from pymc_hybrid.modes.integration import integrate
from pymc_hybrid.modes.mode import Mode, regions_of, shares_of
from pymc_hybrid.modes.parts import rebalance
from pymc_hybrid.modes.search import FIRST_LOOK, FURTHER, THOROUGH, search
from pymc_hybrid.modes.space import OutOfEvaluations, SearchSpace, Tolerant, Torus
from pymc_hybrid.modes.visited import are_fairly_sampled, meets_cut, visited_modes
from pymc_hybrid.sampling.stopping import DEFAULT_MAX_EVALUATIONS

# Climbs keep d × d matrices, and a model with more parameters than this is mostly latent.
MAX_DIMENSION = {"auto": 120, "thorough": 400}
# Climbs cannot move discrete coordinates, and scans move only one at a time.
MAX_DISCRETE = 3
# The most of the evaluations that go on the search.
BUDGET_SHARE = {"auto": 0.5, "thorough": 0.7}
# A thorough search was asked for, so by default it may take this many evaluations more.
THOROUGH_EXTRA = 600_000
# A doubt about a mode with less of the mass goes into the error, as if it could be a nat off.
MAX_DOUBTED_SHARE = 0.05
# From this cap on evaluations up, the first look has its full size and takes about a twentieth.
FULL_LOOK_BUDGET = 24_000
# With fewer evaluations than this, a look would see nothing and cost much.
MIN_BUDGET = 1000


def over_modes(inner: Estimator) -> Estimator:
    """Make an estimator that finds the modes, calls ``inner`` on each one's region, and adds up.

    If the draws cover every mode fairly, ``inner`` gets the problem and ``rng`` as they are.
    """

    # Far-out points overflow by design, and every result is checked for being finite.
    @np.errstate(all="ignore")
    def estimate(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
        problem, limit = target.problem, _limit(settings)
        is_searched = _is_searched(problem, settings)
        unsearched = problem.mirrors.warnings if problem.mirrors else ()
        if limit - target.n_evaluations < MIN_BUDGET or not (is_searched or problem.periodic):
            return _pass_on(problem, inner(target, settings, rng), unsearched)
        own_rng = np.random.default_rng(copy.deepcopy(rng).integers(2**32, size=4))
        catalogue, findings = _find_modes(target, settings, own_rng, is_searched)
        findings += () if is_searched else unsearched
        if catalogue is None or are_fairly_sampled(catalogue.space, catalogue.modes):
            modes = catalogue.modes if catalogue else []
            extra = min(_extra(settings), target.n_evaluations)
            target.n_evaluations -= extra  # The inner estimator knows only the usual cap.
            found = inner(target, settings, rng)
            target.n_evaluations += extra
            return _pass_on(problem, found, findings, modes)
        space = SearchSpace(catalogue.space.torus, target, limit)
        found = _add_up(space, catalogue.modes, inner, settings, rng)
        return replace(found, findings=(*findings, *found.findings))

    return estimate


def _extra(settings: Settings) -> int:
    is_open = settings.mode_search == "thorough" and settings.max_evaluations is None
    return THOROUGH_EXTRA if is_open else 0


def _limit(settings: Settings) -> int:
    return (settings.max_evaluations or DEFAULT_MAX_EVALUATIONS) + _extra(settings)


def _is_searched(problem: Problem, settings: Settings) -> bool:
    return (
        len(problem.names) <= MAX_DIMENSION.get(settings.mode_search, 0)
        and problem.discrete.sum() <= min(MAX_DISCRETE, len(problem.names) - 1)
        and not (problem.guide and problem.guide.is_unimodal)
    )


def _find_modes(
    target: Target, settings: Settings, rng: np.random.Generator, is_searched: bool
) -> tuple[Catalogue | None, tuple[Finding, ...]]:
    problem, is_thorough = target.problem, settings.mode_search == "thorough"
    budget = _limit(settings) - target.n_evaluations
    first = THOROUGH if is_thorough else FIRST_LOOK.scaled(min(budget / FULL_LOOK_BUDGET, 1))
    further = THOROUGH if is_thorough else FURTHER
    if (factor := 4 * budget / DEFAULT_MAX_EVALUATIONS) < 1:
        further = further.scaled(factor)
        first = further if is_thorough else first
    catalogue, is_dry = None, False
    findings: list[Finding] = []
    with target.spread(Tolerant(problem.density)) as density:
        own = Target(problem, density, target.count)
        angles = find_angles(own, budget / 20) if is_searched else declared_angles(problem)
        limit = BUDGET_SHARE.get(settings.mode_search, 0.5) * budget
        space = SearchSpace(Torus(problem, angles), own, limit)
        try:
            catalogue = Catalogue(space, visited_modes(space), rng)
            # Draws at which the density is zero are the inner estimator's to refuse.
            if not all(np.isfinite(mode.probes.log_density).all() for mode in catalogue.modes):
                return None, ()
            if cut := [mode for mode in catalogue.modes if meets_cut(space, mode)]:
                findings.append(report.note_of_angles(space.torus))
            catalogue.settle(cut)
            is_dry = not is_searched or search(catalogue, first, further)
        except OutOfEvaluations:
            pass
    if not is_dry:
        findings.append(
            report.warn_unfinished(len(catalogue.modes) if catalogue else 1, is_thorough)
        )
    return catalogue, tuple(findings)


def _pass_on(
    problem: Problem, found: Estimate, findings: Sequence[Finding], modes: Sequence[Mode] = ()
) -> Estimate:
    """The inner estimator's answer for the whole, with a table of the modes that the draws show."""
    if len(modes) > 1:
        table = report.tabulate_sampled(modes, found.weighted)
    else:
        draws = problem.draws.reshape(-1, len(problem.names))
        centre = np.median(draws[:: -(-len(draws) // 500)], axis=0, keepdims=True)
        table = report.tabulate(problem, centre, np.ones(1), np.ones(1))
    return replace(found, findings=(*found.findings, *findings), modes=table)


def _add_up(
    space: SearchSpace,
    modes: list[Mode],
    inner: Estimator,
    settings: Settings,
    rng: np.random.Generator,
) -> Estimate:
    problem, torus = space.problem, space.torus
    kept = modes[: int((shares_of(modes) > MIN_SHARE).sum())]
    draws = torus.from_problem(problem.draws.reshape(-1, space.dimension))
    homes = _assign(draws, modes, len(kept), rng)
    chains = [
        _as_chains(draws.reshape(problem.draws.shape), homes.reshape(len(problem.draws), -1) == k)
        for k in range(len(kept))
    ]
    parts = integrate(space, kept, chains, inner, settings, rng)

    log_masses, errors = rebalance(parts, regions_of(kept))
    masses = softmax(np.r_[log_masses, [mode.log_mass for mode in modes[len(kept) :]]])
    estimates = [part.estimate for part in parts]
    findings: list[Finding] = []
    for index, estimate in enumerate(estimates):
        if masses[index] > MAX_DOUBTED_SHARE:
            findings += estimate.findings
        elif estimate.warnings:
            errors[index] = max(errors[index], 1.0)
    mcse = float(np.linalg.norm(masses[: len(kept)] * errors))

    centres = torus.to_problem(np.array([mode.shape.centre for mode in modes]))
    shares_of_draws = np.bincount(homes, minlength=len(modes)) / len(homes)
    table = report.tabulate(problem, centres, masses, shares_of_draws)
    sample = torus.to_problem(modes[0].probes.position)
    spread = (problem.guide.describe(sample)[1] if problem.guide else sample).std(axis=0)
    misses = [*report.describe_misses(table, spread)]
    if not (misses or modes[0].is_sampled or problem.draws_are_starts or torus.angles.size):
        misses.append(report.NOTE_OF_STUCK_DRAWS)
    findings += [*judge_error(mcse, settings, MORE_EFFORT), *misses]
    return Estimate(
        log_evidence=float(logsumexp(log_masses)),
        mcse=mcse,
        findings=tuple({each.code: each for each in reversed(findings)}.values())[::-1],
        partition=report.partition(torus, modes, masses),
        overlap=next((each.overlap for each in estimates if each.overlap), None),
        weighted=estimates[0].weighted if len(parts) == 1 else None,
        modes=table,
    )


def _assign(draws: Array, modes: list[Mode], n_kept: int, rng: np.random.Generator) -> Array:
    """Give each draw to a mode with the chance of its share, which makes it that region's."""
    regions = regions_of(modes)
    # By mass alone, even the draws in a negligible mode would belong to another.
    level = np.maximum(regions.log_masses, regions.log_masses.max() + np.log(MAJOR_SHARE))
    nearest = Regions(regions.shapes, level).log_shares(draws).argmax(axis=0)
    odds = regions_of(modes[:n_kept]).log_shares(draws) + rng.gumbel(size=(n_kept, len(draws)))
    return np.where(nearest < n_kept, odds.argmax(axis=0), nearest)


def _as_chains(draws: Array, is_own: Array) -> Array | None:
    """A mode's own draws, from the chains that have many, cut to one length."""
    counts = is_own.sum(axis=1)
    chains = np.flatnonzero(counts > counts.max() / 2)
    if not len(chains):
        return None
    return np.array([draws[chain, is_own[chain]][-counts[chains].min() :] for chain in chains])
