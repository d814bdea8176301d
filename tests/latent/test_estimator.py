from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_hybrid as pmh
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.structure import Factors, Field
from pymc_hybrid.core.target import Target
from pymc_hybrid.estimator import hybrid
from pymc_hybrid.latent.fields.design import choose_ordering
from tests.findings import codes, warning_codes
from tests.latent.runs import assert_integrates, near, pose, positive, reductions, run
from tests.model.fits import fit_of


@pytest.fixture(scope="module")
def funnel():
    """Neal's funnel, with draws from its mouth alone."""
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=49)
    draws = {"v": near(2.0, 0.5), "x": near(np.zeros(49), 3)}
    problem = replace(pose(model, **draws), divergent_share=0.2)
    structures = {type(structure): structure for structure in problem.structure()}
    return model, draws, replace(problem, structure=structures.values), structures


def test_a_funnel_is_right_where_the_draws_are_not(funnel):
    estimate = assert_integrates(funnel[2], 0, "49 of the 50 parameters ('x')", tolerance=0.005)
    assert len(estimate.partition) == 1
    assert np.exp(estimate.overlap.at_proposal).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("max_mcse", "is_reduced"), [(0.1, False), (1e-4, True)])
def test_a_reduction_that_would_outlast_the_sampler_is_the_fallback(
    monkeypatch, max_mcse, is_reduced
):
    monkeypatch.setattr("pymc_hybrid.estimator.TOLERABLE_SECONDS", 0)
    with pm.Model() as model:
        pm.Normal("x", 0, pm.LogNormal("scale", 0, 0.1), shape=12)
    scale = positive(1, 0.1)
    problem = pose(model, scale=scale, x=scale[:, None] * near(np.zeros(12), 1))
    estimate = run(problem, max_mcse=max_mcse)
    assert ("latents-integrated" in codes(estimate)) == is_reduced
    assert abs(estimate.log_evidence) < 0.02


def test_long_rows_are_factorised_densely_and_short_ones_as_a_band():
    lags = np.subtract.outer(np.arange(1200) % 40, np.arange(40))
    assert choose_ordering(sparse.csr_array(np.ones((1200, 34), bool))).n_banded == 0
    assert choose_ordering(sparse.csr_array((lags == 0) | (lags == 1))).bandwidth == 1


def heavy_tailed_groups():
    with pm.Model() as model:
        pm.StudentT("x", nu=7, sigma=pm.LogNormal("scale"), shape=6)
    return pose(model, scale=positive(1, 1), x=near(np.zeros(6), 1))


@pytest.mark.slow
def test_the_standard_error_is_honest(funnel):
    """Over 40 runs, the spread of true standard scores leaves 0.6 to 1.4 once in thousands."""
    problems = funnel[2], heavy_tailed_groups()
    estimates = [run(problem, seed) for problem in problems for seed in range(20)]
    scores = np.array([estimate.log_evidence / estimate.mcse for estimate in estimates])
    assert (abs(scores) < 1.96).mean() >= 0.85
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.4
    assert scores.reshape(2, -1).std(axis=1).min() > 0.2


def wrong_claims(structures):
    factors, field = structures[Factors], structures[Field]
    yield replace(factors, scopes=factors.scopes[:, np.roll(np.arange(49), 1)])
    yield replace(field, scopes=sparse.csr_array(field.scopes.shape, dtype=bool))
    yield replace(field, quadratic_sites=altered(field.quadratic_sites, lambda t: t + 1e-3 * t**2))
    yield replace(factors, terms=altered(factors.terms, lambda terms: terms + 1e-3 * terms**2))
    yield replace(factors, terms=altered(factors.terms, lambda terms: 1.001 * terms))


def altered(conditioner, change):
    def condition(points):
        given = conditioner(points)
        return given._replace(function=lambda *arguments: change(given.function(*arguments)))

    return condition


@pytest.mark.parametrize("index", range(5))
def test_a_wrong_claim_is_found_out(funnel, index):
    wrong = list(wrong_claims(funnel[3]))[index]
    assert not any(reductions(replace(funnel[2], structure=lambda: [wrong])))


def test_a_structure_that_cannot_be_read_is_passed_over(funnel):
    assert not any(reductions(replace(funnel[2], structure=lambda: 1 / 0)))


class Tilted:
    has_gradient = False

    def __init__(self, density, tilt):
        self._density, self._tilt = density, tilt

    def __call__(self, points, *, gradient):
        return self._density(points, gradient=False)[0] + self._tilt(points), None


def test_a_density_that_was_changed_after_its_structure_was_read(funnel):
    problem = funnel[2]
    by_hyperparameter = Tilted(problem.density, lambda points: stats.norm.logcdf(points[:, 0]))
    assert_integrates(replace(problem, density=by_hyperparameter), np.log(0.5), "closed form")
    by_latent = Tilted(problem.density, lambda points: stats.norm.logcdf(points[:, 5]))
    assert not any(reductions(replace(problem, density=by_latent)))


@pytest.mark.parametrize("cap", [500, 8000])
def test_the_cap_on_evaluations_holds(funnel, cap):
    target, settings = Target(funnel[2]), Settings(target_mcse=0, max_evaluations=cap)
    estimate = hybrid(target, settings, np.random.default_rng(0))
    assert ("latents-integrated" in codes(estimate)) == (cap == 8000)
    assert 0.95 * cap < target.budget.spent <= cap


@pytest.mark.slow
def test_a_smaller_target_is_met(funnel):
    estimate = run(funnel[2], target_mcse=1e-4)
    assert estimate.mcse < 1.01e-4
    assert abs(estimate.log_evidence) < 4e-4


@pytest.mark.slow
def test_mass_that_has_no_end_is_flagged_within_the_default_cap(funnel):
    """The tilt takes the prior of v away, and leaves a flat density."""
    flat = Tilted(funnel[2].density, lambda points: points[:, 0] ** 2 / 18)
    target = Target(replace(funnel[2], density=flat))
    assert warning_codes(hybrid(target, Settings(), np.random.default_rng(0)))
    assert target.budget.spent <= 400_000


@pytest.mark.slow
def test_a_funnel_among_the_hyperparameters():
    with pm.Model() as model:
        scales = pm.Exponential.dist(1, shape=2)
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=scales, compute_corr=False)
        pm.MvNormal("u", 0, chol=pm.math.expand_packed_triangular(2, root), shape=(6, 2))
    packed = np.column_stack([positive(1, seed=1), near(0.0), positive(1, seed=2)])
    assert_integrates(pose(model, root=packed, u=near(np.zeros((6, 2)), 1)), 0, "closed form")


@pytest.mark.slow
def test_a_whole_call_is_the_same_on_any_workers():
    with pm.Model() as model:
        pm.StudentT("x", nu=7, sigma=pm.LogNormal("scale"), shape=6)
    idata = fit_of({"scale": positive(1, 1), "x": near(np.zeros(6), 1)})

    def call(**workers):
        return pmh.compute_log_evidence(
            idata, model=model, compare_with=(), random_seed=1, progressbar=False, **workers
        )

    evidence = call(cores=1)
    assert evidence.reliable
    assert "latents-integrated" in codes(evidence)
    assert evidence.log_evidence == pytest.approx(0, abs=0.015)
    with ThreadPoolExecutor(2) as executor:
        assert call(executor=executor).log_evidence == evidence.log_evidence
    assert call(cores=2).log_evidence == evidence.log_evidence
    assert pmh.Evidence.from_idata(idata).log_evidence == evidence.log_evidence
    assert "latents-integrated" in str(evidence)
    assert pmh.plot_evidence(evidence).has_data()
    assert np.ravel(pmh.plot_partition(idata))[0].has_data()
    plt.close("all")
