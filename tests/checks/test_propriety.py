"""Improper priors, under data that do or do not make the posterior proper."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy.special import gammaln

import pymc_hybrid as pmh
from tests.findings import message, warning_codes
from tests.model.fits import fit_of
from tests.truth import assert_right

pytestmark = pytest.mark.slow


def evidence_of(model, fit=None):
    with warnings.catch_warnings(action="ignore"):
        fit = fit or pm.sample(
            300, tune=300, chains=2, cores=1, random_seed=1, model=model, progressbar=False
        )
        return pmh.compute_log_evidence(
            fit, model=model, allow_improper=True, random_seed=0, cores=1, progressbar=False
        )


def flat_normal(y):
    pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=y)


def log_uniform_group_scale():
    effects = pm.Normal("effects", 0, pm.math.exp(pm.Flat("log_tau")), shape=6)
    pm.Normal("y", effects, observed=[6, -4, 2, 0, 8, -6.0])


def flat_dispersion():
    y = np.random.default_rng(0).negative_binomial(3, 0.3, 40)
    pm.NegativeBinomial("y", mu=pm.Exponential("mu", 0.1), alpha=pm.HalfFlat("alpha"), observed=y)


@pytest.mark.parametrize(
    ("build", "name"),
    [(log_uniform_group_scale, "log_tau"), (flat_dispersion, "alpha")],
)
def test_an_infinite_evidence_is_flagged(build, name):
    with pm.Model() as model:
        build()
    evidence = evidence_of(model)
    assert "improper-posterior" in warning_codes(evidence)
    assert f"'{name}'" in message(evidence, "improper-posterior")


def test_so_is_one_along_a_ridge_that_follows_no_axis():
    with pm.Model() as model:
        flat_normal([1.0, 2.0])
    # These follow the posterior, in which log σ is uniform, as far as a sampler might go.
    rng = np.random.default_rng(0)
    sigma = np.exp(rng.uniform(0, 20, 2000))
    fit = fit_of({"mu": rng.normal(1.5, sigma / 2**0.5), "sigma": sigma})
    assert "improper-posterior" in warning_codes(evidence_of(model, fit))


def test_a_finite_one_with_cauchy_tails_is_not():
    with pm.Model() as model:
        flat_normal(y := np.array([1.0, 2.0, 4.0]))
    exact = gammaln(0.5) - np.log(2 * np.pi * 3**0.5 * 2) - np.log(3 * y.var() / 2) / 2
    assert_right(evidence_of(model), exact, tolerance=0.02)
