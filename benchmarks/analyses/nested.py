"""Other priors, nested models, and every submodel of ten terms."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats
from sklearn.datasets import load_diabetes

import pymc_hybrid as pmh
from benchmarks import nested_truths as truths
from benchmarks.analyses.bench import Bench, Build
from benchmarks.disk import kept
from benchmarks.real_cases import REAL_CASES
from benchmarks.tables import MISSING, number

SCALES = np.geomspace(0.01, 100, 25)
NOISE = 0.3
LEVELS = np.array([-0.8, 0.1, 0.6, 0.2])
MEANS = {
    "far_mean": np.array([2.5]),  # 8 posterior standard deviations from 0
    "near_mean": np.array([0.1]),
    "rising_means": np.linspace(-1, 1, 10),
    "falling_means": np.linspace(1, -1, 10),
}
# The model that is fitted, the one that is nested in it, and what is 0 in that.
NULLS = {
    "Sleep, δ = 0": ("sleep_effect", "sleep_null", "delta"),
    "Pima without age, prior sd 10": ("pima_age", "pima", "theta[age]"),
    "Pima without age, prior sd 1": ("pima_age_narrow", "pima_narrow", "theta[age]"),
    "Radiata, density alone": ("radiata_both", "radiata_density", "adjusted_density"),
    "Radiata, adjusted density alone": ("radiata_both", "radiata_adjusted", "density"),
    "A mean 8 sd from 0": ("far_mean", "far_null", "mu"),
    "Eight schools, centred, τ = 0": ("schools_centred", "schools_pooled", "tau"),
    "Eight schools, non-centred, τ = 0": ("schools_non_centred", "schools_pooled", "tau"),
}
# For the Savage-Dickey ratio: the variable, its element and its prior. The ratio does not hold for
# the radiata data, where a slope's prior depends on the variance.
MARGINALS = {
    "sleep_effect": ("delta", None, stats.cauchy(0, 0.5**0.5)),
    "pima_age": ("theta", 5, stats.norm(0, 10)),
    "pima_age_narrow": ("theta", 5, stats.norm()),
    "far_mean": ("mu", 0, stats.norm()),
    "schools_centred": ("tau", None, stats.halfcauchy(0, 5)),
    "schools_non_centred": ("tau", None, stats.halfcauchy(0, 5)),
}


@cache
def diabetes() -> tuple[np.ndarray, np.ndarray]:
    """An intercept's column and ten standardised, correlated predictors, for 200 patients."""
    x, y = (stats.zscore(each[:200]) for each in load_diabetes(return_X_y=True))
    return np.column_stack([np.ones(len(y)), x]), y


def build(name: str, data: Path) -> pm.Model:
    if name in REAL_CASES:
        return REAL_CASES[name].build(data)
    with pm.Model() as model:
        if name in MEANS:
            pm.Normal("y", pm.Normal("mu", shape=len(MEANS[name])), NOISE, observed=MEANS[name])
        elif name == "factor":
            pm.Normal("y", pm.ZeroSumNormal("g", shape=4), NOISE, observed=LEVELS)
        elif name == "proportions":
            pm.Binomial("y", 40, pm.Beta("p", 2, 2, shape=2), observed=[12, 19])
        elif name == "radiata_both":
            table = pd.read_csv(data / "radiata.csv")
            tau = pm.Gamma("tau", 3, 180_000)
            mean = pm.Normal("alpha", 3000, tau=0.06 * tau)
            for column in ("density", "adjusted_density"):
                centred = (table[column] - table[column].mean()).to_numpy()
                mean += pm.Normal(column, 185, tau=6 * tau) * centred
            pm.Normal("strength", mean, tau=tau, observed=table["strength"].to_numpy(float))
        else:
            x, y = diabetes()
            mean = pm.Normal("intercept") + x[:, 1:] @ pm.Normal("beta", shape=10)
            if name == "linear":
                pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
            else:
                pm.Bernoulli("y", logit_p=mean, observed=y > 0)
    return model


def case(bench: Bench, name: str) -> tuple[str, Build]:
    return name, partial(build, name, bench.data)


def restriction(
    bench: Bench, title: str, name: str, exact: float, **options: Any
) -> dict[str, str]:
    return {"Case": title} | bench.restriction(*case(bench, name), exact, **options)


def sensitivity(bench: Bench) -> Iterator[dict[str, str]]:
    x, y = diabetes()
    schools = [truths.schools(5 * k) for k in SCALES]
    for title, name, variable, exact in (
        ("Linear regression, 10 slopes", "linear", "beta",
         [truths.linear(x * np.r_[1, [k] * 10], y) for k in SCALES]),
        ("Eight schools, non-centred", "schools_non_centred", "tau", schools),
        ("Eight schools, centred", "schools_centred", "tau", schools),
    ):  # fmt: skip
        tables, cost = bench.run(
            *case(bench, name), partial(pmh.prior_sensitivity, var_names=variable, scales=SCALES)
        )
        rows = pd.concat(tables)
        yield {
            "Model": title,
            "Largest error": number(max(abs(t["log_evidence"] - exact).max() for t in tables)),
            "Largest mcse": number(rows["mcse"].max()),
            "Flagged": str((~rows["reliable"]).sum()),
            "Solved in full": number((rows["method"] == "hybrid").sum() / len(tables)),
            "Calls": cost,
        }


def savage_dickey(bench: Bench, name: str) -> float:
    """ArviZ's log Bayes factor for the null, from kernel densities of 4,000 draws of each side."""
    variable, index, prior = MARGINALS[name]
    posterior = bench.fit(*case(bench, name)).posterior[variable].to_numpy()
    draws = {
        "posterior": {"x": posterior if index is None else posterior[..., index]},
        "prior": {"x": prior.rvs((4, 1000), random_state=0)},
    }
    if az.__version__.startswith("0."):
        return float(np.log(az.bayes_factor(az.from_dict(**draws), "x")["BF01"]))
    return float(np.log(az.bayes_factor(az.from_dict(draws), "x")["x"].sel(bf_type="BF01")))


def point_nulls(bench: Bench) -> Iterator[dict[str, str]]:
    known = {name: case.log_evidence for name, case in REAL_CASES.items()}
    spreads = [NOISE, np.hypot(1, NOISE)]
    known["far_null"], known["far_mean"] = stats.norm.logpdf(MEANS["far_mean"], 0, spreads)
    for title, (name, null, fixed) in NULLS.items():
        row = restriction(bench, title, name, known[null], fixed={fixed: 0})
        error = MISSING
        if name in MARGINALS:
            try:
                gap = savage_dickey(bench, name) - (known[null] - known[name])
                error = number(gap) if np.isfinite(gap) else "infinite"
            except ValueError:
                error = "refused"
        yield row | {"Savage-Dickey's error": error}


def regions(bench: Bench) -> Iterator[dict[str, str]]:
    spread = (1 + NOISE**-2) ** -0.5

    def whole(name: str) -> tuple[float, np.ndarray]:
        y = MEANS[name]
        return stats.norm.logpdf(y, 0, np.hypot(1, NOISE)).sum(), y * (spread / NOISE) ** 2

    exact = REAL_CASES["sleep_positive"].log_evidence
    yield restriction(bench, "Sleep, δ > 0", "sleep_effect", exact, where=lambda p: p["delta"] > 0)
    for name, verdict in (("rising_means", "agree"), ("falling_means", "disagree")):
        log_evidence, centres = whole(name)
        exact = log_evidence + truths.log_chance_of_order(centres, spread) + special.gammaln(11)
        title = f"An order of 10 means; the data {verdict}"
        yield restriction(bench, title, name, exact, where=lambda p: (np.diff(p["mu"]) > 0).all(1))
    log_evidence, (centre,) = whole("near_mean")
    posterior, prior = stats.norm(centre, spread), stats.norm()
    for title, where, log_mass in (
        ("A tail with 1e-12 of the prior", lambda p: p["mu"][:, 0] > 7, lambda d: d.logsf(7)),
        ("Two tails with 1e-12 of the posterior", lambda p: abs(p["mu"][:, 0]) > 2.1,
         lambda d: np.logaddexp(d.logsf(2.1), d.logcdf(-2.1))),
        ("An interval of width 1e-12", lambda p: abs(p["mu"][:, 0]) < 5e-13, lambda d: d.logpdf(0)),
    ):  # fmt: skip
        exact = log_evidence + log_mass(posterior) - log_mass(prior)
        yield restriction(bench, title, "near_mean", exact, where=where)


def equalities(bench: Bench) -> Iterator[dict[str, str]]:
    x, y = diabetes()
    exact = truths.linear(np.c_[x[:, :3], x[:, 3:6].sum(axis=1) / 3**0.5, x[:, 6:]], y)
    equal = [["beta[2]", "beta[3]", "beta[4]"]]
    yield restriction(bench, "Three of ten slopes", "linear", exact, equal=equal)
    tied = np.linalg.svd([[1, 1, 1, 1], [0, 1, -1, 0]])[2][2:]
    exact = stats.multivariate_normal.logpdf(LEVELS, cov=tied.T @ tied + NOISE**2 * np.eye(4))
    title = "Two levels of a factor that sums to zero"
    yield restriction(bench, title, "factor", exact, equal=[["g[1]", "g[2]"]])
    # Two Beta(2, 2) priors become one Beta(3, 3).
    exact = special.betaln(3 + 31, 3 + 49) - special.betaln(3, 3)
    exact += np.log(special.comb(40, [12, 19])).sum()
    yield restriction(bench, "Two proportions", "proportions", exact, equal=[["p[0]", "p[1]"]])


def inclusion(bench: Bench) -> Iterator[dict[str, str]]:
    x, y = diabetes()
    for name, solve in (
        ("linear", partial(truths.linear, y=y)),
        ("logistic", partial(truths.logistic, y=1.0 * (y > 0))),
    ):
        results, cost = bench.run(*case(bench, name), partial(pmh.inclusion, terms="beta"))
        is_in = results[0].included

        def solve_all(solve: Any = solve, is_in: pd.DataFrame = is_in) -> dict[str, float]:
            return {label: solve(x[:, np.r_[True, row]]) for label, row in is_in.iterrows()}

        exact = pd.Series(kept(bench.results / f"submodels-{name}.pickle", solve_all))[is_in.index]
        weights = pd.Series(special.softmax(exact.to_numpy()), exact.index)

        def largest(errors: Iterator[pd.Series]) -> str:
            return number(max(each.abs().max() for each in errors))

        yield {
            "Model": name.capitalize(),
            "Term's probability": largest(
                r.terms["probability"] - weights @ is_in for r in results
            ),
            "Submodel's probability": largest(r.models["weight"] - weights for r in results),
            "Submodel's log evidence": largest(r.models["log_evidence"] - exact for r in results),
            "Flagged": str(sum((~r.models["reliable"]).sum() for r in results)),
            "Calls": cost,
        }
