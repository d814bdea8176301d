"""Latent variables where the posterior has several modes, or the sampler was stuck."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.findings import codes, warning_codes
from tests.latent.runs import N_DRAWS, assert_integrates, near, over_log_scale, pose, positive, run
from tests.truth import assert_right


@pytest.mark.slow
def test_the_aliases_of_a_frequency_among_many_intercepts():
    rng = np.random.default_rng(0)
    times = rng.integers(12, size=150) + rng.normal(0, 0.02, 150)
    y = rng.normal(np.sin(2 * np.pi * 0.23 * times), np.hypot(0.6, 0.8))
    with pm.Model() as model:
        wave = pm.math.sin(2 * np.pi * pm.Uniform("frequency", 0, 3) * times)
        pm.Normal("y", wave + pm.Normal("u", 0, 0.6, shape=150), 0.8, observed=y)
    grid = np.linspace(0, 3, 30_001)[:, None]
    truth = logsumexp(stats.norm.logpdf(y, np.sin(2 * np.pi * grid * times)).sum(1)) - np.log(
        len(grid)
    )
    estimate = run(pose(model, frequency=near(2.23, 0.002), u=near(np.zeros(150), 0.5)))
    assert_right(estimate, truth, tolerance=0.015)
    assert {"latents-integrated", "missed-modes"} <= set(codes(estimate))
    assert sorted(estimate.modes.location[:3, 0].round(2)) == [0.23, 1.23, 2.23]


@pytest.mark.parametrize("search", ["auto", "off"])
def test_a_scale_that_is_the_same_in_every_draw(search):
    y = np.random.default_rng(0).normal(0, 1.3, 150)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", 0, pm.HalfNormal("scale"), shape=150), 1, observed=y)
    estimate = run(pose(model, scale=np.full(N_DRAWS, 0.5), u=near(y / 3, 0.5)), mode_search=search)
    assert_right(estimate, over_log_scale(lambda s: stats.norm.logpdf(y, 0, np.hypot(1, s)).sum()))


def two_roots(n_groups):
    """Each effect is seen through its square, and the draws have only the positive root."""
    with pm.Model() as model:
        x = pm.Normal("x", 0.5, pm.LogNormal("scale", 0.5, 0.1), shape=n_groups)
        pm.Normal("y", x**2, 0.3, observed=np.full(n_groups, 4.0))
    return pose(model, scale=positive(1.7, 0.1), x=near(np.full(n_groups, 2.0), 0.07))


@pytest.mark.parametrize("n_groups", [3, 130])
def test_effects_with_two_modes_each_are_integrated_over_both(n_groups):
    x, z = np.linspace(-3, 3, 6001), np.linspace(-12, 12, 241)
    prior = stats.norm.pdf(x, 0.5, np.exp(0.5 + 0.1 * z[:, None]))
    one = prior @ stats.norm.pdf(4, x**2, 0.3) / 1000
    truth = logsumexp(stats.norm.logpdf(z) + n_groups * np.log(one)) - np.log(10)
    assert_integrates(two_roots(n_groups), truth, "on a lattice")


def test_peaks_that_move_with_the_hyperparameters_are_followed():
    y = np.array([4.0, 1.0, 0.1, 2.5, 6.0])
    with pm.Model() as model:
        x = 0.5 + pm.LogNormal("scale", 0.7, 0.3) * pm.Normal("z", shape=5)
        pm.Normal("y", x**2, 0.5, observed=y)
    x, u = np.arange(-5, 5, 0.005), np.arange(-1.5, 3, 0.05)
    prior = stats.norm.pdf(x, 0.5, np.exp(u)[:, None])
    each = prior @ stats.norm.pdf(y, x[:, None] ** 2, 0.5) * 0.005
    truth = np.log(stats.norm.pdf(u, 0.7, 0.3) @ each.prod(axis=1) * 0.05)
    scales = positive(1.8, 0.2)
    problem = pose(model, scale=scales, z=(near(y**0.5, 0.1) - 0.5) / scales[:, None])
    assert_integrates(problem, truth, "on a lattice")


@pytest.mark.slow
def test_many_effects_with_more_peaks_than_a_lattice_resolves_are_flagged():
    with pm.Model() as model:
        x = pm.Normal("x", 0.5, pm.LogNormal("scale", 0.5, 0.1), shape=130)
        pm.Normal("y", x**2, 0.003, observed=np.full(130, 4.0))
    problem = pose(model, scale=positive(1.7, 0.1), x=near(np.full(130, 2.0), 0.0007))
    assert "latent-modes" in warning_codes(run(problem, max_evaluations=400_000))


@pytest.mark.slow
def test_a_spike_in_the_prior_of_each_effect_is_not_lost():
    y, widths = np.array([0.45, 0.3, 0.5]), np.array([0.001, 1])
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("x", [0.5, 0.5], [0, 0], widths, shape=3), 0.2, observed=y)
    truth = np.log(stats.norm.pdf(y[:, None], 0, np.hypot(widths, 0.2)).mean(axis=1)).sum()
    assert_right(run(pose(model, x=near(y, 0.2))), truth)


@pytest.mark.slow
def test_a_weak_frequency_among_many_intercepts():
    rng = np.random.default_rng(1)
    times = rng.uniform(0, 60, 60)
    y = rng.normal(0.15 * np.sin(2 * np.pi * 0.23 * times))
    with pm.Model() as model:
        wave = 0.3 * pm.math.sin(2 * np.pi * pm.Uniform("frequency", 0, 1) * times)
        pm.Normal("y", wave + pm.Normal("u", 0, 0.6, shape=60), 0.8, observed=y)
    grid = np.linspace(0, 1, 10_001)[:, None]
    values = stats.norm.logpdf(y, 0.3 * np.sin(2 * np.pi * grid * times)).sum(1)
    estimate = run(pose(model, frequency=near(0.23, 0.001), u=near(np.zeros(60), 0.5)))
    assert_right(estimate, logsumexp(values) - np.log(len(grid)), tolerance=0.015)
    assert "latents-integrated" in codes(estimate)
