import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from benchmarks import nested_truths
from tests.analysis import cases
from tests.analysis.cases import QUIETLY, drawn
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
    ax = pmh.plot_inclusion(result, ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())  # A name that was read as mathematics would fail here.
    assert ax.lines[0].get_xdata() == pytest.approx([log_bf], abs=0.005)
    with pytest.raises(pmh.EvidenceError, match="inclusion returned"):
        pmh.plot_inclusion(result.models)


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


@pytest.mark.slow
def test_many_terms_are_searched_and_averaged_over():
    y = np.r_[np.linspace(0, 1, 14), 2.5]
    case = cases.means(y)
    result = pmh.inclusion(case.fit, "mu", draws=4000, model=case.model, **QUIETLY)
    each = stats.norm.logpdf(y, 0, [[np.hypot(1, 0.3)], [0.3]])
    terms, chances = result.terms, softmax(each, axis=0)[0]
    assert terms["reliable"].all()
    assert (abs(terms["log_bf"] - np.subtract(*each)) < 4 * terms["mcse"]).all()
    np.testing.assert_allclose(terms["probability"], chances, atol=0.02)
    weights = np.where(result.included, chances, 1 - chances).prod(axis=1)
    np.testing.assert_allclose(result.models["weight"], weights, rtol=0.15)
    mu = drawn(result.fit, "mu")
    np.testing.assert_allclose((mu != 0).mean(axis=0), chances, atol=0.035)
    np.testing.assert_allclose(mu.mean(axis=0), chances * case.posterior.mean(), atol=0.03)
    averaged = pmh.Evidence.from_idata(result.fit).log_evidence
    assert averaged == pytest.approx(logsumexp(each, axis=0, b=0.5).sum(), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("n_scaled", [1, 3])
def test_in_averaged_draws_the_scale_of_a_dropped_term_follows_its_prior(n_scaled):
    y, rng = np.full(n_scaled, 1.5), np.random.default_rng(0)
    with pm.Model() as model:
        b = pm.Normal("b", 0, pm.LogNormal("s", -0.5, 0.3), shape=n_scaled)
        pm.Normal("y", b, 1, observed=y)
    s = rng.lognormal(-0.5, 0.3, 100_000)
    ratios = stats.norm.pdf(1.5, 0, np.hypot(1, s)) / stats.norm.pdf(1.5)
    kept = rng.choice(s, (2000, 1), p=softmax(n_scaled * np.log(ratios)))
    gain = kept**2 / (1 + kept**2)
    fit = fit_of({"s": kept[:, 0], "b": rng.normal(gain * y, np.sqrt(gain))})
    averaged = pmh.inclusion(fit, "b", draws=8000, model=model, **QUIETLY).fit
    is_empty = ~drawn(averaged, "b").any(axis=1)
    assert is_empty.mean() == pytest.approx(1 / ((1 + ratios) ** n_scaled).mean(), abs=0.01)
    log_s = np.log(drawn(averaged, "s"))
    assert stats.kstest(log_s[is_empty], stats.norm(-0.5, 0.3).cdf).statistic < 0.06
    assert log_s.mean() == pytest.approx(
        np.average(np.log(s), weights=(1 + ratios) ** n_scaled), abs=0.012
    )


@pytest.mark.slow
def test_a_factorial_design_with_factors_that_sum_to_zero():
    y = np.array([[0.5, 0.1, 0.3], [0.2, -0.6, -0.4]])
    with pm.Model() as model:
        a, b = pm.ZeroSumNormal("a", shape=2), pm.ZeroSumNormal("b", shape=3)
        ab = pm.ZeroSumNormal("ab", n_zerosum_axes=2, shape=(2, 3))
        pm.Normal("y", a[:, None] + b + ab, 0.3, observed=y)
    # Each factor has its own subspace of the cells, in which it is a standard normal.
    across, down = np.eye(3) - 1 / 3, np.eye(2) - 1 / 2
    parts = [
        np.kron(down, np.ones((3, 3))),
        np.kron(np.ones((2, 2)), across),
        np.kron(down, across),
    ]

    def exact(*is_in):
        covariance = np.tensordot(is_in, parts, 1) + 0.09 * np.eye(6)
        return stats.multivariate_normal.logpdf(y.ravel(), cov=covariance)

    cells = y + 0.3 * np.random.default_rng(0).normal(size=(2000, 2, 3))
    draws = {"a": cells.mean(2) @ down, "b": cells.mean(1) @ across, "ab": down @ cells @ across}
    fit, options = fit_of(draws), {"model": model, **QUIETLY}
    assert list(pmh.inclusion(fit, "b", **options).terms.index) == ["b"]
    result = pmh.inclusion(fit, {"A": "a", "B": "b", "A:B": "ab"}, matched=True, **options)
    with_a = np.logaddexp(exact(1, 0, 0), exact(1, 1, 0))
    log_bf = with_a - np.logaddexp(exact(0, 0, 0), exact(0, 1, 0)), exact(1, 1, 1) - exact(1, 1, 0)
    np.testing.assert_allclose(result.terms.loc[["A", "A:B"], "log_bf"], log_bf, atol=0.015)
    assert len(result.models) == 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "no term to drop"),
        ({"terms": "nu"}, "'nu'.*Choose from 'mu'"),
        ({"terms": {"a": "mu", "b": ["mu[2]"]}}, r"'mu\[2\]' is in both of the terms 'a' and 'b'"),
        ({"terms": {"a": []}}, "no term to drop"),
        ({"terms": "mu[3]", "draws": -1}, "`draws`"),
        ({"terms": "mu[3]", "prior_inclusion": "uniform"}, "or 'beta-binomial'"),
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
