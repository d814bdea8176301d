"""Regressions on any number of simulated observations."""

import numpy as np
import pymc as pm
from scipy.special import expit

N_PREDICTORS = 10


def _simulate(n_rows: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n_rows, N_PREDICTORS))
    return rng, design, design @ rng.normal(0, 0.5, N_PREDICTORS)


def linear(n_rows: int) -> pm.Model:
    rng, design, signal = _simulate(n_rows)
    with pm.Model() as model:
        mean = pm.Normal("intercept") + design @ pm.Normal("slopes", shape=N_PREDICTORS)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(signal))
    return model


def logistic(n_rows: int) -> pm.Model:
    rng, design, signal = _simulate(n_rows)
    with pm.Model() as model:
        log_odds = pm.Normal("intercept") + design @ pm.Normal("slopes", shape=N_PREDICTORS)
        pm.Bernoulli("y", logit_p=log_odds, observed=rng.random(n_rows) < expit(signal))
    return model


LONG_MODELS = {"linear": linear, "logistic": logistic}
