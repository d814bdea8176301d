"""Calls with less than a whole fit, and with data that no longer fit the model."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_hybrid as pmh
from pymc_hybrid.core.compat import get_group
from tests.findings import codes
from tests.model.fits import fit_of, unfolded_problem

QUIET = {"random_seed": 0, "progressbar": False, "cores": 1, "compare_with": ()}
SHARES = np.random.default_rng(0).beta(16, 6, 1000)


@pytest.fixture(scope="module")
def any_share():
    with pm.Model() as model:
        pm.Binomial("k", 20, pm.Beta("p", 1, 1), observed=15)
    return model


def fixed_share(share):
    with pm.Model() as model:
        pm.Binomial("k", 20, share, observed=15)
    return model


def test_a_model_with_no_free_variable_has_an_exact_evidence(any_share):
    null = pmh.compute_log_evidence(None, model=fixed_share(0.5))
    assert null.log_evidence == pytest.approx(stats.binom.logpmf(15, 20, 0.5))
    assert (null.mcse, null.reliable, codes(null)) == (0, True, ["no-free-variables"])
    assert pickle.loads(pickle.dumps(null)) == null

    idata = fit_of({"p": SHARES})
    full = pmh.compute_log_evidence(idata, model=any_share, **QUIET)
    expected = -np.log(21) - null.log_evidence
    assert pmh.bayes_factor(full, null).log_bf == pytest.approx(expected, abs=0.01)
    # The other model's fit keeps its own result.
    assert pmh.compute_log_evidence(idata, model=pm.do(any_share, {"p": 0.5})).mcse == 0
    assert pmh.Evidence.from_idata(idata) == full


def test_none_is_refused_where_it_cannot_serve(any_share):
    for model, message in [
        (any_share, "no draws of 'p'.*None"),
        (fixed_share(0.0), "'k' is -inf"),
        (pm.Model(), "empty"),
    ]:
        with pytest.raises(pmh.EvidenceError, match=message):
            pmh.compute_log_evidence(None, model=model)


@pytest.mark.parametrize(
    "part",
    [
        lambda idata: idata.posterior,
        lambda idata: get_group(idata, "posterior"),
        az.extract,
        lambda idata: az.extract(idata, keep_dataset=True, num_samples=700),
    ],
)
def test_the_draws_alone_give_the_evidence_and_store_nothing(any_share, part):
    idata = fit_of({"p": SHARES})
    draws = part(idata)
    before = draws.copy(deep=True)
    evidence = pmh.compute_log_evidence(draws, model=any_share, **QUIET)
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(-np.log(21), abs=0.01)
    assert get_group(idata, "log_evidence") is None
    assert draws.identical(before)


def test_stacked_and_shuffled_draws_get_their_chains_back():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    x = np.random.default_rng(0).normal(size=(40, 2))
    shuffled = az.extract(fit_of({"x": x}), num_samples=40)
    assert np.array_equal(unfolded_problem(shuffled, model).draws, x.reshape(2, 20, 2))


def test_a_model_in_the_place_of_the_method_is_explained(any_share):
    with pytest.raises(pmh.EvidenceError, match="model="):
        pmh.compute_log_evidence(fit_of({"p": SHARES}), any_share)


@pytest.mark.parametrize(
    "change",
    [
        {"x": np.ones(5)},
        {"x": np.ones(1)},
        {"seen": np.ones(5)},
        {"design": np.ones((8, 3))},
        pytest.param({"group": np.full(8, 2)}, marks=pytest.mark.slow),
    ],
    ids=lambda change: f"{next(iter(change))}",
)
def test_data_of_another_shape_are_named(change):
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        mean = b[0] * pm.Data("x", np.ones(8)) + pm.Data("design", np.ones((8, 2))) @ b
        mean += b[pm.Data("group", np.arange(8) % 2)]
        pm.Normal("y", mean, observed=pm.Data("seen", np.ones(8)))
        pm.set_data(change)
    ((name, values),) = change.items()
    with pytest.raises(pmh.EvidenceError, match="set_data") as caught:
        unfolded_problem(fit_of({"b": SHARES.reshape(-1, 2)}), model)
    assert f"'{name}' has shape {values.shape}" in str(caught.value)
