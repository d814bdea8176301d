"""The layer of the default method that integrates latent variables by their structure."""

import logging
from collections.abc import Iterator

import numpy as np

from pymc_hybrid.core.chunks import single_threaded
from pymc_hybrid.core.estimate import Estimate, Estimator
from pymc_hybrid.core.problem import Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.structure import Structure
from pymc_hybrid.core.target import Target
from pymc_hybrid.latent.choice import choose_integrator
from pymc_hybrid.latent.integrator import Pilot, Unsuitable
from pymc_hybrid.latent.marginal import Marginal
from pymc_hybrid.latent.outer.adaptation import integrate_outer
from pymc_hybrid.latent.outer.effort import LEAST_ROUNDS, Effort, evaluations_left, least_round
from pymc_hybrid.latent.report import report

logger = logging.getLogger(__name__)

MAX_PILOT_DRAWS = 1000
# Checking and tuning take about this many evaluations, so a cap below four times it is not shared.
PILOT_EVALUATIONS = 1000


def with_latents(inner: Estimator) -> Estimator:
    """Return an estimator that uses a problem's structure where it can, and else runs ``inner``."""

    def estimate(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
        if target.problem.structure is tuple:
            return inner(target, settings, rng)
        before = target.n_evaluations
        with np.errstate(all="ignore"), single_threaded():
            own = _by_structure(target, settings, rng.spawn(1)[0])
        if own is not None and not own.warnings:
            return own
        spent, cap = target.n_evaluations - before, settings.max_evaluations
        if own is not None and cap is not None and target.n_evaluations > cap / 2:
            return own
        if cap is None:  # A wrong guess must not cost the other method its default effort.
            target.n_evaluations -= spent
        other = inner(target, settings, rng)
        if cap is None:
            target.n_evaluations += spent
        return other if own is None else _safer(own, other)

    return estimate


def _safer(flagged: Estimate, other: Estimate) -> Estimate:
    """Importance weights seldom err upward, so an excess is mass that the other has missed."""
    margin = 3 * np.hypot(flagged.mcse, other.mcse)
    is_sharper = bool(other.warnings) and flagged.mcse < other.mcse
    return flagged if flagged.log_evidence > other.log_evidence + margin or is_sharper else other


def _by_structure(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate | None:
    enough = max(4 * PILOT_EVALUATIONS, evaluations_left(target, settings) // 2)
    for structure in _structures(target.problem):
        if evaluations_left(target, settings) < enough:
            break
        try:
            return _integrate(target, structure, settings, rng)
        except Unsuitable as reason:
            logger.debug("A structure was not used: %s.", reason)
    return None


def _structures(problem: Problem) -> Iterator[Structure]:
    try:
        yield from problem.structure()
    except Exception:
        # A graph may hold any operation. One that cannot be followed only loses the shortcut.
        logger.debug("The structure could not be read.", exc_info=True)


def _integrate(
    target: Target, structure: Structure, settings: Settings, rng: np.random.Generator
) -> Estimate:
    problem = target.problem
    n_chains, n_draws, dimension = problem.draws.shape
    draws = problem.draws.reshape(-1, dimension)
    n_hyper = dimension - len(structure.latent)
    least_points = LEAST_ROUNDS * least_round(n_hyper)
    some = draws[rng.permutation(len(draws))[:MAX_PILOT_DRAWS]]
    some[:, problem.discrete] = some[:, problem.discrete].round()
    pilot = Pilot(
        draws=some,
        bounds=problem.bounds,
        discrete=problem.discrete,
        # Small beside the variance that the proposal for θ leaves, which grows as shown.
        tolerance=max(0.002, n_hyper**2 / 4000),
        max_passes=evaluations_left(target, settings) // least_points,
        rng=rng,
    )
    try:
        integrator = choose_integrator(structure, pilot)
        marginal = Marginal(target, integrator, structure.latent, pilot)
    finally:
        target.count(pilot.meter.n_passes)
    effort = Effort(target, settings, n_hyper, marginal.cost, structure.scopes.shape[0])
    if effort.points_left() < least_points:
        raise Unsuitable("the evaluations allowed are too few")
    hyper_draws = marginal.unbound(draws).reshape(n_chains, n_draws, n_hyper)
    with marginal.on_workers():
        stage = integrate_outer(marginal, hyper_draws, effort, rng)
    return report(stage, marginal, integrator, structure, problem, settings)
