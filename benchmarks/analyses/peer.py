"""The default Bayes factors of R's BayesFactor, beside ours for the same priors."""

import shutil
import subprocess
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_hybrid as pmh
from benchmarks.analyses import nested
from benchmarks.analyses.bench import Bench
from benchmarks.analyses.looks import SCORES
from benchmarks.tables import MISSING

# Each design's call in R, and the scale of its default Cauchy prior.
DESIGNS = {
    "One-sample t-test": ("ttestBF(d$y)", 0.5**0.5),
    "Regression, 3 predictors": ("lmBF(y ~ a + b + c, d)", 2**0.5 / 4),
    "One-way design, 4 levels": ("anovaBF(y ~ level, d, progress = FALSE)", 0.5),
}


def tables() -> list[pd.DataFrame]:
    x, y = nested.diabetes()
    levels = np.arange(60) % 4
    return [
        pd.DataFrame({"y": SCORES[:50]}),
        pd.DataFrame(x[:60, 1:4], columns=[*"abc"]).assign(y=y[:60]),
        pd.DataFrame({"level": np.array([*"pqrs"])[levels], "y": SCORES[:60] + 0.3 * levels}),
    ]


def build(data: pd.DataFrame, scale: float) -> pm.Model:
    """Jeffreys' prior on the mean and the variance, and a g-prior on standardised effects."""
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        spread = pm.math.sqrt(pm.InverseGamma("g", 0.5, scale**2 / 2))
        if "level" in data:
            effect = pm.ZeroSumNormal("effect", spread, shape=4)[pd.factorize(data["level"])[0]]
        elif "a" in data:
            x = data[[*"abc"]] - data[[*"abc"]].mean()
            effect = len(x) ** 0.5 * np.linalg.qr(x)[0] @ pm.Normal("effect", 0, spread, shape=3)
        else:
            effect = pm.Normal("effect", 0, spread)
        mean = pm.Flat("mu") if data.shape[1] > 1 else 0
        pm.Normal("y", mean + sigma * effect, sigma, observed=data["y"].to_numpy())
    return model


def in_r(call: str, data: pd.DataFrame) -> str:
    if not (program := shutil.which("Rscript")):
        return MISSING
    script = (
        'library(BayesFactor); d <- read.csv(file("stdin"), stringsAsFactors = TRUE); '
        f"cat(extractBF({call}, logbf = TRUE)$bf)"
    )
    options = {"input": data.to_csv(index=False), "text": True, "capture_output": True}
    return f"{float(subprocess.run([program, '-e', script], check=True, **options).stdout):.4f}"


def bayes_factors(bench: Bench) -> Iterator[dict[str, str]]:
    for k, ((title, (call, scale)), data) in enumerate(zip(DESIGNS.items(), tables(), strict=True)):
        analysis = partial(pmh.inclusion, terms={"effect": "effect"})
        row = bench.run(f"peer_{k}", partial(build, data, scale), analysis)[0][0].terms.iloc[0]
        ours = f"{row['log_bf']:.4f} ± {row['mcse']:.4f}" + ("" if row["reliable"] else ", flagged")
        yield {"Design": title, "BayesFactor": in_r(call, data), "Ours": ours}
