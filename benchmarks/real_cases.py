"""PyMC models of published data sets whose log evidence is known.

Each builder takes the folder that holds the CSV files, which are not part of this project. The
true values come from closed forms and quadrature, and for the galaxies from importance sampling
with an error of 0.0003. They keep every normalising constant.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm


class RealCase(NamedTuple):
    build: Callable[[Path], pm.Model]
    log_evidence: float
    improper: bool = False  # Needs allow_improper=True.


def radiata(folder: Path, predictor: str) -> pm.Model:
    """Strength of 42 pine specimens against their density (Williams, 1959)."""
    data = pd.read_csv(folder / "radiata.csv")
    x = (data[predictor] - data[predictor].mean()).to_numpy()
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 180_000)
        alpha = pm.Normal("alpha", 3000, tau=0.06 * tau)
        beta = pm.Normal("beta", 185, tau=6 * tau)
        pm.Normal("strength", alpha + beta * x, tau=tau, observed=data["strength"].to_numpy(float))
    return model


def pima(folder: Path, with_age: bool, prior_sd: float) -> pm.Model:
    """Logistic regression for diabetes in 532 women."""
    data = pd.read_csv(folder / "pima.csv")
    x = data[["npreg", "glu", "bmi", "ped", *(["age"] if with_age else [])]]
    design = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])
    with pm.Model(coords={"term": ["intercept", *x.columns]}) as model:
        theta = pm.Normal("theta", 0, prior_sd, dims="term")
        pm.Bernoulli("diabetes", logit_p=design @ theta, observed=data["diabetes"].to_numpy())
    return model


def sleep(folder: Path, effect: str) -> pm.Model:
    """Student's paired t-test, with an effect that is "none", "any" or "positive"."""
    data = pd.read_csv(folder / "sleep.csv")
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_variance") / 2)
        delta = 0.0
        if effect == "any":
            delta = pm.Cauchy("delta", 0, 0.5**0.5)
        elif effect == "positive":
            delta = pm.HalfCauchy("delta", 0.5**0.5)
        pm.Normal("gain", delta * sigma, sigma, observed=(data["drug2"] - data["drug1"]).to_numpy())
    return model


def turtles(folder: Path, clutch_effects: bool) -> pm.Model:
    """Probit regression for the survival of 244 hatchlings (Janzen and others, 2000)."""
    data = pd.read_csv(folder / "turtles.csv")
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, np.sqrt(10), shape=2)
        score = alpha[0] + alpha[1] * data["weight"].to_numpy()
        if clutch_effects:
            # A uniform share gives the variance the density 1 / (1 + variance)².
            share = pm.Uniform("share", 0, 1)
            effects = pm.math.sqrt(share / (1 - share)) * pm.Normal("z", shape=31)
            score += effects[data["clutch"].to_numpy() - 1]
        pm.Bernoulli("survived", pm.math.invprobit(score), observed=data["survived"].to_numpy())
    return model


def eight_schools(folder: Path, form: str) -> pm.Model:
    """Rubin's (1981) coaching effects: "pooled", "centred" or "non_centred"."""
    data = pd.read_csv(folder / "eight_schools.csv")
    with pm.Model(coords={"school": data["school"]}) as model:
        theta = mu = pm.Normal("mu", 0, 5)
        if form == "centred":
            theta = pm.Normal("theta", mu, pm.HalfCauchy("tau", 5), dims="school")
        elif form == "non_centred":
            theta = mu + pm.HalfCauchy("tau", 5) * pm.Normal("theta_t", dims="school")
        pm.Normal("obs", theta, data["se"].to_numpy(float), observed=data["effect"].to_numpy(float))
    return model


def galaxy(folder: Path, components: int, shared_variance: bool, ordered: bool) -> pm.Model:
    """A normal mixture for the velocities of 82 galaxies (Roeder, 1990)."""
    data = pd.read_csv(folder / "galaxy.csv")
    start = np.linspace(10, 30, components)
    order = {"transform": pm.distributions.transforms.ordered, "initval": start} if ordered else {}
    with pm.Model() as model:
        mu = pm.Normal("mu", 20, 10, shape=components, **order)
        variance = pm.InverseGamma("variance", 3, 20, shape=() if shared_variance else components)
        w = pm.Dirichlet("w", np.ones(components))
        velocity = data["velocity"].to_numpy()
        pm.NormalMixture("velocity", w, mu, sigma=pm.math.sqrt(variance), observed=velocity)
    return model


def coal(folder: Path, change: bool) -> pm.Model:
    """Yearly counts of coal-mining disasters (Jarrett, 1979), with one change of rate or none."""
    data = pd.read_csv(folder / "coal.csv")
    with pm.Model() as model:
        rate = pm.Exponential("early", 1)
        if change:
            is_early = data["year"].to_numpy() <= pm.DiscreteUniform("last_early_year", 1851, 1961)
            rate = pm.math.switch(is_early, rate, pm.Exponential("late", 1))
        pm.Poisson("disasters", rate, observed=data["disasters"].to_numpy())
    return model


def radon(folder: Path, centred: bool) -> pm.Model:
    """Radon in 919 homes, with an intercept for each of 85 counties (Gelman and Hill, 2006)."""
    data = pd.read_csv(folder / "radon.csv")
    with pm.Model() as model:
        mu, beta = pm.Normal("mu", 0, 10), pm.Normal("beta", 0, 10)
        sigma_alpha, sigma_y = pm.HalfNormal("sigma_alpha", 1), pm.HalfNormal("sigma_y", 1)
        if centred:
            alpha = pm.Normal("alpha", mu, sigma_alpha, shape=85)
        else:
            alpha = mu + sigma_alpha * pm.Normal("z", shape=85)
        mean = alpha[data["county"].to_numpy() - 1] + beta * data["floor"].to_numpy()
        pm.Normal("log_radon", mean, sigma_y, observed=data["log_radon"].to_numpy())
    return model


def hair_eye(folder: Path, concentration: float | None) -> pm.Model:
    """Snee's (1974) 4 × 4 table: saturated, or with independent margins if no concentration."""
    table = pd.read_csv(folder / "haireye.csv").pivot(index="hair", columns="eye", values="count")
    counts = table.to_numpy().ravel()
    with pm.Model() as model:
        if concentration is None:
            hair, eye = pm.Dirichlet("hair", np.ones(4)), pm.Dirichlet("eye", np.ones(4))
            p = (hair[:, None] * eye).ravel()
        else:
            p = pm.Dirichlet("p", np.full(16, concentration))
        pm.Multinomial("count", counts.sum(), p, observed=counts)
    return model


def _galaxy_case(components: int, shared: bool, ordered: bool, log_evidence: float) -> RealCase:
    build = partial(galaxy, components=components, shared_variance=shared, ordered=ordered)
    return RealCase(build, log_evidence)


REAL_CASES = {
    "radiata_density": RealCase(partial(radiata, predictor="density"), -310.128286),
    "radiata_adjusted": RealCase(partial(radiata, predictor="adjusted_density"), -301.704602),
    "pima": RealCase(partial(pima, with_age=False, prior_sd=10), -257.23259),
    "pima_age": RealCase(partial(pima, with_age=True, prior_sd=10), -259.85760),
    "pima_narrow": RealCase(partial(pima, with_age=False, prior_sd=1), -247.30358),
    "pima_age_narrow": RealCase(partial(pima, with_age=True, prior_sd=1), -247.56269),
    "sleep_null": RealCase(partial(sleep, effect="none"), -20.809266, improper=True),
    "sleep_effect": RealCase(partial(sleep, effect="any"), -17.960939, improper=True),
    "sleep_positive": RealCase(partial(sleep, effect="positive"), -17.270717, improper=True),
    "turtles_null": RealCase(partial(turtles, clutch_effects=False), -156.478590),
    "turtles_clutch": RealCase(partial(turtles, clutch_effects=True), -156.719732),
    "schools_pooled": RealCase(partial(eight_schools, form="pooled"), -30.844238),
    "schools_centred": RealCase(partial(eight_schools, form="centred"), -31.311347),
    "schools_non_centred": RealCase(partial(eight_schools, form="non_centred"), -31.311347),
    "galaxy_2": _galaxy_case(2, True, True, -239.7617),
    "galaxy_3": _galaxy_case(3, True, True, -226.8132),
    "galaxy_3_separate": _galaxy_case(3, False, True, -226.7881),
    "galaxy_3_unordered": _galaxy_case(3, True, False, -226.8132),
    "coal_change": RealCase(partial(coal, change=True), -177.507587),
    "coal_constant": RealCase(partial(coal, change=False), -206.449835),
    "radon_centred": RealCase(partial(radon, centred=True), -1061.310430),
    "radon_non_centred": RealCase(partial(radon, centred=False), -1061.310430),
    "hair_eye_saturated": RealCase(partial(hair_eye, concentration=1.0), -68.054285),
    "hair_eye_jeffreys": RealCase(partial(hair_eye, concentration=0.5), -71.000731),
    "hair_eye_independent": RealCase(partial(hair_eye, concentration=None), -125.562062),
}
