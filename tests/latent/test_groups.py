import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_hybrid.latent.groups.curvature import Normals, fit_normals, integrate_quadratic
from pymc_hybrid.latent.groups.lattice import LatticeRule
from pymc_hybrid.latent.integrator import Noise
from tests.latent.runs import (
    N_DRAWS,
    assert_integrates,
    near,
    over_log_scale,
    pose,
    positive,
    run,
)
from tests.truth import assert_right

GRID = np.arange(-12, 12, 0.05)


def standard_start(size, n_groups):
    return Normals(np.zeros((size, 1, n_groups)), np.eye(size)[..., None, None].repeat(n_groups, 3))


@given(st.integers(1, 4), st.integers(0, 1000))
def test_a_quadratic_is_integrated_exactly_from_any_start(size, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size + 1)) * 10 ** rng.uniform(-1, 1, (size, 1))
    normal = stats.multivariate_normal(rng.normal(0, 3, size), root @ root.T)

    def density(rows, values):
        return normal.logpdf(np.moveaxis(values, 0, -1)).reshape(values.shape[1:])

    found = integrate_quadratic(density, np.arange(1), standard_start(size, 1))
    assert found[0, 0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("size", "rule"), [(1, LatticeRule(5, 1.35)), (3, LatticeRule(17, 1.35))])
def test_a_coarse_lattice_is_unbiased(size, rule):
    def density(rows, values):
        return stats.loggamma.logpdf(values - 4, 2).sum(axis=0)

    rows = np.arange(1)
    normals = fit_normals(density, rows, standard_start(size, 4000))
    estimates = np.exp(rule.integrate(density, rows, normals, Noise(np.random.default_rng(0))))
    assert 0 < estimates.std() < 0.3
    assert estimates.mean() == pytest.approx(1, abs=4 * estimates.std() / np.sqrt(4000))


@pytest.mark.parametrize("is_centred", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_in_groups_of_unequal_size(is_centred):
    rng = np.random.default_rng(1)
    group, effects = rng.integers(12, size=50), rng.normal(0, 0.7, 12)
    y = rng.poisson(np.exp(effects[group]))
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        u = pm.Normal("u", 0, sd, shape=12) if is_centred else sd * pm.Normal("u", shape=12)
        pm.Poisson("y", pm.math.exp(u[group]), observed=y)

    def log_likelihood(sd):
        terms = np.eye(12)[group].T @ stats.poisson.logpmf(y[:, None], np.exp(sd * GRID))
        return special.logsumexp(terms + stats.norm.logpdf(GRID), axis=1, b=0.05).sum()

    problem = pose(model, sd=positive(0.7), u=near(effects))
    assert_integrates(problem, over_log_scale(log_likelihood), "12 independent groups")


@pytest.mark.slow
def test_the_horseshoes_pairs():
    y = np.array([7, -4, 0.3, -0.5, 1.1, 0, 0.8, -1.4])
    with pm.Model() as model:
        scales = pm.HalfNormal("tau") * pm.HalfCauchy("local", 1, shape=8)
        pm.Normal("y", scales * pm.Normal("z", shape=8), 1, observed=y)

    def log_likelihood(tau):
        terms = stats.norm.logpdf(y[:, None], 0, np.hypot(1, tau * np.exp(2 * GRID)))
        return special.logsumexp(terms, axis=1, b=0.1 / np.pi / np.cosh(2 * GRID)).sum()

    problem = pose(model, tau=positive(0.8), local=positive(1 + abs(y), 1), z=near(y / 6, 0.7))
    assert_integrates(problem, over_log_scale(log_likelihood), "closed form and by importance")


@pytest.mark.slow
def test_groups_that_lack_some_of_the_coordinates():
    y = np.array([3, 0, 7, 5, 9])
    with pm.Model() as model:
        p, q = pm.Beta("p", 2, 3, shape=5), pm.Beta("q", 1, 1, shape=3)
        pm.Binomial("y", 10, pm.math.concatenate([p[:3] * q, p[3:]]), observed=y)
        pm.Normal("spare", 0, pm.HalfNormal("sd"), shape=4)
    nodes, weights = special.roots_sh_legendre(20)
    prior = weights * stats.beta.pdf(nodes, 2, 3)
    paired = [prior @ stats.binom.pmf(k, 10, np.outer(nodes, nodes)) @ weights for k in y[:3]]
    truth = np.log(paired).sum() + stats.betabinom.logpmf(y[3:], 10, 2, 3).sum()
    draws = {"p": special.expit(near(np.zeros(5))), "q": special.expit(near(np.zeros(3)))}
    problem = pose(model, **draws, sd=positive(1), spare=near(np.zeros(4), 1))
    assert_integrates(problem, truth, "9 independent groups")


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.01])
def test_a_far_mode_in_one_group_is_not_lost(share):
    weights = np.array([[1 - share, share], *[[1 - 1e-9, 1e-9]] * 3])
    with pm.Model() as model:
        centres = pm.Normal("centre") + np.array([0, 300])
        pm.NormalMixture("x", weights, centres, 1, shape=4)
    centre = near(0.0, 1)
    x = centre[:, None] + near(np.zeros(4), 1)
    x[: int(share * N_DRAWS), 0] += 300
    assert_right(run(pose(model, centre=centre, x=x)), 0.0, tolerance=0.015)
