"""From a fit of real data to its known evidence, with the default call."""

from functools import cache
from importlib.util import find_spec

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax

from benchmarks.real_cases import REAL_CASES
from pymc_hybrid import bayes_factor, compute_log_evidence
from pymc_hybrid.core.compat import get_group
from tests.model.fits import fit_of, from_groups, without_compiler

QUIET = {"random_seed": 1, "progressbar": False}
# The galaxies' reference values are themselves estimates, with this standard error.
REFERENCE_ERROR = 0.0003


def assert_within_errors(evidence, truth):
    assert evidence.reliable
    assert evidence.mcse < 0.006
    assert abs(evidence.log_evidence - truth) < 4 * np.hypot(evidence.mcse, REFERENCE_ERROR)


def hair_eye_draws(folder, name):
    table = pd.read_csv(folder / "haireye.csv").pivot(index="hair", columns="eye", values="count")
    counts, rng = table.to_numpy(), np.random.default_rng(0)
    prior = 0.5 if name == "hair_eye_jeffreys" else 1
    cells = {"p": counts.ravel(), "hair": counts.sum(axis=1), "eye": counts.sum(axis=0)}
    return fit_of({name: rng.dirichlet(prior + n, 2000) for name, n in cells.items()})


def sleep_draws(folder, name):
    """Draws by importance resampling, which saves compiling three models."""
    gain = pd.read_csv(folder / "sleep.csv").eval("drug2 - drug1").to_numpy()
    rng = np.random.default_rng(0)
    lowest, highest = {"sleep_null": (0, 0), "sleep_effect": (-2, 4), "sleep_positive": (0, 4)}[
        name
    ]
    delta, log_variance = rng.uniform([lowest, -2], [highest, 5], (400_000, 2)).T
    residuals = gain[:, None] * np.exp(-log_variance / 2) - delta
    log_weights = -5 * log_variance - (residuals**2).sum(axis=0) / 2 - np.log1p(2 * delta**2)
    rows = rng.choice(len(delta), 2000, p=softmax(log_weights))
    return fit_of({"delta": delta[rows], "log_variance": log_variance[rows]})


def sample(model):
    options = {"tune": 500, "chains": 2, "cores": 1, "model": model, **QUIET}
    if model.discrete_value_vars:
        with without_compiler():
            return pm.sample(**options)
    # nutpie compiles several times faster than PyMC 5's own NUTS.
    return pm.sample(nuts_sampler="nutpie" if find_spec("nutpie") else "pymc", **options)


@pytest.fixture(scope="module")
def evidence_of(shared):
    folder = shared / "data"

    @cache
    def compute(name):
        case = REAL_CASES[name]
        model = case.build(folder)
        if name.startswith("hair_eye"):
            idata = hair_eye_draws(folder, name)
        elif name.startswith("sleep"):
            idata = sleep_draws(folder, name)
        else:
            idata = sample(model)
        return compute_log_evidence(idata, model=model, allow_improper=case.improper, **QUIET)

    return compute


BAYES_FACTORS = [
    ("sleep_effect", "sleep_null", 17.259),
    ("turtles_null", "turtles_clutch", 1.2727),
    ("radiata_adjusted", "radiata_density", np.exp(8.4237)),
    ("pima", "pima_age", np.exp(2.6250)),
]
CASES = [name for *pair, _ in BAYES_FACTORS for name in pair]
CASES += ["radon_centred", "coal_change", "galaxy_3", "sleep_positive"]
CASES += [name for name in REAL_CASES if name.startswith("hair_eye")]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_evidence_is_right_and_unflagged(evidence_of, name):
    assert_within_errors(evidence_of(name), REAL_CASES[name].log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second", "expected"), BAYES_FACTORS)
def test_bayes_factors_are_within_a_few_errors(evidence_of, first, second, expected):
    result = bayes_factor(evidence_of(first), evidence_of(second))
    assert result.log_bf == pytest.approx(np.log(expected), abs=4 * result.mcse + 1e-4)


SCHOOLS_TRUTH = REAL_CASES["schools_non_centred"].log_evidence


@pytest.fixture
def schools():
    return az.load_arviz_data("non_centered_eight")


def schools_model(idata, *, centred=False, scale=1.0, reverse=False, unused=False):
    effect = get_group(idata, "observed_data")["obs"]
    order = slice(None, None, -1 if reverse else 1)
    names = get_group(idata, "posterior")["school"].to_numpy()
    with pm.Model(coords={"school": names[order]}) as model:
        priors = [lambda: pm.Normal("mu", 0, 5 * scale), lambda: pm.HalfCauchy("tau", 5 / scale)]
        for prior in priors[order]:
            prior()
        mu, tau = model["mu"] / scale, model["tau"] * scale
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = mu + tau * pm.Normal("theta_t", dims="school")
        if unused:
            pm.Gamma("unused", 2, 3)
        errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
        pm.Normal("obs", theta, errors[order], observed=effect.to_numpy()[order])
    return model


def test_the_fit_that_arviz_ships(schools):
    with schools_model(schools):
        evidence = compute_log_evidence(schools, **QUIET)
    assert_within_errors(evidence, SCHOOLS_TRUTH)
    assert list(evidence.estimates.index) == ["hybrid", "hybrid_constant", "bridge"]
    assert "log_evidence" in schools


@pytest.mark.parametrize(
    "form", [{"centred": True}, {"scale": 1e8}, {"reverse": True}, {"unused": True}], ids=str
)
def test_the_form_of_a_model_does_not_change_its_evidence(schools, form):
    posterior = get_group(schools, "posterior")
    scale = form.get("scale", 1)
    unused = np.random.default_rng(0).gamma(2, 1 / 3, posterior["mu"].shape)
    posterior = posterior.assign(
        mu=posterior["mu"] * scale, tau=posterior["tau"] / scale, unused=(("chain", "draw"), unused)
    )
    model = schools_model(schools, **form)
    evidence = compute_log_evidence(from_groups(posterior=posterior), model=model, **QUIET)
    assert_within_errors(evidence, SCHOOLS_TRUTH)
