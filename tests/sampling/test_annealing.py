import numpy as np
import pytest
from scipy.special import logsumexp

from pymc_hybrid.sampling.annealing import AnnealedWeights
from pymc_hybrid.sampling.bridge import solve_bridge
from tests.sampling.targets import LOG_EVIDENCE, exact_points, make_space, poor_proposal


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("gradient", [True, False])
def test_each_direction_is_unbiased_and_tighter_than_plain_weights(gradient):
    space, rng = make_space(gradient=gradient), np.random.default_rng(0)
    proposal = poor_proposal(space, rng, shift=np.array([0, 1.5]))
    draws = exact_points(space, rng, 4000)
    weights = AnnealedWeights(space, draws, proposal, divergence=6.0, rng=rng)
    up, down = weights.at_proposal.ravel(), weights.at_draws.ravel()
    assert logsumexp(up, b=1 / len(up)) == pytest.approx(LOG_EVIDENCE, abs=0.06)
    assert -logsumexp(-down, b=1 / len(down)) == pytest.approx(LOG_EVIDENCE, abs=0.15)
    assert down.var() < 0.8 * proposal.log_ratio(draws).var()
    bridge = solve_bridge(weights.at_proposal, weights.at_draws)
    assert abs(bridge.log_evidence - LOG_EVIDENCE) < 4 * bridge.mcse < 0.06


def test_it_spends_no_more_than_it_counts():
    space, rng = make_space(max_evaluations=50_000), np.random.default_rng(0)
    weights = AnnealedWeights(
        space, exact_points(space, rng, 500), poor_proposal(space, rng), 6, rng
    )
    before, cost = space.spent, weights.cost
    weights.extend(0)
    assert 0.9 * weights.least_cost < space.spent - before <= weights.least_cost
    assert weights.cost - cost == weights.least_cost
