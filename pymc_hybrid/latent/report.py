"""Judge the outer integral, and say what was done."""

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.overlap import judge_error
from pymc_hybrid.checks.pareto import pareto_k
from pymc_hybrid.core.estimate import Estimate, Overlap, WeightedHyperparameters
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.structure import Structure
from pymc_hybrid.latent.integrator import Integrator, Unsuitable
from pymc_hybrid.latent.marginal import Marginal
from pymc_hybrid.latent.outer.stage import Stage

# A heavy tail is harmless while no one weight has this share of their sum.
HARMLESS_WEIGHT_SHARE = 0.02
# The error is never given as less than this, which rounding and the cut sums may reach.
LEAST_MCSE = 1e-6
MAX_NAMES = 6

REMEDY = "Raise max_evaluations, or give the hyperparameters priors with lighter tails."


def report(
    stage: Stage,
    marginal: Marginal,
    integrator: Integrator,
    structure: Structure,
    problem: Problem,
    settings: Settings,
) -> Estimate:
    log_evidence, sampling_error = stage.estimate()
    if not np.isfinite(log_evidence) or stage.failed_mass > settings.negligible_mass:
        raise Unsuitable("the latent integral failed where the posterior has mass")
    mcse = float(np.linalg.norm([sampling_error, integrator.error, stage.failed_mass, LEAST_MCSE]))
    findings = [*_warnings(stage, mcse, settings), _note(integrator, structure, problem)]
    if 0 < settings.target_mcse < sampling_error <= settings.max_mcse:
        message = (
            f"The evaluations ran out before the error reached {settings.target_mcse:g}; raise "
            "max_evaluations for a smaller one."
        )
        findings.append(Finding.note("target-not-met", message))
    at_draws = marginal.at_checked_draws - stage.proposal.log_density(marginal.checked_draws)
    lower, upper = problem.bounds.T[:, None]
    return Estimate(
        log_evidence,
        mcse,
        tuple(findings),
        Partition(lower, upper, np.ones(1), np.array([marginal.typical_psi])),
        Overlap(stage.log_weights.ravel() - log_evidence, at_draws - log_evidence),
        hyperparameters=_weighted(stage, marginal.hyper, integrator, problem),
    )


def _weighted(
    stage: Stage, columns: Array, integrator: Integrator, problem: Problem
) -> WeightedHyperparameters | None:
    # With bounds, the stage's coordinates are not the problem's.
    if not len(columns) or np.isfinite(problem.bounds[columns]).any():
        return None
    error = float(np.hypot(integrator.error, stage.failed_mass))
    points, log_density = stage.by_replicate(stage.points), stage.by_replicate(stage.log_density)
    return WeightedHyperparameters(columns, points, log_density, stage.proposal.log_density, error)


def _warnings(stage: Stage, mcse: float, settings: Settings) -> tuple[Finding, ...]:
    weights = stage.log_weights.ravel()
    is_dominated = softmax(weights).max() > max(HARMLESS_WEIGHT_SHARE, 4 / len(weights))
    if is_dominated and (shape := pareto_k(weights)) > settings.max_pareto_k:
        message = (
            "With the latent variables integrated out, the importance weights have a heavy tail "
            f"(Pareto k is {shape:.2f}), so some of the posterior may be missing. {REMEDY}"
        )
        return (Finding.warning("heavy-tailed-marginal", message),)
    return judge_error(mcse, settings, REMEDY)


def _note(integrator: Integrator, structure: Structure, problem: Problem) -> Finding:
    names = list(dict.fromkeys(problem.names[i].partition("[")[0] for i in structure.latent))
    listed = ", ".join(f"'{name}'" for name in names[:MAX_NAMES])
    listed += f" and {len(names) - MAX_NAMES} more" if len(names) > MAX_NAMES else ""
    n_latent, n_left = len(structure.latent), len(problem.names) - len(structure.latent)
    return Finding.note(
        "latents-integrated",
        f"{n_latent:,} of the {n_latent + n_left:,} parameters ({listed}) "
        f"{'were' if n_latent > 1 else 'was'} {integrator.description}.",
    )
