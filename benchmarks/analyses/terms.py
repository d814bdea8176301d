"""Model averages, the search over submodels, and a repeated-measures design."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_hybrid as pmh
from benchmarks import nested_truths as truths
from benchmarks.analyses import nested
from benchmarks.analyses.bench import Bench, drawn
from benchmarks.analyses.draws import moments
from benchmarks.disk import kept
from benchmarks.tables import number

SLOPE_SD = 0.5


def averages(bench: Bench) -> Iterator[dict[str, str]]:
    x, y = nested.diabetes()

    def exact() -> list[np.ndarray]:
        log_mass, means, variances = [], [], []
        for row in itertools.product([1, 0], repeat=10):
            own = x * (is_in := np.r_[1, row])
            cells = truths.linear_cells(own, y)
            values, axes = np.linalg.eigh(own.T @ own)
            noise = np.exp(2 * truths.LOG_SIGMA)[:, None]
            mean = (y @ own @ axes / (values + noise)) @ axes.T
            mean, sd = moments(softmax(cells), mean, noise / (values + noise) @ axes.T**2)
            log_mass.append(logsumexp(cells))
            means.append(mean * is_in)
            variances.append(sd**2 * is_in)
        return moments(softmax(log_mass), np.array(means), np.array(variances))

    mean, sd = kept(bench.results / "averages.pickle", exact)
    average = partial(pmh.inclusion, terms="beta", draws=4000)
    results, cost = bench.run(*nested.case(bench, "linear"), average)
    points = [drawn(each.fit, "intercept", "beta") for each in results]
    yield {
        "Model": "Linear, 10 terms",
        "Mean": number(max((abs(each.mean(axis=0) - mean) / sd).max() for each in points)),
        "Standard deviation": number(max(abs(each.std(axis=0) / sd - 1).max() for each in points)),
        "Calls": cost,
    }


def gibbs(x: np.ndarray, y: np.ndarray, n_chains: int = 500, n_rounds: int = 400) -> np.ndarray:
    """Each chain's inclusion probabilities. The first column is an intercept, which always stays.

    A logistic likelihood is normal given Pólya-gamma precisions (Polson et al., 2013).
    """
    rng, p = np.random.default_rng(0), x.shape[1]
    beta, total = np.zeros((n_chains, p)), np.zeros((n_chains, p))
    products = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    for done in range(-n_rounds // 8, n_rounds):
        if y.dtype == bool:
            from polyagamma import random_polyagamma

            precision, pull = random_polyagamma(1, beta @ x.T, random_state=rng), y - 0.5
        else:
            rate = 2 + ((y - beta @ x.T) ** 2).sum(axis=1, keepdims=True) / 2
            precision = rng.gamma(2 + len(y) / 2, 1 / rate) * np.ones(len(y))
            pull = precision * y
        curvature, slope = (precision @ products).reshape(-1, p, p), pull @ x
        for j in np.tile(np.arange(p), 10):
            beta[:, j], own = 0, curvature[:, j, j] + SLOPE_SD**-2
            mean = (slope[..., j] - np.einsum("ck,ck->c", curvature[:, j], beta)) / own
            chance = expit((mean**2 * own - np.log(own * SLOPE_SD**2)) / 2) if j else 1
            beta[:, j] = (rng.random(n_chains) < chance) * rng.normal(mean, own**-0.5)
            total[:, j] += (done >= 0) * chance
    return total[:, 1:] / (10 * n_rounds)


def search(bench: Bench) -> Iterator[dict[str, str]]:
    rng, slopes = np.random.default_rng(0), np.zeros(25)
    slopes[::3] = 1, 0.5, -0.3, 0.2, 0.25, -0.15, 0.6, -0.4, 0.1
    correlation = 0.7 ** abs(np.subtract.outer(range(25), range(25)))
    x = rng.normal(size=(200, 25)) @ np.linalg.cholesky(correlation).T
    outcomes = {"normal": rng.normal(x @ slopes), "logistic": rng.logistic(x @ slopes) > 0}

    def build(y: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            mean = pm.Normal("intercept", 0, SLOPE_SD) + x @ pm.Normal(
                "beta", 0, SLOPE_SD, shape=25
            )
            if y.dtype == bool:
                pm.Bernoulli("y", logit_p=mean, observed=y)
            else:
                pm.Normal("y", mean, tau=pm.Gamma("precision", 2, 2), observed=y)
        return model

    for name, y in outcomes.items():
        chains = kept(
            bench.results / f"gibbs-{name}.pickle", partial(gibbs, np.c_[np.ones(200), x], y)
        )
        results, cost = bench.run(
            f"{name}_25", partial(build, y), partial(pmh.inclusion, terms="beta")
        )
        rows = pd.concat([each.terms for each in results])
        yield {
            "Model": name.capitalize(),
            "Largest error": number(
                abs(rows["probability"] - np.tile(chains.mean(0), len(results))).max()
            ),
            "Largest mcse": number(rows["probability_mcse"].max()),
            "The reference's mcse": number(stats.sem(chains).max()),
            "Submodels computed": number(np.mean([len(each.models) for each in results])),
            "Flagged": str((~rows["reliable"]).sum()),
            "Calls": cost,
        }


def design(bench: Bench) -> Iterator[dict[str, str]]:
    import bambi as bmb

    data = truths.repeated_measures()

    def build() -> Any:
        priors = {
            "Intercept": bmb.Prior("Normal", mu=0, sigma=1),
            "common": bmb.Prior("Normal", mu=0, sigma=0.5),
            "group_specific": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)),
            "sigma": bmb.Prior("HalfNormal", sigma=1),
        }
        model = bmb.Model("y ~ S(A) * S(B) + (S(A) + S(B) | id)", data, priors=priors)
        model.build()
        return model

    exact = kept(bench.results / "design.pickle", partial(truths.matched_log_bfs, data))
    analysis = partial(pmh.inclusion, terms=["S(A)", "S(B)", "S(A):S(B)"], matched=True)
    results, cost = bench.run("design", build, analysis)
    for k, name in enumerate(("A", "B", "A:B")):
        rows = pd.DataFrame([each.terms.iloc[k] for each in results])
        yield {
            "Term": name,
            "Log Bayes factor": f"{exact[k]:.3f}".replace("-", "−"),
            "Largest error": number(abs(rows["log_bf"] - exact[k]).max()),
            "Largest mcse": number(rows["mcse"].max()),
            "Flagged": str((~rows["reliable"]).sum()),
            "Calls": cost,
        }
