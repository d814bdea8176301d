"""Centred effects whose scale may be all but zero, where no sampler follows them."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_hybrid.latent.groups.curvature import Normals, fit_normals
from pymc_hybrid.latent.groups.lattice import LatticeRule
from pymc_hybrid.latent.integrator import Noise
from tests.findings import message
from tests.latent.runs import assert_integrates, near, pose, positive, run

N_GROUPS = 20
LEVELS = (np.arange(1000) + 0.5) / 1000
COUNTS = np.random.default_rng(0).binomial(12, 0.3, N_GROUPS)


def integrate_from_afar(log_density):
    """The integrals of 50 densities, whose peaks lie anywhere near a standard normal start."""
    rng, rows = np.random.default_rng(0), np.arange(1)
    peaks = rng.normal(0, 3, 50)

    def density(rows, values):
        return log_density(values[0] - peaks)

    with np.errstate(all="ignore"):
        normals = fit_normals(density, rows, Normals(np.zeros((1, 1, 50)), np.ones((1, 1, 1, 50))))
        return LatticeRule(43, 2.8).integrate(density, rows, normals, Noise(rng))


@given(st.sampled_from([stats.norm(), stats.logistic(), stats.t(4)]), st.floats(-18, 1))
def test_a_peak_of_any_width_is_integrated_or_fails_aloud(family, log_width):
    width = 10**log_width
    found = integrate_from_afar(lambda x: family.logpdf(x / width) - np.log(width))
    assert not (np.abs(found) > 0.02).any()
    assert log_width < -6 or np.isfinite(found).all()


def test_a_fit_that_circles_a_shoulder_has_not_failed():
    y, rows = np.linspace(-4, 4, 2000), np.arange(1)

    def density(rows, values):
        return stats.cauchy.logpdf(values[0], 0, 0.3) + stats.norm.logpdf(y, values[0])

    with np.errstate(all="ignore"):
        start = Normals(0.15 * y[None, None], np.ones((1, 1, 1, len(y))))
        normals = fit_normals(density, rows, start)
    found = LatticeRule(43, 2.8).integrate(density, rows, normals, Noise(np.random.default_rng(0)))
    assert np.abs(found - np.log(special.voigt_profile(y, 1, 0.3))).mean() < 0.01


def test_a_density_that_is_mostly_rounding_fails():
    def log_density(x):
        return stats.gamma.logpdf(np.exp(x), 1e15, scale=1e-15) + x

    assert np.isnan(integrate_from_afar(log_density)).all()


@pytest.mark.parametrize("power", [1, 0.3])
def test_the_neck_of_a_mixed_model_counts_in_full(power):
    with pm.Model() as model:
        u = pm.Normal("u", -0.8, pm.Gamma("sd", power, 1), shape=N_GROUPS)
        pm.Binomial("y", 12, logit_p=u, observed=COUNTS)
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    p = special.expit(-0.8 + stats.gamma.ppf(LEVELS, power)[:, None, None] * nodes)
    truth = (stats.binom.pmf(COUNTS[:, None], 12, p) @ weights / weights.sum()).prod(axis=1).mean()
    problem = pose(model, sd=positive(0.25, 0.5), u=near(np.full(N_GROUPS, -0.8), 0.25))
    assert_integrates(problem, np.log(truth), "20 independent groups", tolerance=0.008)


@pytest.mark.slow
def test_a_beta_hierarchy_with_no_overdispersion():
    with pm.Model() as model:
        size = pm.LogNormal("size", 6, 5)
        p = pm.Beta("p", 0.3 * size, 0.7 * size, shape=N_GROUPS)
        pm.Binomial("y", 12, p, observed=COUNTS)
    size = np.exp(stats.norm.ppf(LEVELS, 6, 5))[:, None]
    truth = stats.betabinom.pmf(COUNTS, 12, 0.3 * size, 0.7 * size).prod(axis=1).mean()
    problem = pose(model, size=positive(80, 1), p=near(np.full(N_GROUPS, 0.3), 0.05))
    assert_integrates(problem, np.log(truth), "20 independent groups")


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [True, False])
def test_a_neck_that_rounding_cuts_off_is_flagged(reduce):
    """A tenth of this prior lies under 1e-10."""
    y = np.random.default_rng(0).normal(1, 1, 12)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 1)
        x = pm.GaussianRandomWalk("x", sigma=pm.Gamma("sd", 0.1, 1), init_dist=start, shape=12)
        pm.Normal("y", x, 1, observed=y)
    sd = positive(0.15, 0.7)
    walks = near([y.mean()], 0.3) + sd[:, None] * near(np.zeros(12), 1).cumsum(axis=1)
    estimate = run(pose(model, sd=sd, x=walks), reduce=reduce)
    assert not estimate.reliable
    assert "sd" in message(estimate, "funnel-out-of-reach")


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "n_groups"), [(1, 15), (4, 15), (4, 5), (200, 15)])
def test_a_missed_neck_about_a_bounded_mean_is_flagged_if_not_integrated_out(nu, n_groups):
    """The mean's transform bends the neck. The draws are exact, but lack a fifth of it."""
    rng, size = np.random.default_rng(0), 400_000
    y = np.linspace(-1, 1, n_groups)
    with pm.Model() as model:
        mean, sd = pm.Uniform("mean", -1, 1), pm.HalfNormal("sd", 0.3)
        pm.Normal("y", pm.StudentT("u", nu=nu, mu=mean, sigma=sd, shape=n_groups), 1, observed=y)
    mean, sd = rng.uniform(-1, 1, size), np.abs(rng.normal(0, 0.3, size))
    u = mean[:, None] + sd[:, None] * rng.standard_t(nu, (size, n_groups))
    weights = special.softmax(stats.norm.logpdf(y, u).sum(axis=1))
    kept = rng.choice(size, 2500, replace=False, p=weights)
    kept = kept[sd[kept] > np.quantile(sd[kept], 0.2)]
    estimate = run(pose(model, mean=mean[kept], sd=sd[kept], u=u[kept]), reduce=False)
    assert "'sd" in message(estimate, "funnel-out-of-reach")
