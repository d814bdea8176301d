"""Whether to trust what `hybrid` found, and if not, why and what to do."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.diagnostics import pareto_k
from pymc_hybrid.checks.vetting import FEW
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.sampling.bridge import BridgeEstimate

# With fewer points where both sides have mass, the standard error itself is a guess.
MIN_SHARED_POINTS = 25
MAX_MCSE = 0.1  # Beyond this, a Bayes factor is uncertain by over 20%.
MAX_PARETO_K = 0.7  # Vehtari et al. (2024).
# A heavy tail is harmless while no one weight has this share of their sum.
HARMLESS_WEIGHT_SHARE = 0.02
# A variance of the log weights at which 80% of q's points are effective.
NEARLY_EXACT = 0.2
# The two sides may differ by this many nats without harm, even if beyond chance.
HARMLESS_DISAGREEMENT = 0.01
# So many divergences mean that a region is out of reach, for our moves as for the sampler's.
MAX_REPAIRABLE_DIVERGENCES = 0.05
# Less of a neck than this is put in the error. The sounding of more is too rough for that.
MAX_UNREACHED_MASS = 0.02

MORE_EFFORT = "Raise max_evaluations, sample for longer, or reparametrise the model."


@dataclass
class History:
    """What had to be done on the way to the estimate."""

    fault: str | None = None  # Completes "The draws ...".
    is_repaired: bool = False
    has_lone_mode: bool = False
    gradient_fault: str | None = None
    n_annealing_steps: int = 0
    unreached_in_funnels: dict[str, float] = field(
        default_factory=dict
    )  # Mass, by scale parameter.
    unexplored: float = 0.0  # All the mass that neither side may have seen; part of the error.

    @property
    def least_mcse(self) -> float:
        """The error that more evaluations could not cut by more than a twentieth."""
        return 1.05 * self.unexplored


def sides_disagree(gap: BridgeEstimate) -> bool:
    return gap.disagreement > HARMLESS_DISAGREEMENT


def find_warnings(
    gap: BridgeEstimate, history: History, divergent_share: float
) -> tuple[Finding, ...]:
    warnings = []
    weights = gap.overlap.at_proposal
    # Sound draws make up for a tail that q lacks. Draws that we made with q's help may not.
    if history.fault and softmax(weights).max() > HARMLESS_WEIGHT_SHARE:
        tail_shape = pareto_k(weights)
    else:
        tail_shape = -np.inf

    # However few the draws, they hardly matter if q is nearly exact at them and at its own points.
    spread = np.r_[weights, gap.overlap.at_draws].var()
    is_excused = history.fault == FEW and spread < NEARLY_EXACT

    if history.fault and not history.is_repaired and not is_excused:
        warnings.append(
            Finding.warning(
                "unsettled-draws",
                f"The draws {history.fault}, and moving them did not settle within the evaluations "
                "allowed. Sample with NUTS until the chains mix, or raise max_evaluations.",
            )
        )
    elif gap.n_shared < MIN_SHARED_POINTS and not is_excused:
        warnings.append(
            Finding.warning(
                "poor-overlap",
                "The approximation and the posterior barely overlap, so the estimate may be off by "
                f"far more than its standard error. {MORE_EFFORT}",
            )
        )
    elif sides_disagree(gap):
        warnings.append(
            Finding.warning(
                "sides-disagree",
                "The draws and the approximation's own points disagree about the posterior's "
                "shape, so the draws miss part of it. Sample with NUTS until the chains mix, or "
                "reparametrise.",
            )
        )
    elif tail_shape > MAX_PARETO_K:
        warnings.append(
            Finding.warning(
                "heavy-tailed-weights",
                f"The draws {history.fault}, and the importance weights have a heavy tail (Pareto "
                f"k is {tail_shape:.2f}), so some of the posterior may still be missing. "
                f"{MORE_EFFORT}",
            )
        )
    elif gap.mcse > MAX_MCSE:
        warnings.append(
            Finding.warning(
                "large-error",
                f"The standard error is {gap.mcse:.2f} nats, too large to rely on. {MORE_EFFORT}",
            )
        )
    for name, mass in history.unreached_in_funnels.items():
        if mass > MAX_UNREACHED_MASS:
            warnings.append(
                Finding.warning(
                    "funnel-out-of-reach",
                    f"A funnel's neck in '{name}' is out of reach, so the estimate is too low, "
                    f"perhaps by {np.log1p(mass):.2f} or more. Write the effects that it scales in "
                    "non-centred form, or integrate them out.",
                )
            )
    if history.has_lone_mode:
        warnings.append(
            Finding.warning(
                "lone-mode",
                "One chain alone found a mode of the posterior. Each mode is weighed by its own "
                "density, but others that no chain found are then likely, and are left out. Run "
                "many more chains from scattered starts, or sample with pm.sample_smc.",
            )
        )
    if divergent_share > MAX_REPAIRABLE_DIVERGENCES:
        warnings.append(
            Finding.warning(
                "divergences",
                f"{divergent_share:.0%} of the draws diverged, so part of the posterior may be out "
                "of reach. Reparametrise the model (non-centred, say), or raise target_accept.",
            )
        )
    return tuple(warnings)


def find_notes(gap: BridgeEstimate, history: History, target_mcse: float) -> tuple[Finding, ...]:
    notes = []
    if history.fault and history.is_repaired:
        notes.append(
            Finding.note(
                "draws-rejuvenated",
                f"The draws {history.fault}, so they served only as starting points for new ones.",
            )
        )
    if history.gradient_fault:
        notes.append(
            Finding.note(
                "gradient-unused", f"The gradient was not used, since {history.gradient_fault}."
            )
        )
    if history.n_annealing_steps:
        notes.append(
            Finding.note(
                "annealed",
                "The approximation overlapped the posterior poorly, so the gap was crossed by "
                f"annealing, in {history.n_annealing_steps} steps.",
            )
        )
    if target_mcse and max(target_mcse, history.least_mcse) < gap.mcse <= MAX_MCSE:
        notes.append(
            Finding.note(
                "target-not-met",
                f"The evaluations ran out before the error reached {target_mcse:g}; "
                "raise max_evaluations for a smaller one.",
            )
        )
    return tuple(notes)
