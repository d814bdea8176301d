"""Fields whose terms have heavy tails or a spike, as in robust models and the Bayesian lasso."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_hybrid.latent.fields import approximation, corrections
from tests.latent.runs import assert_integrates, near, pose, positive, reductions

SIZE = 12
# The graph cannot tell that the predictors are orthogonal, which makes the truth a product.
ROTATION = stats.ortho_group.rvs(SIZE, random_state=0)
EFFECTS = np.linspace(-1.2, 1.2, SIZE)
LOG_VARIANCES = np.arange(-20, 20, 0.1)
# Each prior, and the law of the variance that makes it a mixture of normals.
PRIORS = {
    "laplace": (lambda scale: pm.Laplace("b", 0, scale, shape=SIZE), stats.expon(scale=2)),
    "student": (
        lambda scale: pm.StudentT("b", nu=3, sigma=scale, shape=SIZE),
        stats.invgamma(1.5, scale=1.5),
    ),
    "cauchy": (lambda scale: pm.Cauchy("b", 0, scale, shape=SIZE), stats.invgamma(0.5, scale=0.5)),
}
SCALE_PRIOR = stats.lognorm(3, scale=np.exp(-3))


def log_likelihood(name, scale):
    variances = np.exp(LOG_VARIANCES)
    weights = 0.1 * variances * PRIORS[name][1].pdf(variances)
    return np.log(stats.norm.pdf(EFFECTS[:, None], 0, (1 + scale**2 * variances) ** 0.5) @ weights)


@cache
def regression(name):
    with pm.Model() as model:
        b = PRIORS[name][0](pm.LogNormal("scale", -3, 3))
        pm.Normal("y", ROTATION @ b, 1, observed=ROTATION @ EFFECTS)
    return pose(model, scale=positive(0.1, 0.5), b=near(np.zeros(SIZE), 0.1))


def field_of(name):
    return next(each for each in reductions(regression(name)) if each.dimension == 1)


@cache
def lasso():
    return field_of("laplace")


@pytest.mark.parametrize(
    "name", ["laplace", *(pytest.param(x, marks=pytest.mark.slow) for x in ("student", "cauchy"))]
)
def test_coefficients_whose_scale_may_be_zero(name):
    scales = SCALE_PRIOR.ppf((np.arange(400) + 0.5) / 400)
    truth = special.logsumexp([log_likelihood(name, scale).sum() for scale in scales], b=1 / 400)
    assert_integrates(regression(name), truth, "Gaussian field, by importance sampling")


@given(st.floats(-18, 2))
def test_a_laplace_prior_is_integrated_at_any_scale(log_scale):
    scale = np.exp(log_scale)
    with np.errstate(all="ignore"):
        found = lasso().evaluate(np.full((8, 1), log_scale)).log_density
    truth = log_likelihood("laplace", scale).sum() + SCALE_PRIOR.logpdf(scale) + log_scale
    assert found.mean() == pytest.approx(truth, abs=0.08)


@pytest.mark.slow
def test_a_scale_that_is_lost_to_rounding_fails_aloud():
    log_scales = np.arange(-100.0, 0, 0.5)
    with np.errstate(all="ignore"):
        found = field_of("cauchy").evaluate(log_scales[:, None]).log_density
    truth = [log_likelihood("cauchy", scale).sum() for scale in np.exp(log_scales)]
    assert not (np.abs(found - truth - stats.norm.logpdf(log_scales, -3, 3)) > 0.5).any()
    assert np.isfinite(found[log_scales > -25]).all()


def test_a_fit_that_never_reaches_the_spike_fails_aloud(monkeypatch):
    integrand = lasso()
    monkeypatch.setattr(approximation, "MAX_ROUNDS", 4)
    with np.errstate(all="ignore"):
        found = integrand.evaluate(np.array([[-2.0], [-15.0]])).log_density
    assert np.isnan(found).tolist() == [False, True]


def test_heavy_tails_that_cannot_be_followed_leave_the_field_to_another_route(monkeypatch):
    monkeypatch.setattr(corrections, "MAX_SKEWED_SITES", 0)
    assert all(each.dimension > 1 for each in reductions(regression("student")))
