"""Posteriors with more combinations of modes than the chains or the search can list."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_hybrid as pmh
from pymc_hybrid.estimator import leaves
from tests.findings import warning_codes

N_COEFFICIENTS, N_ROWS, WEIGHTS, SCALES = 25, 3, [0.8, 0.2], [0.25, 8]


def outlier_regression(seed):
    """Its design is a rotation of a one-way layout, so the evidence is a product of integrals."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 1.5, (N_COEFFICIENTS, 1)) + rng.normal(0, 0.5, (N_COEFFICIENTS, N_ROWS))
    y += (rng.random(y.shape) < 0.2) * rng.normal(0, 3, y.shape)
    rotation = np.linalg.qr(rng.normal(size=(N_COEFFICIENTS, N_COEFFICIENTS)))[0]
    with pm.Model() as model:
        mean = np.repeat(rotation, N_ROWS, axis=0) @ pm.Normal("b", 0, 2, shape=N_COEFFICIENTS)
        means = pm.math.stack([mean, mean], axis=1)
        pm.NormalMixture("y", w=WEIGHTS, mu=means, sigma=SCALES, observed=y.ravel())
    grid, step = np.linspace(-15, 15, 6001, retstep=True)
    terms = stats.norm.logpdf((y[..., None] - grid)[..., None], 0, SCALES)
    values = logsumexp(terms, b=WEIGHTS, axis=-1).sum(axis=1) + stats.norm.logpdf(grid, 0, 2)
    return model, logsumexp(values, b=step, axis=1).sum()


def evidence_and_truth(data_seed, seed):
    model, truth = outlier_regression(data_seed)
    with warnings.catch_warnings(action="ignore"):
        idata = pm.sample(model=model, chains=4, cores=1, random_seed=seed, progressbar=False)
        found = pmh.compute_log_evidence(idata, model=model, random_seed=seed, progressbar=False)
    return found, truth


@pytest.mark.slow
@pytest.mark.parametrize(("data_seed", "seed"), [(1, 1), (1, 4), (4, 4)])
def test_the_error_allows_for_lesser_modes_that_only_the_given_draws_saw(data_seed, seed):
    found, truth = evidence_and_truth(data_seed, seed)
    assert "unreached-draws" in warning_codes(found)
    assert abs(found.log_evidence - truth) < 3 * found.mcse


@pytest.mark.slow
def test_draws_that_are_spread_thinly_over_many_modes_raise_the_flag_too():
    found, _ = evidence_and_truth(14, 14)
    assert "unreached-draws" in warning_codes(found)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_draws_of_a_mixture_are_checked_though_they_show_one_mode(is_mixed, monkeypatch):
    checked, at_given = [], leaves._at_given
    monkeypatch.setattr(leaves, "_at_given", lambda *a: checked.append(a) or at_given(*a))
    y = np.random.default_rng(0).normal(0, 0.25, 30)
    with pm.Model() as model:
        mean = pm.Normal("mean")
        if is_mixed:
            pm.NormalMixture("y", w=WEIGHTS, mu=[mean, mean], sigma=SCALES, observed=y)
        else:
            pm.StudentT("y", nu=4, mu=mean, sigma=0.25, observed=y)
        idata = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)
    found = pmh.compute_log_evidence(idata, model=model, random_seed=1, progressbar=False)
    assert found.reliable
    assert bool(checked) == is_mixed
