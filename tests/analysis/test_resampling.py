import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_hybrid as pmh
from benchmarks import nested_truths
from tests.analysis import cases
from tests.analysis.cases import QUIETLY, drawn
from tests.model.fits import fit_of, without_compiler


def test_the_draws_are_an_ordinary_fit_of_the_posterior():
    case = cases.means([0.5, -1])
    fit = pmh.resample(case.fit, 2000, model=case.model, **QUIETLY)
    mu = drawn(fit, "mu")
    assert type(fit) is type(case.fit)
    assert stats.kstest(case.posterior.cdf(mu).ravel(), "uniform").statistic < 0.03
    np.testing.assert_allclose(drawn(fit, "gap"), mu[:, 1] - mu[:, 0])
    assert az.summary(fit)["ess_bulk"].astype(float).min() > 1000
    assert pmh.compare({"new": fit})["log_evidence"].item() == pytest.approx(
        case.log_evidence, abs=0.01
    )
    assert "log_evidence" not in case.fit
    with without_compiler():
        new = pm.sample_posterior_predictive(fit, case.model, random_seed=0, progressbar=False)
    means = new.posterior_predictive["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, case.posterior.mean(), atol=0.04)


@pytest.mark.slow
def test_a_mode_that_the_chains_missed_gets_its_share():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0.25, 1) ** 2, 0.2, observed=4.0)
    fit = fit_of({"x": stats.norm.rvs(2, 0.05, 2000, random_state=0)}, chains=4)
    evidence = pmh.compute_log_evidence(fit, model=model, **QUIETLY)
    assert "resample" in next(f.message for f in evidence.findings if f.code == "missed-modes")
    grid = np.linspace(-3, 3, 6000)
    mass = softmax(stats.norm.logpdf(grid, 0.25) + stats.norm.logpdf(4, grid**2, 0.2))
    better = pmh.resample(fit, model=model, **QUIETLY)
    assert (drawn(better, "x") < 0).mean() == pytest.approx(mass @ (grid < 0), abs=0.01)
    assert "missed-modes" not in {f.code for f in pmh.Evidence.from_idata(better).findings}


@pytest.mark.slow
def test_latent_variables_are_drawn_back():
    model, exact = cases.schools(centred=True)
    fit = pmh.resample(exact, 4000, model=model, **QUIETLY)
    theta, true = drawn(fit, "theta"), drawn(exact, "theta")
    assert (abs(theta.mean(0) - true.mean(0)) < 0.1 * true.std(0)).all()
    in_neck = softmax(nested_truths.schools_cells(5)) @ (nested_truths.LOG_TAU < -1)
    assert (np.log(drawn(fit, "tau")) < -1).mean() == pytest.approx(in_neck, abs=0.015)
    pooled = pmh.resample(exact, 10, fixed={"tau": 0}, model=model, **QUIETLY)
    assert not drawn(pooled, "tau").any()
    assert (drawn(pooled, "theta") == drawn(pooled, "mu")[:, None]).all()


@pytest.mark.slow
def test_discrete_variables_are_drawn_back_and_idle_ones_follow_their_prior():
    model, exact, given_on = cases.switched()
    on = drawn(pmh.resample(exact, 4000, model=model, **QUIETLY), "on")
    assert on.dtype.kind == "i"
    assert on.mean() == pytest.approx(softmax(given_on(1) + np.log([0.7, 0.3]))[1], abs=0.025)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, pm.Exponential("s")), observed=1.0)
    rng = np.random.default_rng(0)
    fit = fit_of({"b": rng.normal(0.4, 0.6, 400), "s": rng.exponential(size=400)})
    s = drawn(pmh.resample(fit, fixed={"b": 0}, model=model, **QUIETLY), "s")
    assert stats.kstest(s, "expon").statistic < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("edge", [0, 2])
def test_draws_of_a_region_near_or_far(edge):
    case = cases.means([0.1])
    fit = pmh.resample(case.fit, where=lambda p: p["mu"] > edge, model=case.model, **QUIETLY)
    beyond = case.posterior.sf(drawn(fit, "mu")) / case.posterior.sf(edge)
    assert beyond.max() < 1
    assert stats.kstest(beyond.ravel(), "uniform").statistic < 0.06


@pytest.mark.slow
def test_every_labelling_of_a_mixture_is_drawn():
    model, fit, _, _ = cases.two_components()
    mu = drawn(pmh.resample(fit, 4000, model=model, **QUIETLY), "mu")
    assert (mu[:, 0] < mu[:, 1]).mean() == pytest.approx(0.5, abs=0.025)


def test_too_few_different_draws_are_warned_of():
    case = cases.means([0.5])
    with pytest.warns(pmh.EvidenceWarning) as caught:
        pmh.resample(case.fit, 4000, max_seconds=1e-9, model=case.model, **QUIETLY)
    assert any("different draws" in str(each.message) for each in caught)


@pytest.mark.parametrize("draws", [0, 1.5, None, "many"])
def test_a_bad_number_of_draws_is_refused(draws):
    case = cases.means([0.5])
    with pytest.raises(pmh.EvidenceError, match=r"`draws`.*whole number"):
        pmh.resample(case.fit, draws, model=case.model)
