import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from benchmarks import nested_truths
from tests.analysis import cases
from tests.analysis.cases import QUIETLY
from tests.model.fits import fit_of
from tests.result.builders import AWKWARD_NAME


def test_a_term_of_a_model_with_nothing_else():
    with pm.Model(coords={"term": [AWKWARD_NAME]}) as model:
        pm.Normal("y", pm.Normal("b", dims="term"), 1, observed=[2.0])
    fit = fit_of({"b": stats.norm.rvs(1, 0.5**0.5, (2000, 1), random_state=0)}, chains=4)
    result = pmh.inclusion(fit, "b", prior_inclusion=0.2, model=model, **QUIETLY)
    log_bf = stats.norm.logpdf(2, 0, 2**0.5) - stats.norm.logpdf(2)
    expected = [0.2, 1 / (1 + 4 * np.exp(-log_bf)), log_bf]
    np.testing.assert_allclose(result.terms.iloc[0, :3].astype(float), expected, atol=0.005)
    assert list(result.models.index) == [f"b[{AWKWARD_NAME}]", "(none)"]
    assert AWKWARD_NAME in repr(pickle.loads(pickle.dumps(result)))
    assert "<b>" not in result._repr_html_()


@pytest.mark.slow
def test_all_submodels_of_a_regression_with_or_without_workers():
    case = cases.Regression([1, 0.2, 0, -0.15, 0])
    options = {"prior_inclusion": 0.3, "model": case.model, **QUIETLY}
    result = pmh.inclusion(case.fit, "beta", **options)
    is_in = result.included.to_numpy()
    exact = np.array([case.log_evidence(row) for row in is_in])
    log_mass = exact + np.log(np.where(is_in, 0.3, 0.7)).sum(axis=1)
    odds = np.array([logsumexp(log_mass[each]) - logsumexp(log_mass[~each]) for each in is_in.T])
    terms, models = result.terms, result.models
    assert list(terms.index) == [f"beta[{name}]" for name in "abcde"]
    assert (len(models), terms["reliable"].all(), models["reliable"].all()) == (32, True, True)
    assert (abs(models["log_evidence"] - exact) < 5 * models["mcse"]).all()
    np.testing.assert_allclose(terms["probability"], softmax(log_mass) @ is_in, atol=0.003)
    np.testing.assert_allclose(terms["log_bf"], odds - np.log(3 / 7), atol=0.015)
    with ThreadPoolExecutor(2) as executor:
        again = pmh.inclusion(case.fit, "beta", executor=executor, **options)
    pd.testing.assert_frame_equal(again.models, models, check_exact=True)


@pytest.mark.slow
def test_dropping_a_scale_drops_the_effects_that_it_spreads():
    model, fit = cases.schools(centred=True)
    (log_bf,) = pmh.inclusion(fit, "tau", model=model, **QUIETLY).terms["log_bf"]
    assert log_bf == pytest.approx(nested_truths.schools(5) - cases.POOLED_SCHOOLS, abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "no term to drop"),
        ({"terms": "nu"}, "'nu'.*Choose from 'mu'"),
        ({"terms": "mu"}, "15 terms.*at most 14"),
        ({"terms": "mu[3]", "prior_inclusion": 1}, "strictly between"),
        ({"terms": "mu[3]", "prior_inclusion": {"mu[2]": 0.5}}, r"each of \['mu\[3\]'\]"),
    ],
)
def test_bad_arguments_are_refused_with_a_remedy(options, cause):
    case = cases.means(np.zeros(15))
    with pytest.raises(pmh.EvidenceError, match=cause):
        pmh.inclusion(case.fit, model=case.model, **options, **QUIETLY)


@pytest.mark.parametrize(
    ("prior", "cause"), [(pm.Flat, "improper"), (lambda name: pm.Uniform(name, 1, 9), "support")]
)
def test_a_term_that_cannot_be_dropped_is_refused(prior, cause):
    with pm.Model() as model:
        pm.Normal("y", prior("b"), 0.5, observed=5.0)
    fit = fit_of({"b": stats.norm.rvs(5, 0.5, 400, random_state=0)})
    with pytest.raises(pmh.EvidenceError, match=cause):
        pmh.inclusion(fit, "b", model=model, allow_improper=True, **QUIETLY)
