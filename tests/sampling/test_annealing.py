import numpy as np
import pytest
from scipy.special import logsumexp

from pymc_hybrid.sampling.annealing import STEP_COST, AnnealedSampler, tune_angles
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.transport.base import log_ratio
from pymc_hybrid.transport.proposal import Proposal
from tests.sampling.targets import LOG_EVIDENCE, exact_points, make_integrand, poor_map

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def annealed(integrand):
    rng = np.random.default_rng(0)
    transport, draws = (
        poor_map(integrand, rng, shift=np.array([0, 1.5])),
        exact_points(integrand, rng, 4000),
    )
    plain = ImportanceSampler(integrand, Proposal.of(2, [transport]), 1024, rng)
    plain.at_draws[0] = log_ratio(transport, draws)[None]
    return plain, AnnealedSampler(plain, draws, tune_angles(plain, draws, rng), 24, rng)


@pytest.mark.parametrize("gradient", [True, False])
def test_each_direction_is_unbiased_and_tighter_than_plain_weights(gradient):
    plain, sampler = annealed(make_integrand(gradient=gradient))
    sampler.extend(12_000)
    up, down = sampler.sample.log_weight.ravel(), sampler.at_draws[0].ravel()
    assert logsumexp(up, b=1 / len(up)) == pytest.approx(LOG_EVIDENCE, abs=0.06)
    assert -logsumexp(-down, b=1 / len(down)) == pytest.approx(LOG_EVIDENCE, abs=0.15)
    assert down.var() < 0.8 * plain.at_draws[0].var()
    integral = sampler.estimate()
    assert abs(integral.log_value - LOG_EVIDENCE) < 4 * integral.mcse < 0.06


def test_a_point_costs_what_it_says():
    _, sampler = annealed(integrand := make_integrand())
    before = integrand.budget.spent
    sampler.extend(160)
    assert 0.9 < STEP_COST * (integrand.budget.spent - before) / (160 * sampler.point_cost) <= 1


@pytest.mark.parametrize("far_share", [0.0, 0.2])
def test_given_draws_that_the_particles_do_not_reach_show_their_mass(far_share):
    _, sampler = annealed(integrand := make_integrand())
    sampler.extend(4000)
    log_weight = sampler.log_weight_at(exact_points(integrand, np.random.default_rng(1), 500))
    assert -logsumexp(-log_weight, b=1 / 500) == pytest.approx(LOG_EVIDENCE, abs=0.3)
    # As in a mode that particles enter e²⁰ times too seldom.
    log_weight[: int(500 * far_share)] += 20
    sampler.at_given = log_weight, np.full(500, 1 / 500)
    assert sampler.unreached_mass(LOG_EVIDENCE) == pytest.approx(far_share, abs=0.01)
