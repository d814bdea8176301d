"""Ordinary ways to use PyMC and pymc-extras that leave a model other than it seems."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from pymc_hybrid.model.priors import audit_priors
from tests.findings import codes, warning_codes
from tests.model.fits import fit_of, problem_of
from tests.model.priors.helpers import build
from tests.model.test_claims import QUIET, Y, normal_draws, normal_evidence
from tests.truth import assert_right


def evidence_of(model, draws):
    return pmh.compute_log_evidence(fit_of(draws), model=model, compare_with=(), **QUIET)


def test_variables_added_for_prediction_change_nothing():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("t"), observed=Y)
        pm.Deterministic("twice", 2 * pm.Normal("y_new", pm.Normal("t_new", model["t"])))
    t = normal_draws(1, 1)
    fit = fit_of({"t": t}, lp=stats.norm.logpdf(t) + stats.norm.logpdf(Y[:, None], t).sum(axis=0))
    result = pmh.compute_log_evidence(fit, model=model, compare_with=(), **QUIET)
    assert_right(result, normal_evidence(1, 1))
    assert_right(pmh.restrict(fit, fixed={"t": 0}, model=model, **QUIET), normal_evidence(0, 1))
    assert len(model.free_RVs) == 3


@pytest.mark.slow
def test_a_conditional_of_a_gaussian_process_changes_nothing():
    x = np.arange(3.0)[:, None]
    with pm.Model() as model:
        gp = pm.gp.Marginal(
            mean_func=pm.gp.mean.Constant(pm.Normal("t")), cov_func=pm.gp.cov.WhiteNoise(0.6)
        )
        gp.marginal_likelihood("y", x, Y, sigma=0.8)
        gp.conditional("f_new", x + 0.5)
    assert_right(evidence_of(model, {"t": normal_draws(1, 1)}), normal_evidence(1, 1))


@pytest.mark.slow
def test_an_imputed_predictor_is_named_when_it_stops_a_comparison():
    def with_predictor():
        x = pm.Normal("x", observed=[0.0, 0.0, np.nan])
        pm.Normal("y", pm.Normal("t") + 0 * x, observed=Y)

    draws = {
        "t": normal_draws(1, 1),
        "x_unobserved": np.random.default_rng(1).normal(size=(2000, 1)),
    }
    imputed = evidence_of(build(with_predictor), draws)
    alone = evidence_of(build(lambda: pm.Normal("y", pm.Normal("t"), observed=Y)), draws)
    assert_right(imputed, normal_evidence(1, 1) - np.log(2 * np.pi))
    for pair in ((imputed, alone), (alone, imputed)):
        with pytest.raises(pmh.EvidenceError, match=r"predictor 'x' is imputed.*restrict"):
            pmh.bayes_factor(*pair)
    outcome = build(lambda: pm.Normal("x", pm.Normal("t"), observed=[0.0, 0.0, np.nan]))
    assert not codes(problem_of(fit_of(draws), outcome))


@pytest.mark.slow
@pytest.mark.may_skip
@pytest.mark.filterwarnings("ignore:There are multiple dependent variables")
def test_a_variable_whose_parent_was_marginalised_can_be_fixed():
    extras = pytest.importorskip("pymc_extras")
    shares, widths, noises = np.array([0.7, 0.3]), np.array([0.5, 2]), np.array([1, 1.5])

    def define():
        z = pm.Bernoulli("z", shares[1])
        pm.Normal(
            "y", pm.Normal("b", 0, pt.constant(widths)[z]), pt.constant(noises)[z], observed=Y
        )

    model = extras.marginalize(build(define), ["z"])
    try:
        model.logp()
    except AttributeError:
        pytest.skip("this pymc-extras cannot marginalise under this PyTensor")
    each = np.log(shares) + list(map(normal_evidence, widths, noises))
    z = np.random.default_rng(1).random(2000) < softmax(each)[1]
    fit = fit_of({"b": np.choose(z, list(map(normal_draws, widths, noises)))})
    null = logsumexp([normal_evidence(0, noise) for noise in noises], b=shares)
    assert_right(
        pmh.compute_log_evidence(fit, model=model, compare_with=(), **QUIET), logsumexp(each)
    )
    assert_right(pmh.restrict(fit, fixed={"b": 0}, model=model, **QUIET), null)
    log_bf = pmh.inclusion(fit, "b", model=model, **QUIET).terms["log_bf"].item()
    assert log_bf == pytest.approx(logsumexp(each) - null, abs=0.01)

    grid = np.linspace(0, 12, 4001)[:, None]
    joint = stats.norm.pdf(grid, 0, widths) * stats.norm.pdf(Y[:, None, None], grid, noises).prod(0)
    positive = np.log(2 * np.trapezoid(joint @ shares, grid[:, 0]))
    assert_right(pmh.restrict(fit, where=lambda p: p["b"] > 0, model=model, **QUIET), positive)


def autoregression(y, **options):
    """Each series of the (step, series) ``y`` follows an AR(1) with the one coefficient r."""
    statespace = pytest.importorskip("pymc_extras.statespace")
    names = list("ab")[: y.shape[1]]
    options |= {"stationary_initialization": True, "verbose": False}
    if len(names) == 1:
        system = statespace.BayesianSARIMAX(order=(1, 0, 0), **options)
    else:
        system = statespace.BayesianVARMAX(order=(1, 0), endog_names=names, **options)
    with pm.Model(coords=system.coords) as model:
        r = pm.Uniform("r", -0.9, 0.9)
        pm.Deterministic("ar_params", r[None] if len(names) == 1 else (r * np.eye(2))[:, None])
        pm.Deterministic("sigma_state", pt.ones(()))
        pm.Deterministic("state_cov", pt.eye(2))
        system.build_statespace_graph(pd.DataFrame(y, pd.date_range("2000", periods=len(y)), names))
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Provided data contains missing values")
@pytest.mark.parametrize(("shape", "n_missing"), [((100, 1), 0), ((51, 2), 0), ((20, 2), 3)])
def test_a_state_space_model_has_its_evidence(shape, n_missing):
    rng, r = np.random.default_rng(1), np.linspace(-0.9, 0.9, 1801)
    y = rng.normal(size=shape)
    y[len(y) - n_missing :, -1] = np.nan
    first = stats.norm.logpdf(y[0, :, None], 0, (1 - r**2) ** -0.5).sum(axis=0)
    later = np.nansum(stats.norm.logpdf(y[1:, :, None] - r * y[:-1, :, None]), axis=(0, 1))
    draws = {"r": rng.choice(r, 1000, p=softmax(first + later)) + rng.uniform(-4e-4, 4e-4, 1000)}
    result = evidence_of(autoregression(y), draws)
    assert_right(result, logsumexp(first + later) + np.log(0.001 / 1.8))


@pytest.mark.slow
def test_a_filter_that_forecasts_only_the_last_series_is_left_to_its_author():
    model = autoregression(np.random.default_rng(1).normal(size=(9, 2)), filter_type="univariate")
    report = audit_priors(model, allow_improper=False, rng=np.random.default_rng(0))
    assert not report.corrections + warning_codes(report)
