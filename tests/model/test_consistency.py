import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

from pymc_hybrid import EvidenceError
from tests.findings import warning_codes
from tests.model.fits import dataset, from_groups, unfolded_problem

Y = np.array([0.3, -1.2, 2.0])
RNG = np.random.default_rng(0)
DRAWS = {"mu": RNG.normal(Y.sum() / 4, 0.5, 400), "other": RNG.normal(size=400)}


def log_density(mu, other):
    return stats.norm.logpdf([mu, other]).sum(0) + stats.norm.logpdf(Y[:, None], mu).sum(0)


LP = log_density(**DRAWS)


def build(prior_sd=1.0):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, prior_sd)
        pm.Normal("other")
        pm.Normal("y", mu, pm.Data("noise", np.ones(3)), observed=pm.Data("data", Y))
    return model


def fit(draws=DRAWS, **sample_stats):
    groups = {"sample_stats": dataset(sample_stats, 4)} if sample_stats else {}
    return from_groups(
        posterior=dataset(draws, 4),
        observed_data=xr.Dataset({"y": ("row", Y)}),
        constant_data=xr.Dataset({"noise": ("row", np.ones(3))}),
        **groups,
    )


@pytest.mark.parametrize(
    "sample_stats",
    [
        {"lp": LP + 1e-6},
        {"logp": LP},
        {"lp": -LP},
        {"lp": LP.astype("float32") + 0.004},
        {"lp": np.column_stack([LP + 5, LP])},
        {"lp": np.where(np.arange(400) < 200, np.nan, LP)},
        {"lp": LP + 5, "nstep_in": np.ones(400)},
        {"lp": log_density(DRAWS["mu"], np.roll(DRAWS["other"], 1))},
        {"lp": np.zeros(400)},
        {},
    ],
    ids=[
        "rounded",
        "nutpie",
        "energy",
        "float32",
        "two NUTS",
        "gaps",
        "slice",
        "gibbs",
        "0",
        "none",
    ],
)
def test_a_valid_fit_passes_in_silence(sample_stats):
    problem = unfolded_problem(fit(**sample_stats), build())
    np.testing.assert_allclose(problem.density(problem.draws[0], gradient=False)[0], LP[:100])
    assert not warning_codes(problem)


@pytest.mark.parametrize("name", ["lp", "logp"])
@pytest.mark.parametrize("prior_sd", [1.05, 10])
def test_another_model_is_refused(name, prior_sd):
    with pytest.raises(EvidenceError, match="do not belong together"):
        unfolded_problem(fit(**{name: LP}), build(prior_sd))


def test_one_chain_of_another_fit_is_refused():
    with pytest.raises(EvidenceError, match="do not belong together"):
        unfolded_problem(fit(lp=LP + 2 * (np.arange(400) >= 300)), build())


@pytest.mark.parametrize("sample_stats", [{"lp": LP}, {}], ids=["with lp", "without"])
@pytest.mark.parametrize("change", [{"data": Y + 0.1}, {"noise": np.full(3, 2.0)}])
def test_data_set_after_sampling_are_refused_until_set_back(sample_stats, change):
    model, idata = build(), fit(**sample_stats)
    before = unfolded_problem(idata, model)
    pm.set_data(change, model=model)
    with pytest.raises(EvidenceError, match=r"pm\.set_data"):
        unfolded_problem(idata, model)
    pm.set_data({"data": Y, "noise": np.ones(3)}, model=model)
    assert unfolded_problem(idata, model).provenance == before.provenance


def test_the_data_fingerprint_is_the_models():
    model = build()
    bare = from_groups(posterior=dataset(DRAWS))
    before = unfolded_problem(bare, model).provenance.data_fingerprint
    pm.set_data({"data": Y + 1}, model=model)
    assert unfolded_problem(bare, model).provenance.data_fingerprint not in ("", before)


@pytest.mark.parametrize("rows", [None, ["c", "a", "b"]], ids=["default", "labelled"])
def test_a_reordered_record_passes_and_reordered_data_do_not(rows):
    noise, dim = np.array([1.0, 2, 3]), "row" if rows else "noise_dim_0"
    with pm.Model(coords={"row": rows} if rows else None) as model:
        sigma = pm.Data("noise", noise, dims="row" if rows else None)
        pm.Normal("y", pm.Normal("mu"), sigma, observed=Y)
    record = xr.Dataset({"noise": (dim, noise)}, {dim: rows or range(3)}).isel({dim: [2, 0, 1]})
    idata = from_groups(posterior=dataset(DRAWS), constant_data=record)
    assert not warning_codes(unfolded_problem(idata, model))
    pm.set_data({"noise": record["noise"].to_numpy()[::-1]}, model=model)
    with pytest.raises(EvidenceError, match="'noise'"):
        unfolded_problem(idata, model)
