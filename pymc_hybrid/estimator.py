"""Vet the draws, fit q, and estimate the gap between its integral and the evidence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks import funnels, verdict, vetting
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.space import Space
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling import annealing
from pymc_hybrid.sampling.bridge import BridgeEstimate, solve_bridge
from pymc_hybrid.sampling.kernels import MAX_LEAPS, Mover
from pymc_hybrid.sampling.quasi_monte_carlo import N_REPLICATES, Replicates
from pymc_hybrid.sampling.rejuvenation import repair
from pymc_hybrid.sampling.sample import Sample, read_draws, useful_size
from pymc_hybrid.transport.proposal import Proposal
from pymc_hybrid.transport.tree import fit_single_normal, grow_tree

# About what NUTS spends on a hard model with PyMC's defaults.
DEFAULT_MAX_EVALUATIONS = 400_000
# By default, an error this small already is not chased past the usual effort.
TOLERABLE_MCSE = 0.02
# The usual effort, in evaluations × parameters (a few seconds), and its limits in evaluations.
USUAL_VALUES, USUAL_EVALUATIONS = 10_000_000, (10_000, 100_000)
# As many as PyMC's default draws: it at most doubles their cost, and gives a sound first error.
FIRST_BATCH = 4096
# Past this divergence, in nats, annealing needs fewer evaluations than plain weights do.
MAX_DIVERGENCE = 5.0


def hybrid(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
    """Estimate the evidence by the default method."""
    # Far-out points overflow by design, and every result is checked for being finite.
    with np.errstate(all="ignore"):
        return _Hybrid(target, settings, rng).run()


class _Hybrid:
    sample: Sample
    proposal: Proposal
    n_effective_draws: float  # Of the draws as they were given.
    at_draws: Array  # log(posterior / q) at the held-out draws, as (run, draw)

    def __init__(self, target: Target, settings: Settings, rng: np.random.Generator) -> None:
        self.problem, self.settings, self.rng = target.problem, settings, rng
        self.space = Space(target, settings.max_evaluations or DEFAULT_MAX_EVALUATIONS)
        self.history = verdict.History()
        self.survey = funnels.Survey([], [])
        self.good_enough = _choose_good_enough(settings, self.problem.draws.shape[-1])

    def run(self) -> Estimate:
        self._fit()
        points, gap = self._weigh_first_batch()
        if verdict.sides_disagree(gap) and self.space.remaining > FIRST_BATCH:
            self._repair(self.history.fault or vetting.NOT_POSTERIOR)
            points, gap = self._weigh_first_batch()
        divergence = _divergence(gap)
        if divergence > MAX_DIVERGENCE and self._can_anneal():
            weighed, gap = self._anneal(divergence)
            log_ratio, leaves = weighed.log_ratio, weighed.leaves
        else:
            gap = self._weigh_more(points, gap)
            log_ratio, leaves = points.log_ratio, points.leaves
        if self.history.fault:
            found = self.space.unbounded.inverse(self.sample.points.position)[0]
            self.history.has_lone_mode = vetting.has_lone_mode(self.problem.draws, found)
        return Estimate(
            gap.log_evidence,
            gap.mcse,
            verdict.find_warnings(gap, self.history, self.problem.divergent_share)
            + verdict.find_notes(gap, self.history, self.settings.target_mcse),
            self._describe_leaves(log_ratio, leaves),
            gap.overlap,
        )

    def _fit(self) -> None:
        space, rng = self.space, self.rng
        self.sample = read_draws(space, self.problem.draws.shape)
        self.n_effective_draws = float(np.median(self.sample.n_effective))
        fault = vetting.find_fault(self.problem, self.sample)
        if fault and space.uses_gradient:
            cause = vetting.find_gradient_fault(space, self.sample, self._fit_single_normal(), rng)
            if cause:
                self.history.gradient_fault, space.uses_gradient = cause, False
                self.sample = Sample(self.sample.points._replace(gradient=None), self.sample.n_runs)
                fault = vetting.find_fault(self.problem, self.sample)
        neck_fault = None
        if fault and self.sample.n_effective.max() < vetting.MIN_EFFECTIVE_DRAWS:
            self.proposal = self._fit_single_normal()
        else:
            neck_fault = self._sound_necks()
            self._grow_tree(from_posterior=fault != vetting.NOT_POSTERIOR)
        fault = fault or neck_fault
        if (
            not fault
            and (edge := vetting.find_truncated_tail(space, self.sample, self.proposal, rng))
            is not None
        ):
            fault = f"stop short of the posterior's tail in '{self.problem.names[edge]}'"
        if not fault and len(vetting.find_undersampled(space, self.sample, self.proposal, rng)):
            fault = "touch a region that they hardly explore"
        if fault:
            self._repair(fault, self.survey.soundings)
            # Faulty draws may have been too far from a neck to show it.
            if self.history.is_repaired and not self.survey.soundings and self._sound_necks():
                self._grow_tree(from_posterior=True)
                self._repair(fault, self.survey.soundings)

    def _sound_necks(self) -> str | None:
        """Have q widen the necks that the draws stop short of, and return that fault if any."""
        soundings, bent = funnels.survey(self.space, self.sample)
        self.survey = funnels.Survey(soundings, self.survey.bent + bent)
        self.space.non_centrings = funnels.widen(self.space, self.sample, soundings)
        if not soundings:
            return None
        name = self.problem.names[soundings[0].neck.parent]
        return f"stop short of a funnel's neck in '{name}'"

    def _grow_tree(self, *, from_posterior: bool) -> None:
        standard = self.sample.standard(self.good_enough, self.rng, from_posterior=from_posterior)
        self.proposal = grow_tree(self.sample.region(self.space), standard)

    def _fit_single_normal(self) -> Proposal:
        standard = self.sample.standard(self.good_enough, self.rng, from_posterior=False)
        return fit_single_normal(self.sample.region(self.space, hold_out=False), standard)

    def _repair(self, fault: str, soundings: Sequence[funnels.Sounding] = ()) -> None:
        outcome = repair(
            self.space, self.sample, self.proposal, soundings, self.good_enough, self.rng
        )
        self.sample, self.proposal = outcome.sample, outcome.proposal
        self.history.fault, self.history.is_repaired = fault, outcome.settled

    def _weigh_first_batch(self) -> tuple[Replicates, BridgeEstimate]:
        at_draws = self.proposal.log_ratio(self.sample.held_out)
        self.at_draws = at_draws.reshape(self.sample.n_held_out_runs, -1)
        unreached = funnels.measure_unreached(self.survey, self.sample, self.proposal, at_draws)
        self.history.unreached_in_funnels = {self.problem.names[k]: unreached[k] for k in unreached}
        points = Replicates(self.space, self.proposal, self.rng)
        wanted = min(FIRST_BATCH, 2 * useful_size(self.proposal.dimension))
        points.extend(min(wanted, self.space.remaining))
        if not np.isfinite(points.log_ratio).any():
            raise EvidenceError(
                "The density is zero at every point tried near the draws, so they lie on a surface "
                "or in a sliver. Remove the constraint by a change of variables, or declare bounds."
            )
        return points, self._bridge(points.log_ratio, self.at_draws)

    def _weigh_more(self, points: Replicates, gap: BridgeEstimate) -> BridgeEstimate:
        """Add points in a few large steps, so that stopping leans little on the error's noise."""
        while (allowance := self._allowance(gap)) >= N_REPLICATES:
            n_points = points.log_ratio.size
            # Totals stay powers of 2 where they can: Sobol points are most even then.
            shortfall = (
                gap.mcse / self.settings.target_mcse if self.settings.target_mcse else np.inf
            )
            growth = 1 if shortfall < 1.2 else 3 if shortfall < 10 else 15
            points.extend(min(growth * n_points, allowance))
            gap = self._bridge(points.log_ratio, self.at_draws)
        return gap

    def _can_anneal(self) -> bool:
        moves = annealing.N_TUNING_MOVES + 2 * (annealing.MIN_STEPS + 1)
        return self.space.remaining >= moves * annealing.MIN_BATCH * MAX_LEAPS

    def _anneal(self, divergence: float) -> tuple[annealing.Annealer, BridgeEstimate]:
        mover = Mover(self.space, self.proposal, self.rng)
        annealer = annealing.Annealer(mover, self.sample, divergence)
        self.history.n_annealing_steps = annealer.n_steps
        allowance = self.space.remaining // 8  # A first look, which may be enough.
        while True:
            annealer.extend(allowance)
            gap = self._bridge(annealer.log_ratio, annealer.at_draws)
            if (allowance := self._allowance(gap)) < annealer.least_cost:
                return annealer, gap

    def _bridge(self, at_proposal: Array, at_draws: Array) -> BridgeEstimate:
        """Bridge, and add to the error the mass that may lie where neither side has been."""
        if self.sample.points.gradient is None:
            # q is a guess beyond the draws, and chains that q moves seldom go further than it.
            n_explorers = max(self.n_effective_draws, self.sample.n_runs)
            unexplored = np.log(2) / n_explorers  # The median mass beyond so many draws.
        else:
            # A repair leaves what is too small to count as an open edge.
            was_faulty = self.history.fault not in (None, vetting.FEW)
            unexplored = vetting.MIN_OPEN_MASS / 2 if was_faulty else 0.0
        self.history.unexplored = unexplored + sum(self.history.unreached_in_funnels.values())
        gap = solve_bridge(at_proposal, at_draws)
        return replace(gap, mcse=float(np.hypot(gap.mcse, self.history.unexplored)))

    def _allowance(self, gap: BridgeEstimate) -> int:
        """Return how many more evaluations may be spent on this estimate."""
        target_mcse = self.settings.target_mcse
        if target_mcse == 0:
            return self.space.remaining
        if gap.n_shared >= verdict.MIN_SHARED_POINTS:
            if gap.mcse <= max(target_mcse, self.history.least_mcse):
                return 0
            if gap.mcse <= TOLERABLE_MCSE and self.settings.max_evaluations is None:
                usual = np.clip(USUAL_VALUES // self.proposal.dimension, *USUAL_EVALUATIONS)
                return int(usual) - self.space.spent
        return self.space.remaining

    def _describe_leaves(self, log_ratio: Array, leaves: Array) -> Partition:
        pieces, to_original = self.proposal.pieces, self.space.unbounded.inverse
        position, log_density, _ = self.sample.points
        psi = to_original(position)[1] - log_density
        homes = self.proposal.find_leaves(position)
        return Partition(
            lower=to_original(np.array([piece.lower for piece in pieces]))[0],
            upper=to_original(np.array([piece.upper for piece in pieces]))[0],
            mass=np.bincount(leaves.ravel(), softmax(log_ratio.ravel()), len(pieces)),
            value=np.array([np.median(psi[homes == leaf]) for leaf in range(len(pieces))]),
        )


def _choose_good_enough(settings: Settings, dimension: int) -> float:
    """Return the misfit at which to stop refining q.

    Where evaluations are capped, refine until independent points would beat the target five times
    over. Otherwise time counts too, and refining costs more the more coordinates there are.
    """
    margin = 5.0 if settings.max_evaluations else np.clip(np.sqrt(125 / dimension), 1.5, 5)
    wanted = float(np.clip(FIRST_BATCH * (settings.target_mcse / margin) ** 2, 1e-3, 0.05))
    # Past a few hundred coordinates each map takes seconds, which buy thousands of points.
    is_hurried = settings.max_evaluations is None and wanted > 0.04
    return max(wanted, min(dimension / 2500, 1.0)) if is_hurried else wanted


def _divergence(gap: BridgeEstimate) -> float:
    """Return a robust Kullback-Leibler divergence between q and the posterior, both ways added."""
    at_proposal = gap.overlap.at_proposal
    return float(np.median(gap.overlap.at_draws) - np.median(at_proposal[at_proposal > -np.inf]))
