"""Integrate over θ, with a proposal that starts from the draws and then follows its own weights.

The draws never enter the estimate, so it does not matter where the sampler failed to go.
"""

from dataclasses import replace

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.integrator import Unsuitable
from pymc_hybrid.latent.marginal import Marginal
from pymc_hybrid.latent.outer.effort import Effort
from pymc_hybrid.latent.outer.pool import Pool
from pymc_hybrid.latent.outer.proposal import Proposal
from pymc_hybrid.latent.outer.stage import N_REPLICATES, Stage
from pymc_hybrid.latent.outer.surrogate import MAX_POINTS, fit_surrogate

MAX_ROUNDS = 8
# The wide component's share while mass beyond the draws is looked for. In many dimensions few of
# its points land anywhere useful.
EXPLORING_SHARE, EXPLORING_SHARE_OF_MANY, MANY_DIMENSIONS = 0.5, 0.25, 8
# An error this many times the target is cut faster by a better surrogate than by more points.
FAR_FROM_TARGET = 1.5


def integrate_outer(
    marginal: Marginal, draws: Array, effort: Effort, rng: np.random.Generator
) -> Stage:
    """Return the stage that holds the estimate; ``draws`` is (chain, draw, θ)."""
    pool = Pool(draws)
    proposal = _explore(marginal, pool, effort, rng)
    while True:
        log_scale = pool.log_evidence()
        surrogate = fit_surrogate(proposal, pool.points, pool.log_density - log_scale)
        stage = Stage(marginal, proposal, surrogate, log_scale, rng)
        stage.extend(min(max(len(pool.points), 2 * effort.round_size), effort.points_left()))
        error = stage.estimate()[1]
        can_learn = len(pool.points) < MAX_POINTS and error > FAR_FROM_TARGET * effort.target_mcse
        can_repeat = effort.points_left(error) > 4 * len(stage.points) and len(pool) < MAX_ROUNDS
        if not (marginal.dimension and can_repeat and (can_learn or not stage.covers)):
            break
        pool.add(stage)
        proposal = pool.fit_proposal(rng)

    while error > effort.target_mcse and (left := effort.points_left(error)) >= N_REPLICATES:
        stage.extend(min(len(stage.points), left))
        error = stage.estimate()[1]
    return stage


def _explore(marginal: Marginal, pool: Pool, effort: Effort, rng: np.random.Generator) -> Proposal:
    """Refit the proposal until its own wide points find nothing that it lacks."""
    share = EXPLORING_SHARE if marginal.dimension <= MANY_DIMENSIONS else EXPLORING_SHARE_OF_MANY
    proposal = pool.fit_proposal(rng)
    while True:
        stage = Stage(marginal, replace(proposal, wide_share=share), None, -np.inf, rng)
        stage.extend(effort.round_size)
        if not np.isfinite(stage.log_weights).any():
            raise Unsuitable("the marginal density is zero near the draws")
        pool.add(stage)
        proposal = pool.fit_proposal(rng)
        is_done = stage.covers and len(pool) >= effort.n_exploring_rounds
        if is_done or len(pool) == MAX_ROUNDS or effort.points_left() < 3 * effort.round_size:
            return proposal
