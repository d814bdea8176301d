"""Posteriors with more combinations of modes than the chains or the search can list."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.signal import find_peaks
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from pymc_hybrid.estimator import leaves
from tests.findings import codes, warning_codes
from tests.model.fits import fit_of
from tests.truth import assert_right

WEIGHTS, SCALES = [0.8, 0.2], [0.25, 8]
GRID, STEP = np.linspace(-15, 15, 6001, retstep=True)


class OutlierRegression:
    """Its design is a rotation of a one-way layout, so the evidence is a product of integrals."""

    def __init__(self, seed, n_coefficients=25, n_rows=3):
        rng = np.random.default_rng(seed)
        y = rng.normal(0, 1.5, (n_coefficients, 1)) + rng.normal(0, 0.5, (n_coefficients, n_rows))
        y += (rng.random(y.shape) < 0.2) * rng.normal(0, 3, y.shape)
        self.rotation = np.linalg.qr(rng.normal(size=(n_coefficients, n_coefficients)))[0]
        with pm.Model() as self.model:
            b = pm.Normal("b", 0, 2, shape=n_coefficients)
            mean = np.repeat(self.rotation, n_rows, axis=0) @ b
            means = pm.math.stack([mean, mean], axis=1)
            pm.NormalMixture("y", w=WEIGHTS, mu=means, sigma=SCALES, observed=y.ravel())
        terms = stats.norm.logpdf((y[..., None] - GRID)[..., None], 0, SCALES)
        self.factors = logsumexp(terms, b=WEIGHTS, axis=-1).sum(1) + stats.norm.logpdf(GRID, 0, 2)
        self.truth = logsumexp(self.factors, b=STEP, axis=1).sum()

    def draws_of_the_main_mode(self, rng):
        """Exact draws that cross no valley of over a nat."""
        columns = []
        for values in self.factors:
            basins = np.searchsorted(find_peaks(-values, prominence=1)[0], np.arange(len(GRID)))
            is_own = basins == basins[values.argmax()]
            columns.append(rng.choice(GRID[is_own], 4000, p=softmax(values[is_own])))
        means = np.stack(columns, axis=-1)
        return (means + STEP * rng.uniform(-0.5, 0.5, means.shape)) @ self.rotation


def evidence_and_truth(data_seed, seed):
    case = OutlierRegression(data_seed)
    with case.model, warnings.catch_warnings(action="ignore"):
        idata = pm.sample(chains=4, cores=1, random_seed=seed, progressbar=False)
        found = pmh.compute_log_evidence(idata, random_seed=seed, progressbar=False)
    return found, case.truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data_seed", "n_coefficients", "n_rows"),
    [
        pytest.param(228, 15, 4, id="held by rows that seem outliers"),
        pytest.param(125, 25, 5, id="beyond a valley that many dimensions hide"),
    ],
)
@pytest.mark.parametrize("seed", [0, 4])
def test_a_mode_on_no_coordinates_line_is_counted(data_seed, n_coefficients, n_rows, seed):
    case = OutlierRegression(data_seed, n_coefficients, n_rows)
    idata = fit_of({"b": case.draws_of_the_main_mode(np.random.default_rng(seed))}, chains=4)
    found = pmh.compute_log_evidence(idata, model=case.model, random_seed=seed, progressbar=False)
    assert abs(found.log_evidence - case.truth) < 0.02
    assert "missed-modes" in codes(found)


@pytest.mark.slow
@pytest.mark.parametrize(("data_seed", "seed"), [(1, 1), (1, 4), (4, 4)])
def test_the_error_allows_for_lesser_modes_that_only_the_given_draws_saw(data_seed, seed):
    found, truth = evidence_and_truth(data_seed, seed)
    assert abs(found.log_evidence - truth) < 3 * found.mcse
    if "unreached-draws" not in warning_codes(found):
        assert_right(found, truth, 0.05)


@pytest.mark.slow
def test_draws_that_are_spread_thinly_over_many_modes_raise_the_flag_too():
    found, _ = evidence_and_truth(14, 14)
    assert "unreached-draws" in warning_codes(found)


@pytest.mark.parametrize(("is_mixed", "n_rows"), [(False, 30), (True, 30), (True, 100)])
def test_the_draws_of_a_small_mixture_are_checked_though_they_show_one_mode(
    is_mixed, n_rows, monkeypatch
):
    checked, at_given = [], leaves._at_given
    monkeypatch.setattr(leaves, "_at_given", lambda *a: checked.append(a) or at_given(*a))
    y = np.random.default_rng(0).normal(0, 0.25, n_rows)
    with pm.Model() as model:
        mean = pm.Normal("mean")
        if is_mixed:
            pm.NormalMixture("y", w=WEIGHTS, mu=[mean, mean], sigma=SCALES, observed=y)
        else:
            pm.StudentT("y", nu=4, mu=mean, sigma=0.25, observed=y)
        idata = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)
    found = pmh.compute_log_evidence(idata, model=model, random_seed=1, progressbar=False)
    assert found.reliable
    assert bool(checked) == (is_mixed and n_rows == 30)
