"""Posteriors with more combinations of modes than the chains or the search can list."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_hybrid as pmh
from tests.findings import codes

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


@pytest.mark.slow
def test_the_error_allows_for_lesser_modes_that_only_the_given_draws_saw():
    model, truth = outlier_regression(1)
    with warnings.catch_warnings(action="ignore"):
        idata = pm.sample(model=model, chains=4, cores=1, random_seed=1, progressbar=False)
        found = pmh.compute_log_evidence(idata, model=model, random_seed=1, progressbar=False)
    assert "draws-rejuvenated" in codes(found)
    assert abs(found.log_evidence - truth) < 3 * found.mcse
