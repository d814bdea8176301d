"""The evidence after each of 200 observations, against quadrature."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import pymc_hybrid as pmh
from benchmarks import nested_truths as truths
from benchmarks.analyses import nested
from benchmarks.analyses.bench import Bench
from benchmarks.disk import kept
from benchmarks.tables import number

N = np.arange(1, 201)
SCORES = np.random.default_rng(0).normal(0.25, 1, 200)


def t_test() -> pm.Model:
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 2)
        pm.Normal("y", sigma * pm.Cauchy("delta", 0, 0.5**0.5), sigma, observed=SCORES)
    return model


def exact_t_test(is_positive: bool) -> np.ndarray:
    """The Cauchy prior is a normal one whose variance g is inverse gamma."""
    log_g, log_sigma = np.arange(-8, 30, 0.2)[:, None], np.arange(-16, 3, 0.02)
    g, sigma, found = np.exp(log_g), np.exp(log_sigma), []
    prior = stats.invgamma.logpdf(g, 0.5, scale=0.25) + stats.halfnorm.logpdf(sigma, scale=2)
    for n, total, squares in zip(N, SCORES.cumsum(), (SCORES**2).cumsum(), strict=True):
        misfit = squares - total**2 / n + total**2 / n / (1 + n * g)
        cells = -(n * np.log(2 * np.pi * sigma**2) + np.log1p(n * g) + misfit / sigma**2) / 2
        if is_positive:
            cells += np.log(2) + stats.norm.logcdf(total / sigma / np.sqrt(n + 1 / g))
        found.append(logsumexp(cells + prior + log_g + log_sigma) + np.log(0.2 * 0.02))
    return np.array(found)


def logistic() -> tuple[np.ndarray, np.ndarray]:
    x, y = nested.diabetes()
    return x[:, :5], 1.0 * (y > 0)


def logistic_model() -> pm.Model:
    x, y = logistic()
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", shape=5), observed=y)
    return model


def exact_logistic() -> np.ndarray:
    x, y = logistic()
    return np.array([truths.logistic(x[:n], y[:n]) for n in N])


def mixed_model(group: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        effects = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=len({*group}))
        pm.Normal("y", effects[group], pm.HalfNormal("sigma"), observed=y)
    return model


def sequential(bench: Bench) -> Iterator[dict[str, str]]:
    positive = {"where": lambda p: p["delta"] > 0}
    cases = [
        ("t-test", "t_test", t_test, partial(exact_t_test, False), {}),
        ("t-test, δ > 0", "t_test", t_test, partial(exact_t_test, True), positive),
        ("Logistic regression, 5 coefficients", "logistic_5", logistic_model, exact_logistic, {}),
    ]  # fmt: skip
    for order, group in (("in turn", (N - 1) % 20), ("one after another", (N - 1) // 10)):
        rng = np.random.default_rng(0)
        data = group, rng.normal(0.3 + 0.7 * rng.normal(size=20)[group])
        both = partial(mixed_model, *data), partial(truths.running_intercepts, *data)
        cases.append((f"20 random intercepts, {order}", f"mixed_{order[:2]}", *both, {}))
    for title, name, build, compute, options in cases:
        exact = kept(bench.results / f"looks-{name}-{len(options)}.pickle", compute)
        tables, cost = bench.run(name, build, partial(pmh.sequential, **options))
        rows = pd.concat(tables)
        errors = abs(rows["log_evidence"] - np.tile(exact, len(tables)))
        yield {
            "Model": title,
            "Largest error": number(errors.max()),
            "At n = 1": number(np.max(errors[1])),
            "Largest mcse": number(rows["mcse"].max()),
            "Flagged": str((~rows["reliable"]).sum()),
            "Calls": cost,
        }
