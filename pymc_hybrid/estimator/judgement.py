"""The one verdict: turn an integral, and all that was found on the way, into an estimate."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.funnels import check_rounded_necks
from pymc_hybrid.checks.verdict import (
    MORE_EFFORT,
    describe_tail,
    judge_draws,
    judge_error,
    note_of_target,
)
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate, Overlap
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.modes import NO_MODES, Modes
from pymc_hybrid.core.numerics import evenly
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.estimator.leaves import LeafFit
from pymc_hybrid.modes import report
from pymc_hybrid.modes.exploration import Exploration
from pymc_hybrid.modes.mode import N_PROBES
from pymc_hybrid.sampling.annealing import AnnealedSampler
from pymc_hybrid.sampling.importance import ImportanceSampler, Integral
from pymc_hybrid.sampling.integrand import Integrand

# Doubts about modes with less of the mass, in all, go into the error, as if they were a nat off.
MAX_DOUBTED_SHARE = 0.05

NOTE_OF_TIME = Finding.note(
    "out-of-time",
    "The time allowed limited the evaluations. Raise max_seconds before max_evaluations.",
)


def locate(integrand: Integrand, exploration: Exploration, rng: np.random.Generator) -> Array:
    """Return the (mode, d) centres, in the problem's coordinates."""
    modes, draws = exploration.modes, integrand.problem.draws
    if len(modes) <= 1 and all(mode.is_visited for mode in modes):
        flat = draws.reshape(-1, draws.shape[2])
        return np.median(flat[evenly(len(flat), 500)], axis=0, keepdims=True)
    centres = np.repeat([mode.shape.centre for mode in modes], 5, axis=0)
    whole = integrand.through(exploration.torus).draw_latents(centres, rng)
    return np.median(whole.reshape(len(modes), 5, -1), axis=1)


def judge(
    integral: Integral,
    sampler: ImportanceSampler,
    leaves: list[LeafFit],
    exploration: Exploration,
    centres: Array,
    improper: tuple[Finding, ...],
    settings: Settings,
) -> Estimate:
    integrand, sample, modes = sampler.integrand, sampler.sample, exploration.modes
    if not math.isfinite(integral.log_value):
        raise EvidenceError(
            "The density is zero at every point that was proposed near the draws, so the posterior "
            "has no volume there. Remove any parameter that the others determine exactly."
        )
    shares = softmax(sample.log_weight.ravel())
    masses = np.bincount(sample.leaves.ravel(), shares, len(centres) + 1)
    by_leaf = [_judge_leaf(k, leaf, integral, sampler) for k, leaf in enumerate(leaves)]
    doubted = sum(m for m, f in zip(masses, by_leaf, strict=False) if any(x.is_warning for x in f))
    necks = list(check_rounded_necks(sampler))
    findings = [*improper, *(each.finding for each in necks if each.finding)] + [
        each
        for mass, found in zip(masses, by_leaf, strict=False)
        for each in found
        if (doubted if each.is_warning else mass) > MAX_DOUBTED_SHARE
    ]
    findings += report.warn_of_unreached(sampler.unreached_mass(integral.log_value))
    in_necks = math.log1p(sum(each.missing_mass for each in necks))
    mcse = math.hypot(integral.mcse, doubted * (doubted <= MAX_DOUBTED_SHARE), in_necks)
    if not any(each.is_warning for each in findings):  # Or the error's size is no news.
        findings += judge_error(mcse, settings, MORE_EFFORT)
    findings += [*_judge_effort(integral, sampler, exploration, settings), *integrand.findings]

    table = NO_MODES
    masses = masses[: len(centres)] / masses[: len(centres)].sum()
    if exploration.is_complete or len(modes) > 1:
        drawn = np.bincount(exploration.homes.ravel(), minlength=len(centres))
        table = report.tabulate(integrand.problem, centres, masses, drawn / drawn.sum())
    if modes and not integrand.problem.draws_are_starts:
        findings += _describe_modes(table, exploration, integrand)
    findings += exploration.findings
    is_wanting = mcse > settings.target_mcse or any(each.is_warning for each in findings)
    if integrand.budget.is_short_of_time and (is_wanting or not exploration.is_complete):
        findings.append(NOTE_OF_TIME)
    ratios = sample.log_weight.ravel() - integral.log_value
    # Where there is no bridge, points that are resampled by their weights stand for the draws.
    overlap = Overlap(
        ratios, ratios[shares.cumsum()[:-1].searchsorted(np.linspace(0, 1, 258)[1:-1])]
    )
    return Estimate(
        integral.log_value,
        mcse,
        tuple({each.code: each for each in findings[::-1]}.values())[::-1],
        _partition(sampler, exploration, masses),
        next((each.overlap for each in integral.bridges.values()), overlap),
        table,
    )


def _judge_leaf(
    index: int, leaf: LeafFit, integral: Integral, sampler: ImportanceSampler
) -> tuple[Finding, ...]:
    # A heavy tail is that of the whole sample, and is laid to the leaf with the largest weight.
    log_weight, leaves = sampler.sample.log_weight.ravel(), sampler.sample.leaves.ravel()
    log_weight = log_weight if leaves[log_weight.argmax()] == index else np.zeros(1)
    if leaf.state:
        return judge_draws(leaf.state, integral.bridges.get(index), log_weight)
    if not sampler.integrand.is_reduced:
        tail = describe_tail(log_weight, "In one of the modes,")
        return tuple(Finding.warning("mode-poorly-weighed", each) for each in tail)
    remedy = "Raise max_evaluations, or give the hyperparameters priors with lighter tails."
    if leaf.missing_mass > Settings.negligible_mass:
        message = (
            f"The latent variables could not be integrated where the posterior has mass. {remedy}"
        )
        return (Finding.warning("latent-integral-failed", message),)
    tail = describe_tail(log_weight, "With the latent variables integrated out,", remedy)
    return tuple(Finding.warning("heavy-tailed-marginal", each) for each in tail)


def _judge_effort(
    integral: Integral, sampler: ImportanceSampler, exploration: Exploration, settings: Settings
) -> Iterator[Finding]:
    if isinstance(sampler, AnnealedSampler):
        yield Finding.note(
            "annealed",
            "The proposal overlapped the posterior poorly, so the two were joined by annealing, in "
            f"{sampler.n_steps} steps.",
        )
    if (target := settings.target_mcse) and target < integral.mcse <= settings.max_mcse:
        cause = "It allows for mass that may lie beyond the draws, so sample for longer"
        if exploration.background:
            cause = "It allows for peaks that may still be hidden, so raise max_evaluations"
        if not integral.meets(target):
            cause = "The evaluations ran out, so raise max_evaluations"
        yield note_of_target(target, cause)


def _describe_modes(table: Modes, exploration: Exploration, integrand: Integrand) -> list[Finding]:
    problem, heaviest = integrand.problem, exploration.modes[0]
    found = []
    if len(table) > 1:
        # The sampler's own draws give the scale, since they have the latent variables too.
        home = np.bincount(exploration.homes.ravel()).argmax()
        own = problem.draws[exploration.homes == home]
        own = own[evenly(len(own), N_PROBES)]
        spread = (problem.guide.describe(own)[1] if problem.guide else own).std(axis=0)
        found = [*report.describe_misses(table, spread)]
    is_explained = found or heaviest.is_visited or exploration.torus.angles.size
    return found if is_explained else [report.NOTE_OF_STUCK_DRAWS]


def _partition(sampler: ImportanceSampler, exploration: Exploration, masses: Array) -> Partition:
    integrand, head = sampler.integrand, sampler.sample.head
    if len(exploration.modes) > 1:
        return report.partition(integrand, exploration.modes, masses)
    first = np.isfinite(head.log_weight) & (np.arange(head.log_weight.shape[1]) < N_PROBES)
    first |= head.log_weight == head.log_weight.max()
    log_weight = head.log_weight[first]
    psi = integrand.log_jacobian(head.position[first]) - log_weight - head.log_proposal[first]
    lower, upper = integrand.problem.bounds.T[:, None]
    return Partition(lower, upper, np.ones(1), np.array([softmax(log_weight) @ psi]))
