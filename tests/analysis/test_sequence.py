import numpy as np
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import pymc_hybrid as pmh
from benchmarks import nested_truths
from tests.analysis.cases import QUIETLY
from tests.model.fits import fit_of

Y = np.random.default_rng(0).normal(0.3, 1, 40)
N = np.arange(1, 41)
OF_NULL = stats.norm.logpdf(Y).cumsum()
# Of a standard normal mean, after each observation.
POSTERIOR = stats.norm(Y.cumsum() / (1 + N), (1 + N) ** -0.5)
OF_EFFECT = OF_NULL + stats.norm.logpdf(0) - POSTERIOR.logpdf(0)
FIT = fit_of({"mu": stats.norm.rvs(Y.sum() / 41, 41**-0.5, 2000, random_state=0)}, chains=4)


def of_mean(observe=lambda mu: pm.Normal("y", mu, observed=Y)):
    with pm.Model() as model:
        observe(pm.Normal("mu"))
    return {"model": model, **QUIETLY}


@pytest.mark.parametrize(
    ("options", "exact"),
    [
        ({}, OF_EFFECT),
        ({"fixed": {"mu": 0}}, OF_NULL),
        pytest.param(
            {"where": lambda p: p["mu"] < 0},
            OF_EFFECT + np.log(2) + POSTERIOR.logcdf(0),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_look_at_a_mean(options, exact):
    table = pmh.sequential(FIT, **options, **of_mean())
    assert (table.index.name, list(table.index)) == ("n", list(N))
    assert table["reliable"].all()
    assert (abs(table["log_evidence"] - exact) < 4 * table["mcse"] + 1e-9).all()
    assert table["mcse"].max() < 0.01


@pytest.mark.slow
def test_looks_at_rows_of_two_variables_keep_their_order_and_their_jacobians():
    def observe(mu):
        pm.MvNormal("pairs", mu * np.ones(3), np.eye(3), observed=Y.reshape(10, 4)[:, :3])
        pm.Normal("singles", mu, observed=pm.Data("seen", Y[3::4]))

    table = pmh.sequential(FIT, [7, 2, 5], log_jacobian=np.arange(10), **of_mean(observe))
    exact = OF_EFFECT[[27, 7, 19]] + [21, 1, 10]
    np.testing.assert_allclose(table["log_evidence"], exact, atol=0.015)


@pytest.mark.slow
def test_groups_that_come_in_one_after_another():
    group, rng = np.arange(12) // 3, np.random.default_rng(0)
    with pm.Model() as model:
        effects = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=4)
        pm.Normal("y", effects[group], pm.HalfNormal("sigma"), observed=Y[:12])
    # Draws of the prior, resampled by their likelihood.
    mu, z, (tau, sigma) = (
        rng.normal(size=400_000),
        rng.normal(size=(4, 400_000)),
        abs(rng.normal(size=(2, 400_000))),
    )
    likelihood = stats.norm.pdf(Y[:12, None], (mu + tau * z)[group], sigma).prod(axis=0)
    rows = rng.choice(len(mu), 2000, p=likelihood / likelihood.sum())
    fit = fit_of({"mu": mu[rows], "tau": tau[rows], "sigma": sigma[rows], "z": z.T[rows]})
    table = pmh.sequential(fit, model=model, **QUIETLY)
    exact = nested_truths.running_intercepts(group, Y[:12])
    np.testing.assert_allclose(table["log_evidence"], exact, atol=0.02)


@pytest.mark.slow
def test_discrete_variables_are_summed_out_at_every_look():
    rates, counts = np.arange(1, 7), np.random.default_rng(0).poisson(3.5, 30)
    with pm.Model() as model:
        pm.Poisson("y", pm.DiscreteUniform("rate", 1, 6), observed=counts)
    running = stats.poisson.logpmf(counts[:, None], rates).cumsum(axis=0) - np.log(6)
    fit = fit_of({"rate": np.random.default_rng(0).choice(rates, 400, p=softmax(running[-1]))})
    table = pmh.sequential(fit, model=model, **QUIETLY)
    np.testing.assert_allclose(table["log_evidence"], logsumexp(running, axis=1), atol=0.015)


@pytest.mark.slow
def test_out_of_time_every_look_is_rough_and_says_so():
    with pytest.warns(pmh.EvidenceWarning, match="max_seconds"):
        table = pmh.sequential(FIT, max_seconds=1e-9, **of_mean())
    assert (abs(table["log_evidence"] - OF_EFFECT) < 4 * table["mcse"]).all()


@pytest.mark.slow
def test_a_look_with_no_finite_evidence_is_flagged_alone():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.math.exp(pm.Flat("log_sigma")), observed=Y)
    rng = np.random.default_rng(0)
    sigma = np.sqrt(40 * Y.var() / rng.chisquare(39, 2000))
    fit = fit_of({"mu": rng.normal(Y.mean(), sigma / 40**0.5), "log_sigma": np.log(sigma)})
    with pytest.warns(pmh.EvidenceWarning, match="n = 1"):
        table = pmh.sequential(fit, [1, 5, 20], model=model, allow_improper=True, **QUIETLY)
    assert table["reliable"].tolist() == [False, True, True]
    n, squares = np.array([5, 20]), np.array([5 * Y[:5].var(), 20 * Y[:20].var()])
    exact = gammaln((n - 1) / 2) - (n - 1) / 2 * np.log(np.pi * squares) - np.log(2 * n**0.5)
    np.testing.assert_allclose(table["log_evidence"][1:], exact, atol=0.02)


def reads_all(value, mu):
    return pm.logp(pm.Normal.dist(mu), value - 0.01 * value.mean())


@pytest.mark.parametrize(
    ("observe", "cause"),
    [
        (lambda mu: pm.MvNormal("y", mu + 0 * Y, np.eye(40), observed=Y), "'y' has one joint"),
        (lambda mu: pm.Potential("fit", -((Y - mu) ** 2).sum() / 2), "Potential 'fit'"),
        (lambda mu: pm.CustomDist("y", mu, logp=reads_all, observed=Y), "'y' reads later"),
        (lambda mu: [pm.Normal(str(len(y)), mu, observed=y) for y in (Y[:9], Y[9:])], "first axes"),
    ],
)
def test_a_likelihood_that_does_not_factor_is_refused(observe, cause):
    with pytest.raises(pmh.EvidenceError, match=f"does not factor.*{cause}"):
        pmh.sequential(FIT, **of_mean(observe))


@pytest.mark.parametrize("looks", [[], [0], [41], [1.5], "all"])
def test_bad_looks_are_refused(looks):
    with pytest.raises(pmh.EvidenceError, match="from 1 to 40"):
        pmh.sequential(FIT, looks, **of_mean())


def test_a_summed_jacobian_is_refused():
    with pytest.raises(pmh.EvidenceError, match="each of the 40 observations"):
        pmh.sequential(FIT, log_jacobian=3.0, **of_mean())


def test_the_plot_shows_the_bayes_factor_of_the_same_looks():
    def null(looks=None, y=Y):
        options = of_mean(lambda mu: pm.Normal("y", mu, observed=y))
        return pmh.sequential(FIT, looks, fixed={"mu": 0}, **options)

    effect = (table := null()).assign(log_evidence=OF_EFFECT)
    ax = pmh.plot_sequential(effect, against=table, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[N, OF_EFFECT - OF_NULL])
    for other, cause in ((null([3]), "`looks`"), (null(y=Y[::-1]), "orders"), (FIT, "sequential")):
        with pytest.raises(pmh.EvidenceError, match=cause):
            pmh.plot_sequential(effect, against=other)
