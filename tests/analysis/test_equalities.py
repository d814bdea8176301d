"""Conditioning on an equality gives the Savage-Dickey ratio of the difference, exactly."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import gammaln, softmax

import pymc_hybrid as pmh
from tests.analysis import cases
from tests.analysis.cases import QUIETLY, drawn
from tests.model.fits import fit_of

Y = np.array([0.4, -0.2, 0.1, 0.9])


def conditioned(covariance, groups, y=Y, noise=0.3):
    """The log evidence of y ~ N(μ, noise), for a normal μ whose elements are equal in groups."""
    eye = np.eye(len(y))
    gaps = np.array([eye[group[0]] - eye[other] for group in groups for other in group[1:]])
    lost = covariance @ gaps.T @ np.linalg.solve(gaps @ covariance @ gaps.T, gaps @ covariance)
    return stats.multivariate_normal.logpdf(y, cov=covariance - lost + noise**2 * eye)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.permutations(range(4)), st.integers(2, 4))
def test_any_groups_of_independent_means(order, size):
    case, groups = cases.means(Y), [g for g in (order[:size], order[size:]) if len(g) > 1]
    equal = [[f"mu[{k}]" for k in group] for group in groups]
    result = pmh.restrict(case.fit, equal=equal, model=case.model, **QUIETLY)
    assert result.log_evidence == pytest.approx(conditioned(np.eye(4), groups), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("is_zero_sum", [True, False])
def test_elements_of_a_joint_prior(is_zero_sum):
    covariance = np.eye(4) + (-0.25 if is_zero_sum else 0.5)
    with pm.Model() as model:
        g = pm.ZeroSumNormal("g", shape=4) if is_zero_sum else pm.MvNormal("g", 0 * Y, covariance)
        pm.Normal("y", g, 0.3, observed=Y)
    gain = covariance @ np.linalg.inv(covariance + 0.09 * np.eye(4))
    draws = np.random.default_rng(0).multivariate_normal(gain @ Y, 0.09 * gain, 2000)
    fit = fit_of({"g": draws - is_zero_sum * draws.mean(axis=1, keepdims=True)})
    tied = pmh.resample(fit, 100, equal=[["g[1]", "g[3]"]], model=model, **QUIETLY)
    exact = conditioned(covariance, [[1, 3]])
    assert pmh.Evidence.from_idata(tied).log_evidence == pytest.approx(exact, abs=0.01)
    assert (drawn(tied, "g")[:, 1] == drawn(tied, "g")[:, 3]).all()


@pytest.mark.slow
def test_bounded_variables_are_tied_on_their_own_scale():
    with pm.Model() as model:
        pm.Binomial("k", 10, pm.Beta("p", 2, 3), observed=3)
        pm.Poisson("count", pm.Exponential("rate"), observed=1)
    rng = np.random.default_rng(0)
    fit = fit_of({"p": rng.beta(5, 10, 2000), "rate": rng.gamma(2, 0.5, 2000)})
    x = np.linspace(0, 1, 2001)
    prior = stats.beta.pdf(x, 2, 3) * stats.expon.pdf(x)
    likelihood = stats.binom.pmf(3, 10, x) * stats.poisson.pmf(1, x)
    exact = np.log(integrate.simpson(prior * likelihood) / integrate.simpson(prior))
    result = pmh.restrict(fit, equal=[["rate", "p"]], model=model, **QUIETLY)
    assert result.log_evidence == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_shares_of_a_simplex():
    counts = np.array([5, 9, 4])
    with pm.Model() as model:
        pm.Multinomial("k", 18, pm.Dirichlet("p", [2.0, 2, 2]), observed=counts)
    fit = fit_of({"p": np.random.default_rng(0).dirichlet(2 + counts, 2000)})
    # The two equal shares add up to a Beta(3, 2) variable, which is then split in half.
    split = gammaln(15) - gammaln(6) - gammaln(10) - 14 * np.log(2)
    result = pmh.restrict(fit, equal=[["p[0]", "p[1]"]], model=model, **QUIETLY)
    exact = stats.betabinom.logpmf(14, 18, 3, 2) + split
    assert result.log_evidence == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_both_sides_of_a_bayes_factor_can_be_varied():
    case, scales = cases.means(Y), [0.2, 3]
    options = {"scales": scales, "model": case.model, **QUIETLY}
    tied = pmh.prior_sensitivity(case.fit, "mu", equal=[["mu[0]", "mu[2]"]], **options)
    exact = [conditioned(k**2 * np.eye(4), [[0, 2]]) for k in scales]
    np.testing.assert_allclose(tied["log_evidence"], exact, atol=0.01)
    cut = pmh.prior_sensitivity(
        case.fit, "mu", fixed={"mu[0]": 0}, where=lambda p: p["mu"][:, 1] > 0.1, **options
    )
    for k, found in cut["log_evidence"].items():
        gain = k**2 / (k**2 + 0.09)
        exact = stats.norm.logpdf(Y, 0, np.hypot(0.3, [0, k, k, k])).sum()
        exact += stats.norm.logsf(0.1, gain * Y[1], 0.3 * gain**0.5) - stats.norm.logsf(0.1, 0, k)
        assert found == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_a_tie_whose_prior_density_is_infinite_is_flagged():
    model, fit = cases.schools(centred=True)
    with pytest.warns(pmh.EvidenceWarning):
        result = pmh.restrict(fit, equal=[["theta[0]", "theta[1]"]], model=model, **QUIETLY)
    assert "equal-moves-hyperprior" in {each.code for each in result.findings}


@pytest.mark.slow
def test_a_tie_changes_the_prior_of_a_shared_scale():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("g", 0, pm.LogNormal("tau", 0, 0.5), shape=4), 0.3, observed=Y)
    log_tau, rng = np.linspace(-4, 3, 300), np.random.default_rng(0)
    tau, log_prior = np.exp(log_tau), stats.norm.logpdf(log_tau, 0, 0.5)
    whole = log_prior + stats.norm.logpdf(Y, 0, np.hypot(tau, 0.3)[:, None]).sum(axis=1)
    scale = np.exp(rng.choice(log_tau, 2000, p=softmax(whole)) + rng.uniform(-0.012, 0.012, 2000))
    gain = (scale**2 / (scale**2 + 0.09))[:, None]
    fit = fit_of({"tau": scale, "g": rng.normal(gain * Y, 0.3 * np.sqrt(gain))})
    given_tau = [conditioned(t**2 * np.eye(4), [[0, 1]]) for t in tau]
    exact = np.log(softmax(log_prior - log_tau) @ np.exp(given_tau))
    result = pmh.restrict(fit, equal=[["g[0]", "g[1]"]], model=model, **QUIETLY)
    assert result.log_evidence == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"equal": ["a", "b"]}, "list of lists"),
        ({"equal": [["a", "c"]]}, "'c'.*Choose from"),
        ({"equal": [["a"]]}, "two or more"),
        ({"equal": [["a", "b"], ["b", "up[0]"]]}, "'b' is in `equal` twice"),
        ({"equal": [["a", "b"]]}, "rules out"),
        ({"equal": [["up"]]}, "'up' constrains"),
        ({"equal": [["a", "b"]], "fixed": {"a": 0.5}}, "both `fixed` and `equal`"),
        ({"where": lambda p: p["a"] == p["up"][:, 0]}, "equal="),
    ],
)
@pytest.mark.slow
def test_bad_equalities_are_refused_with_a_remedy(options, cause):
    with pm.Model() as model:
        a, b = pm.Uniform("a", 0, 1), pm.Uniform("b", 2, 3)
        up = pm.Normal("up", shape=2, transform=pm.distributions.transforms.ordered)
        pm.Normal("y", a + b + up.sum(), 100, observed=3.0)
    rng = np.random.default_rng(0)
    up = np.sort(rng.normal(size=(400, 2)))
    fit = fit_of({"a": rng.random(400), "b": 2 + rng.random(400), "up": up})
    with pytest.raises(pmh.EvidenceError, match=cause):
        pmh.restrict(fit, model=model, **options, **QUIETLY)
