from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_hybrid.core.effort import Effort
from pymc_hybrid.latent.fields import corrections
from pymc_hybrid.latent.fields.cholesky import Cholesky
from pymc_hybrid.latent.fields.design import Precision
from tests.latent.runs import assert_integrates, near, over_log_scale, pose, positive

STEPS = np.arange(1, 21)
WALK = np.minimum.outer(STEPS, STEPS)
Y = np.sin(STEPS / 3) + np.random.default_rng(0).normal(0, 0.5, 20)
GROUP, ITEM = np.divmod(np.arange(20), 4)


@given(st.integers(0, 6), st.integers(0, 3), st.integers(0, 3), st.integers(0, 1000))
def test_a_bordered_band_is_factorised_as_a_dense_matrix_is(n_banded, bandwidth, n_border, seed):
    size, rng = n_banded + n_border + (not n_banded), np.random.default_rng(seed)
    rows, columns = np.indices((size, size))
    matrix = rng.uniform(-1, 1, (size, size))
    matrix[(abs(rows - columns) > bandwidth) & (np.maximum(rows, columns) < n_banded)] = 0
    matrix = matrix + matrix.T + 2 * size * np.eye(size)
    band = np.zeros((bandwidth + 1, n_banded))
    for k in range(min(bandwidth + 1, n_banded)):
        band[k, : n_banded - k] = matrix[:n_banded, :n_banded].diagonal(k)
    parts = band, matrix[:n_banded, n_banded:], matrix[n_banded:, n_banded:]
    found = Cholesky.of(Precision(*(part[None] for part in parts)))
    assert 2 * found.log_determinant[0] == pytest.approx(np.linalg.slogdet(matrix)[1])
    inverse = found.colour(found.whiten(np.eye(size)[None]))[0]
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)


def summed_walk(sd):
    return (sd * pm.Normal("x", shape=20)).cumsum(), WALK


def centred_walk(sd):
    return pm.GaussianRandomWalk("x", sigma=sd, init_dist=pm.Normal.dist(0, sd), shape=20), WALK


def second_order_autoregression(sd):
    x = pm.AR("x", [0.5, 0.3], sigma=sd, init_dist=pm.Normal.dist(0, sd, shape=2), shape=20)
    differences = np.eye(20) - 0.5 * np.eye(20, k=-1) - 0.3 * np.eye(20, k=-2)
    differences[1, 0] = 0
    return x, np.linalg.inv(differences.T @ differences)


def crossed_effects(sd):
    x = pm.Normal("x", 0, sd, shape=9)
    return x[GROUP] + x[5 + ITEM], 1.0 * np.equal.outer(GROUP, GROUP) + np.equal.outer(ITEM, ITEM)


def zero_sum_effects(sd):
    return pm.ZeroSumNormal("x", sd, shape=20), np.eye(20) - 1 / 20


def gaussian_process(sd):
    kernel = np.exp(-abs(np.subtract.outer(STEPS, STEPS)) / 4)
    return pm.MvNormal("x", np.zeros(20), sd**2 * kernel), kernel


@pytest.mark.parametrize(
    "define",
    [
        summed_walk,
        *(
            pytest.param(define, marks=pytest.mark.slow)
            for define in (
                centred_walk,
                second_order_autoregression,
                crossed_effects,
                zero_sum_effects,
                gaussian_process,
            )
        ),
    ],
)
def test_a_gaussian_likelihood_has_a_closed_form(define):
    with pm.Model() as model:
        field, covariance = define(pm.HalfNormal("sd"))
        pm.Normal("y", pm.Normal("level", 0, 2) + field, 0.5, observed=Y)
    truth = over_log_scale(
        lambda sd: stats.multivariate_normal.logpdf(Y, cov=4 + sd**2 * covariance + np.eye(20) / 4)
    )
    x = near(np.zeros(9 if define is crossed_effects else 20))
    problem = pose(model, sd=positive(0.4), level=near(0.0), x=x - x.mean(axis=1, keepdims=True))
    assert_integrates(problem, truth, "Gaussian field, in closed form", tolerance=0.005)


@pytest.mark.parametrize("is_summed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_on_a_walk_match_a_forward_pass_on_a_grid(is_summed):
    seen = np.r_[0:8, 12:20, 19]  # Some steps have no count, and one has two.
    y = np.random.default_rng(1).poisson(np.exp(Y[seen]))
    with pm.Model() as model:
        sd = 0.2 + pm.HalfNormal("extra")
        walk = (summed_walk if is_summed else centred_walk)(sd)[0]
        pm.Poisson("y", pm.math.exp(walk[seen]), observed=y)
    grid = np.arange(-15, 6, 0.12)
    emissions = np.exp(np.eye(20)[seen].T @ stats.poisson.logpmf(y[:, None], np.exp(grid)))

    def log_likelihood(extra):
        step = 0.12 * stats.norm.pdf(grid, grid[:, None], 0.2 + extra)
        mass = 0.12 * stats.norm.pdf(grid, 0, 0.2 + extra) * emissions[0]
        for emission in emissions[1:]:
            mass = mass @ step * emission
        return np.log(mass.sum())

    x = near(np.zeros(20), 1) if is_summed else near(np.sin(STEPS / 3))
    problem = pose(model, extra=positive(0.2), x=x / 3 if is_summed else x)
    assert_integrates(problem, over_log_scale(log_likelihood), "along its chain", tolerance=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("size", [60, 200])
def test_a_dense_skewed_field(size, monkeypatch):
    """The covariance is that of a shared level, so the truth is two nested quadratures."""
    y = np.random.default_rng(2).poisson(0.4, size)
    with pm.Model() as model:
        x = pm.MvNormal("x", -np.ones(size), 0.2 + 1.5 * np.eye(size))
        pm.Poisson("y", pm.math.exp(x), observed=y)
    levels, grid = np.arange(-3, 1, 0.02), np.arange(-12, 5, 0.1)
    given_level = stats.poisson.pmf(y[:, None], np.exp(grid)) @ stats.norm.pdf(
        grid[:, None], levels, 1.5**0.5
    )
    truth = special.logsumexp(
        np.log(0.1 * given_level).sum(axis=0), b=0.02 * stats.norm.pdf(levels, -1, 0.2**0.5)
    )
    # The smaller field would do without following the skew.
    monkeypatch.setattr(corrections, "SKEWED_VARIANCE", 0.0)
    assert_integrates(pose(model, x=near(np.log(y + 0.2))), truth, "by importance sampling")


@pytest.mark.slow
def test_a_regression_with_many_binary_outcomes():
    """Each coefficient has its own rows, but a rotation hides that from the graph."""
    rng = np.random.default_rng(3)
    rotation, owner = stats.ortho_group.rvs(50, random_state=rng), np.arange(50).repeat(6)
    y = rng.binomial(1, 0.6, 300)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=rotation[owner] @ pm.Normal("beta", shape=50), observed=y)
    grid, ones = np.arange(-8, 8, 0.1), np.bincount(owner, y)[:, None]
    terms = ones * special.log_expit(grid) + (6 - ones) * special.log_expit(-grid)
    truth = special.logsumexp(terms, axis=1, b=0.1 * stats.norm.pdf(grid)).sum()
    assert_integrates(pose(model, beta=near(np.zeros(50))), truth, "by importance sampling")


def test_a_short_fit_of_a_costly_model_rules_no_reduction_out():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 400)) / 20, rng.normal(size=30)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("b", shape=400), observed=y)
    problem = replace(pose(model, b=near(np.zeros(400), 1)), effort=Effort(0.01, sampler_steps=100))
    truth = stats.multivariate_normal.logpdf(y, cov=np.eye(30) + x @ x.T)
    assert_integrates(problem, truth, "in closed form")
