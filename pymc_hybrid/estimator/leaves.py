"""One leaf for each mode, one fitted proposal in each leaf, and the sampler of their mixture."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.state import Diagnosis, Fault, State
from pymc_hybrid.core.numerics import evenly
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.estimator.draws import fit_to_draws
from pymc_hybrid.modes.background import cover_peaks
from pymc_hybrid.modes.exploration import Exploration
from pymc_hybrid.modes.mode import MAJOR_SHARE, MIN_SHARE, Mode, region_of, shares_of
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.modes.starts import most_telling_terms
from pymc_hybrid.sampling.adaptation import adapt, can_adapt, least_round
from pymc_hybrid.sampling.annealing import anneal_if_better
from pymc_hybrid.sampling.importance import FIRST_BATCH, ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.sample import MIN_RUNS, Sample, read_draws
from pymc_hybrid.transport.base import Composition
from pymc_hybrid.transport.proposal import Proposal

# A mode with this much of the mass is worth new draws and a map, however regular it looks.
DOMINANT_SHARE = 1 / 3
# With fewer of the sampler's draws, a mode's map is better fitted to new ones.
MIN_DRAWS = 400
# So many draws show a part of their mode that is about as large as the default error.
N_GIVEN = 256


class LeafFit(NamedTuple):
    proposal: Proposal  # In the coordinates of its mode's chart.
    log_mass: float
    missing_mass: float = 0.0
    state: State | None = None  # If it was fitted to draws.


def fit(
    integrand: Integrand, exploration: Exploration, settings: Settings, rng: np.random.Generator
) -> tuple[ImportanceSampler, list[LeafFit]]:
    """The leaves follow the modes. Negligible modes may have none, and a background adds one."""
    modes, homes = exploration.modes, exploration.homes
    if len(modes) > 1 or exploration.background:
        return _fit_mixture(SearchSpace(integrand, exploration.torus), exploration, settings, rng)
    found = None
    if modes and not modes[0].is_visited:
        integrand, found = integrand.through(exploration.torus, modes[0].shape.chart), modes[0]
    elif modes and "circular" in integrand.problem.transforms:
        integrand = integrand.through(exploration.torus, modes[0].shape.chart)
    sampler, state = _fit_leaf(integrand, homes == 0, found, FIRST_BATCH, settings, rng)
    leaf = LeafFit(sampler.proposal, 0.0, sampler.missing_mass, state)
    if state and settings.anneal:
        sampler = anneal_if_better(sampler, state.sample.held_out, settings, rng)
    # Poor mixing, or a mixture over few rows, is a sign of modes that the clusters may not part.
    if modes and state and (state.fault == Fault.INCOMPLETE or _has_small_mixture(integrand)):
        sampler.at_given = _at_given(sampler, [leaf], homes)
    return sampler, [leaf]


def _has_small_mixture(integrand: Integrand) -> bool:
    guide = integrand.problem.guide
    return bool(guide and 0 < guide.n_mixture_terms <= most_telling_terms(integrand.dimension))


def _fit_leaf(
    integrand: Integrand,
    is_own: Array,
    found: Mode | None,
    n_points: int,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[ImportanceSampler, State | None]:
    """Fit to a mode that the search ``found``, or else to the draws that ``is_own`` marks."""
    problem = integrand.problem
    if found is None:
        # The chains that have many of the draws, cut to one length.
        counts = is_own.sum(axis=1)
        numbers, many = np.arange(is_own.size).reshape(is_own.shape), counts > counts.max() / 2
        rows = np.array(
            [numbers[k, is_own[k]][-counts[many].min() :] for k in np.flatnonzero(many)]
        )
        flat = problem.draws.reshape(is_own.size, -1)
        flat = flat if rows.size == len(flat) else flat[rows.ravel()]
        chains = integrand.from_problem(flat).reshape(*rows.shape, integrand.dimension)
    else:
        chains = found.shape.chart.forward(Points.at(found.draws)).position[None]
    if can_adapt(integrand):
        return adapt(integrand, chains, settings, rng), None
    if found is None:
        given, sample = None if problem.draws_are_starts else chains, read_draws(integrand, rows)
        state = State(integrand, settings, sample, given, problem.divergent_share)
    else:
        points = integrand.evaluate(chains[0], gradient=True)
        usable = np.flatnonzero(np.isfinite(points.log_density))
        usable = np.resize(usable, math.ceil(len(usable) / MIN_RUNS) * MIN_RUNS)
        state = State(integrand, settings, Sample(points.take(usable), MIN_RUNS), None, 0.0)
        if not found.is_regular:
            state = state.plus(Diagnosis(Fault.INCOMPLETE, "may cover only part of their mode"))
    return fit_to_draws(state, n_points, rng)


def _fit_mixture(
    space: SearchSpace, exploration: Exploration, settings: Settings, rng: np.random.Generator
) -> tuple[ImportanceSampler, list[LeafFit]]:
    """Each map is fitted to its mode's share of the integrand, and their mixture weighs it all."""
    modes, homes, background = exploration.modes, exploration.homes, exploration.background
    integrand, shares, d, leaves = space.integrand, shares_of(modes), space.dimension, []
    modes = modes[: int((shares > MIN_SHARE).sum())]
    has_draws = [m.is_visited and (homes == k).sum() >= MIN_DRAWS for k, m in enumerate(modes)]
    is_plain = [mode.is_regular and not has for mode, has in zip(modes, has_draws, strict=True)]
    wants_map = shares[: len(modes)] > np.where(is_plain, DOMINANT_SHARE, MAJOR_SHARE)
    if background:  # Its mixture suits light modes, and no map fits a mode of many peaks.
        is_narrow = [not background.spans(mode.shape) for mode in modes]
        wants_map = (shares[: len(modes)] > DOMINANT_SHARE) & is_narrow
    # The fits may take two thirds of the evaluations, and what one leaves passes to the next.
    budget, claims = integrand.budget.share(2 / 3), np.sqrt(shares[: len(modes)]) * wants_map
    for index, mode in enumerate(modes):
        leaf = LeafFit(Proposal.of(d, [mode.shape.in_chart]), mode.log_mass)
        share = region_of(mode.shape, mode.log_mass, [*modes[:index], *modes[index + 1 :]])
        own = integrand.within(budget.share(claims[index] / (claims[index:].sum() + 1e-300)))
        least = (
            4 * least_round(d) if own.is_reduced else MIN_DRAWS if has_draws[index] else FIRST_BATCH
        )
        if own.remaining >= least:
            sampler, state = _fit_leaf(
                own.through(share, mode.shape.chart),
                homes == index,
                None if has_draws[index] else mode,
                min(FIRST_BATCH // 8, own.remaining // 16),
                replace(settings, target_mcse=max(settings.target_mcse, 0.02 * own.is_reduced)),
                rng,
            )
            leaf = LeafFit(
                sampler.proposal, sampler.estimate().log_value, sampler.missing_mass, state
            )
        leaves.append(leaf)
    masses, charts = softmax([leaf.log_mass for leaf in leaves]), [m.shape.chart for m in modes]
    # A light mode gets more than its share, in case it is heavier than it seems.
    shares = 0.9 * masses + 0.1 * np.sqrt(masses) / np.sqrt(masses).sum()
    proposal = Proposal.joining([leaf.proposal for leaf in leaves], charts, shares)
    missing_mass = float(masses @ [leaf.missing_mass for leaf in leaves])
    if background:
        adapted, hidden = cover_peaks(space, exploration.modes, background, settings, rng)
        # Both proposals cover the modes that have maps, and they share those equally.
        proposal = adapted.mixed_with(proposal, max(masses @ wants_map / 2, MAJOR_SHARE))
        missing_mass += hidden
        leaves += [LeafFit(adapted, -np.inf)] * (len(exploration.modes) + 1 - len(leaves))
    n_points = 2 * least_round(d) if integrand.is_reduced else FIRST_BATCH
    sampler = ImportanceSampler(integrand, proposal, n_points, rng)
    if not background:  # Chains stick in weak peaks, for which it has its own allowance.
        sampler.at_given = _at_given(sampler, leaves, homes)
    normals = [Composition([mode.shape.chart, mode.shape.affine]) for mode in modes]
    # A mode that has a map has counted its own failures.
    unmapped = Proposal.of(d, normals, list(masses * ~wants_map))
    sampler.missing_mass = missing_mass + sampler.failed_share(unmapped)
    for index, leaf in enumerate(leaves):
        if leaf.state and (found := _at_draws(sampler, index, leaf.state)) is not None:
            sampler.at_draws[index] = found
    return sampler, leaves


def _at_given(
    sampler: ImportanceSampler, leaves: list[LeafFit], homes: Array
) -> tuple[Array, Array]:
    """The log weights and masses of the user's draws, which may have seen modes that no map has."""
    integrand, problem = sampler.integrand, sampler.integrand.problem
    masses = softmax([leaf.log_mass for leaf in leaves])
    # Draws that lie lower than nearly all of the posterior are stuck, and stand for no mass.
    lowest = sampler.sample.log_density_quantile(Settings.negligible_mass)
    log_weight, mass = [np.empty(0)], [np.empty(0)]
    for index, state in enumerate(leaf.state for leaf in leaves):
        own = problem.draws[homes == index]
        count = min(N_GIVEN, integrand.remaining // (16 * sampler.n_steps))
        if not (state and count and len(own)) or problem.draws_are_starts:
            continue
        if state.chains is not None and state.fault == Fault.WRONG:
            continue
        position = integrand.from_problem(own[evenly(len(own), count)])
        points = integrand.evaluate(position, gradient=sampler.n_steps > 1)
        log_weight.append(sampler.log_weight_at(points)[points.log_density > lowest])
        # A few stray draws do not stand for the whole of a mode.
        mass.append(np.full(len(log_weight[-1]), masses[index] / count))
    return np.concatenate(log_weight), np.concatenate(mass)


def _at_draws(sampler: ImportanceSampler, index: int, state: State) -> Array | None:
    """A leaf's log weights at its held-out draws, unless it overlaps others.

    The draws follow the mode's share by the ellipsoids, and the weights its share by the mixture
    (Veach and Guibas, 1995). They can be bridged only where those two are the same.
    """
    proposal, (own, log_density, _) = sampler.proposal, state.sample.held_out
    *_, region, chart = state.integrand.maps
    position, log_jacobian = chart.inverse(own)
    log_share = region.forward(Points.at(position)).log_density
    log_q = proposal.log_density(position)
    share = np.exp(proposal.log_density(position, leaf=index) - log_q)
    if np.abs(share - np.exp(log_share)).mean() > Settings.negligible_mass:
        return None
    return state.sample.by_held_out_run(log_density - log_jacobian - log_share - log_q)
