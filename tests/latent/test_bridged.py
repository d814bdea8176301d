"""Reductions that leave many hyperparameters, or discrete ones, and so are bridged to the draws."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.findings import codes, message
from tests.latent.runs import pose, run
from tests.truth import assert_right


def test_coefficients_are_integrated_out_under_indicators_too_many_to_sum():
    rng, n_predictors = np.random.default_rng(0), 13
    x = 0.7 * (rng.normal(size=(20, n_predictors)) + rng.normal(size=(20, 1)))
    y = rng.normal(x[:, :3] @ [1.0, -0.7, 0.5])
    with pm.Model() as model:
        beta = pm.Bernoulli("is_in", 0.5, shape=n_predictors) * pm.Normal("b", shape=n_predictors)
        pm.Normal("y", x @ beta, observed=y)
    subsets = np.array([*itertools.product((0, 1), repeat=n_predictors)])
    covariances = np.eye(20) + (x * subsets[:, None]) @ x.T
    each = (
        -(np.linalg.solve(covariances, y) @ y + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
    )
    drawn = rng.choice(subsets, 4000, p=np.exp(each - logsumexp(each)))
    estimate = run(pose(model, is_in=drawn, b=rng.normal(size=drawn.shape)))
    assert "as a Gaussian field" in message(estimate, "latents-integrated")
    assert_right(estimate, logsumexp(each) - np.log(len(subsets)), tolerance=0.015)


@pytest.mark.slow
def test_a_noisy_inner_integral_does_not_bias_the_bridge():
    """Heavy-tailed coefficients that meet no data stay outside, and leave the evidence as it is."""
    rng, x = np.random.default_rng(0), np.linspace(-8, 8, 801)
    y = rng.poisson(np.exp(rng.normal(size=300)))
    with pm.Model() as model:
        for index in range(24):
            pm.Logistic(f"idle{index}")
        pm.Poisson("y", pm.math.exp(pm.Normal("x", shape=300)), observed=y)
    joint = stats.poisson.pmf(y[:, None], np.exp(x)) * stats.norm.pdf(x)
    latents = np.array([rng.choice(x, 3000, p=row / row.sum()) for row in joint]).T
    idle = {f"idle{index}": rng.logistic(size=3000) for index in range(24)}
    estimate = run(pose(model, x=latents, **idle))
    assert "latents-integrated" in codes(estimate)
    assert_right(estimate, np.log(joint.sum(axis=1) * 0.02).sum(), tolerance=0.02)
