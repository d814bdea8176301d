"""When a proposal is fine enough, and when an estimate is."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.sampling.bridge import BridgeEstimate, solve_bridge
from pymc_hybrid.sampling.space import Space

# About what NUTS spends on a hard model with PyMC's defaults.
DEFAULT_MAX_EVALUATIONS = 400_000
# As many as PyMC's default draws: it at most doubles their cost, and gives a sound first error.
FIRST_BATCH = 4096
# By default, an error this small already is not chased past the usual effort.
TOLERABLE_MCSE = 0.02
# The usual effort, in evaluations × parameters (a few seconds), and its limits in evaluations.
USUAL_VALUES, USUAL_EVALUATIONS = 10_000_000, (10_000, 100_000)


class Weights(Protocol):
    """The two sides of a bridge, which can be added to."""

    at_proposal: Array  # Log weights, as (replicate, point)
    leaves: Array  # The leaf of each of those.
    at_draws: Array  # Log weights, as (run, draw)

    @property
    def cost(self) -> int:
        """The evaluations spent so far."""

    @property
    def least_cost(self) -> int:
        """The evaluations that the smallest addition takes."""

    def extend(self, n_evaluations: int) -> None: ...


def variance_goal(settings: Settings, dimension: int) -> float:
    """Return the variance of the log weights at which to stop refining the proposal.

    Where evaluations are capped, refine until independent points would beat the target five times
    over. Otherwise time counts too, and refining costs more the more coordinates there are.
    """
    margin = 5.0 if settings.max_evaluations else np.clip(np.sqrt(125 / dimension), 1.5, 5)
    wanted = float(np.clip(FIRST_BATCH * (settings.target_mcse / margin) ** 2, 1e-3, 0.05))
    # Past a few hundred coordinates each map takes seconds, which buy thousands of points.
    is_hurried = settings.max_evaluations is None and wanted > 0.04
    return max(wanted, min(dimension / 2500, 1.0)) if is_hurried else wanted


def reachable_mcse(settings: Settings, missing_mass: float) -> float:
    """Return the target, or the error that no more evaluations could cut by over a twentieth."""
    return max(settings.target_mcse, 1.05 * missing_mass)


def bridge_to_target(
    weights: Weights, missing_mass: float, space: Space, settings: Settings
) -> BridgeEstimate:
    """Add weights until the error, which includes ``missing_mass``, is small enough."""
    while True:
        bridge = solve_bridge(weights.at_proposal, weights.at_draws)
        bridge = replace(bridge, mcse=float(np.hypot(bridge.mcse, missing_mass)))
        if (allowance := _allowance(bridge, missing_mass, space, settings)) < weights.least_cost:
            return bridge
        # A few large steps, so that stopping leans little on the error's noise. Totals stay
        # powers of 2, at which Sobol points are most even.
        shortfall = bridge.mcse / settings.target_mcse if settings.target_mcse else np.inf
        growth = 1 if shortfall < 1.2 else 3 if shortfall < 10 else 15
        weights.extend(min(growth * weights.cost, allowance))


def _allowance(
    bridge: BridgeEstimate, missing_mass: float, space: Space, settings: Settings
) -> int:
    """Return how many more evaluations may be spent on this estimate."""
    if settings.target_mcse and bridge.n_shared >= settings.min_shared_points:
        if bridge.mcse <= reachable_mcse(settings, missing_mass):
            return 0
        if bridge.mcse <= TOLERABLE_MCSE and settings.max_evaluations is None:
            usual = np.clip(USUAL_VALUES // space.dimension, *USUAL_EVALUATIONS)
            return int(usual) - space.spent
    return space.remaining
