"""The mixture for many peaks, started from a background that knows none of them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.modes.background import Components, cover_peaks
from pymc_hybrid.modes.mode import Mode
from pymc_hybrid.modes.space import SearchSpace, Torus
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand
from tests.estimator.runs import normal_case


def covered(seed, max_evaluations):
    """Twenty narrow peaks hold three tenths of the mass, and a wide normal the rest."""
    rng = np.random.default_rng(seed)
    centres = np.r_[rng.normal(size=(20, 3)), np.zeros((1, 3))]
    scales = np.r_[np.tile([0.01, 0.2, 0.2], (20, 1)), np.ones((1, 3))]
    heights = np.log(np.r_[np.full(20, 0.015), 0.7] / (np.sqrt(2 * np.pi) * scales).prod(axis=1))

    def terms(x):
        return heights - (((x[:, None] - centres) / scales) ** 2).sum(axis=2) / 2

    def gradient(x):
        return (softmax(terms(x), axis=1)[..., None] * (centres - x[:, None]) / scales**2).sum(1)

    case = replace(
        normal_case(np.eye(3)), log_density=lambda x: logsumexp(terms(x), axis=1), gradient=gradient
    )
    whole = Integrand.of(Target(case.problem(draws := case.sample(rng, 500))))
    torus = Torus(np.arange(0))
    wide = Mode.of(SearchSpace(whole, torus), draws)
    start = Components([wide.shape], np.ones(1), np.arange(3) == 0)
    space = SearchSpace(whole.within(budget := Budget(max_evaluations)), torus)
    with np.errstate(all="ignore"):
        proposal, _ = cover_peaks(space, [wide], start, Settings(), rng)
        samplers = [
            ImportanceSampler(whole, q, 2**15, rng) for q in (start.proposal([wide]), proposal)
        ]
    return *samplers, budget


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_components_go_to_the_peaks_that_the_weights_show(seed):
    before, after, _ = covered(seed, 200_000)
    assert after.sample.relative_variance < before.sample.relative_variance / 5
    assert after.estimate().log_value == pytest.approx(0, abs=0.015)


def test_a_short_budget_leaves_half_for_the_estimate():
    _, after, budget = covered(0, 3000)
    assert 0 < budget.spent <= 1500
    assert abs((integral := after.estimate()).log_value) < 4 * integral.mcse
