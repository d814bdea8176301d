"""The analyses on a Bambi model, against a normal model that is linear in all but one scale."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_hybrid as pmh
from pymc_hybrid.model.bambi_models import formula_terms
from tests.analysis.cases import QUIETLY, drawn
from tests.model.fits import dataset, from_groups

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(2, 1, 30), "z": RNG.normal(size=30), "g": list("abc") * 10})
DATA["y"] = 0.4 * DATA["x"] - 0.8 + 0.7 * (DATA["g"] == "a") + RNG.normal(size=30)
COLUMNS = DATA.assign(**{"x:z": DATA["x"] * DATA["z"]})[["x", "z", "x:z"]]
CENTRED = (COLUMNS - COLUMNS.mean()).to_numpy()
GROUPS = pd.get_dummies(DATA["g"]).to_numpy(float)
TAU = np.linspace(0.01, 4.99, 250)


def design(kept, tau):
    """The columns of a submodel, scaled so that every coefficient is standard normal."""
    return np.column_stack([np.ones(30), CENTRED * kept[:3], GROUPS * tau * kept[3]])


def on_grid(kept):
    covariances = (np.eye(30) + x @ x.T for tau in TAU for x in [design(kept, tau)])
    values = [stats.multivariate_normal.logpdf(DATA["y"], cov=each) for each in covariances]
    return values + stats.halfnorm.logpdf(TAU) + np.log(0.02)


@pytest.fixture(scope="module")
def fitted():
    normal = bmb.Prior("Normal", mu=0, sigma=1)
    varying = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": normal, "common": normal, "1|g": varying, "sigma": 1}
    model = bmb.Model("y ~ x * z + (1|g)", DATA, priors=priors)
    log_mass, rng, rows = on_grid(np.ones(4)), np.random.default_rng(1), []
    taus = rng.choice(TAU, 2000, p=np.exp(log_mass - logsumexp(log_mass)))
    for tau in (taus := taus + rng.uniform(-0.01, 0.01, 2000)):
        covariance = np.linalg.inv(np.eye(7) + (x := design(np.ones(4), tau)).T @ x)
        rows.append(rng.multivariate_normal(covariance @ x.T @ DATA["y"], covariance))
    b = np.array(rows)
    draws = dict(zip(COLUMNS, b[:, 1:4].T, strict=True))
    draws["Intercept"] = b[:, 0] - b[:, 1:4] @ COLUMNS.mean()
    draws |= {"1|g_sigma": taus, "1|g": taus[:, None] * b[:, 4:]}
    posterior = dataset(draws, 4, {"1|g": ["g__factor_dim"]}).assign_attrs(
        modeling_interface="bambi"
    )
    return model, from_groups(posterior=posterior)


def test_submodels_respect_marginality_and_drop_group_effects_whole(fitted):
    model, fit = fitted
    result = pmh.inclusion(fit, draws=2000, model=model, **QUIETLY)
    included = result.included
    assert list(included) == ["x", "z", "x:z", "1|g"]
    assert len(included) == 10
    assert included.loc[included["x:z"], ["x", "z"]].all(axis=None)
    np.testing.assert_allclose(result.terms["prior_probability"], [0.6, 0.6, 0.2, 0.5])
    exact = [logsumexp(on_grid(row)) for row in included.to_numpy()]
    np.testing.assert_allclose(result.models["log_evidence"], exact, atol=0.025)
    assert result.terms["reliable"].all()
    kept = [drawn(result.fit, name).reshape(2000, -1).any(axis=1).mean() for name in included]
    np.testing.assert_allclose(kept, result.terms["probability"], atol=0.005)
    # The mean response does not depend on how the predictors are centred, or on which are in.
    predicted = model.predict(result.fit, inplace=False).posterior["mu"].mean().item()
    assert predicted == pytest.approx(DATA["y"].mean(), abs=0.03)
    with pytest.raises(pmh.EvidenceError, match="'x' cannot be dropped while 'x:z'"):
        pmh.inclusion(fit, ["x", "(1 | g)"], model=model, **QUIETLY)


def test_a_region_sees_the_intercept_that_bambi_reports(fitted):
    model, fit = fitted
    result = pmh.restrict(fit, where=lambda p: p["Intercept"] < -0.5, model=model, **QUIETLY)
    posterior = float((fit.posterior["Intercept"] < -0.5).mean())
    prior = stats.norm.cdf(-0.5, scale=np.linalg.norm([1, *COLUMNS.mean()]))
    exact = logsumexp(on_grid(np.ones(4))) + np.log(posterior / prior)
    assert result.log_evidence == pytest.approx(exact, abs=0.06)  # The count of draws is rough.
    with pytest.raises(pmh.EvidenceError, match="center_predictors=False"):
        pmh.restrict(fit, fixed={"Intercept": 0}, model=model, **QUIETLY)


def test_a_varying_slope_needs_its_common_slope_and_its_varying_intercept():
    model = bmb.Model(bmb.Formula("y ~ x + z + (x|g)", "sigma ~ x"), DATA)
    model.build()
    terms = formula_terms(model.backend)
    needs = {t.name: {other.name for other in terms if t.needs(other)} for t in terms}
    assert needs == {"x": set(), "z": set(), "1|g": set(), "x|g": {"x", "1|g"}, "sigma_x": set()}


@pytest.mark.slow
def test_a_repeated_measures_design_gives_a_table():
    cells = pd.MultiIndex.from_product(
        [range(14), ["a", "b"], ["c", "d"], range(3)], names=["id", "A", "B", "k"]
    )
    data, rng = cells.to_frame(index=False), np.random.default_rng(0)
    is_b, effects = data["A"] == "b", rng.normal(0, [1, 0.5, 0.3], (14, 3))[data["id"]]
    data["y"] = rng.normal(
        effects[:, 0] + (0.8 + effects[:, 1]) * is_b + effects[:, 2] * (data["B"] == "d")
    )
    model = bmb.Model("y ~ A * B + (A + B | id)", data.astype({"id": str}))
    fit = model.fit(draws=200, tune=200, chains=2, cores=1, random_seed=0, progressbar=False)
    result = pmh.inclusion(fit, model=model, **QUIETLY)
    assert result.terms["reliable"].all()
    # People differ by as much as the noise, so no submodel without them comes near.
    assert result.terms.loc["1|id", "log_bf"] > 10
