"""Are posterior model probabilities calibrated? `python -m benchmarks.calibration`

Each replication draws a hypothesis, its parameters and a data set from the prior, fits the widest
model once with NUTS, and weighs three hypotheses about a Poisson regression's slope. If the Bayes
factors are right, a hypothesis that is given probability p is true in a share p of the cases
(Schad et al., 2023). Outcomes are kept, so an interrupted run resumes.
"""

import json
import time
import warnings
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_hybrid as pmh
from benchmarks.runs import make_parser
from benchmarks.tables import number, percent, print_table, rms

HYPOTHESES = ("no slope", "positive slope", "negative slope")
X = np.linspace(-1, 1, 12)
INTERCEPT, SLOPE = stats.norm(0.5, 0.7), stats.norm(0, 0.7)
BIN_EDGES = (0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1)


def simulate(replication: int) -> tuple[int, np.ndarray]:
    rng = np.random.default_rng([2024, replication])
    true = int(rng.integers(len(HYPOTHESES)))
    slope = (0, 1, -1)[true] * abs(SLOPE.rvs(random_state=rng))
    return true, rng.poisson(np.exp(INTERCEPT.rvs(random_state=rng) + slope * X))


def by_quadrature(counts: np.ndarray) -> list[float]:
    """Each hypothesis's log evidence, by Gauss-Legendre rules."""
    nodes, weights = np.polynomial.legendre.leggauss(160)
    intercepts = 0.5 + 4.5 * nodes
    log_a = INTERCEPT.logpdf(intercepts) + np.log(4.5 * weights)
    sizes = 2.5 * (nodes + 1)
    log_b = SLOPE.logpdf(sizes) + np.log(2 * 2.5 * weights)

    def integral(slopes: np.ndarray, log_weights: Any) -> float:
        rates = np.exp(intercepts[:, None, None] + slopes[:, None] * X)
        log_likelihood = stats.poisson.logpmf(counts, rates).sum(axis=-1)
        return float(logsumexp(log_likelihood + log_a[:, None] + log_weights))

    return [integral(np.zeros(1), 0), integral(sizes, log_b), integral(-sizes, log_b)]


@cache
def _model_and_sampler() -> tuple[pm.Model, Any]:
    import nutpie

    with pm.Model() as model:
        counts = pm.Data("counts", np.zeros(len(X), dtype=int))
        intercept = pm.Normal("intercept", INTERCEPT.mean(), INTERCEPT.std())
        slope = pm.Normal("slope", SLOPE.mean(), SLOPE.std())
        pm.Poisson("y", pm.math.exp(intercept + slope * X), observed=counts)
    return model, nutpie.compile_pymc_model(model)


def replicate(replication: int) -> dict[str, Any]:
    import nutpie

    true, counts = simulate(replication)
    model, compiled = _model_and_sampler()
    model.set_data("counts", counts)
    sampler = compiled.with_data(counts=model["counts"].get_value())
    fit = nutpie.sample(
        sampler, draws=500, tune=300, chains=4, cores=1, seed=replication + 1, progress_bar=False
    )
    options = {"model": model, "cores": 1, "random_seed": replication, "progressbar": False}
    with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
        results = [
            pmh.restrict(fit, fixed={"slope": 0}, **options),
            pmh.restrict(fit, where=lambda p: p["slope"] > 0, **options),
            pmh.restrict(fit, where=lambda p: p["slope"] < 0, **options),
        ]
    return {
        "true": true,
        "estimate": [each.log_evidence for each in results],
        "mcse": [each.mcse for each in results],
        "reliable": [each.reliable for each in results],
        "exact": by_quadrature(counts),
    }


def report(outcomes: list[dict[str, Any]]) -> None:
    true, estimate, mcse, reliable, exact = (
        np.array([outcome[key] for outcome in outcomes]) for key in outcomes[0]
    )
    chance, is_true = softmax(estimate, axis=1), np.eye(len(HYPOTHESES), dtype=bool)[true]
    bins = np.digitize(chance, BIN_EDGES[1:-1])
    rows = []
    for index in np.unique(bins):
        given = np.where(bins == index, chance, 0).sum(axis=1)  # One data set has one truth.
        count, found = (bins == index).sum(), is_true[bins == index].sum()
        rows.append(
            {
                "Probability given": f"{BIN_EDGES[index]:g} to {BIN_EDGES[index + 1]:g}",
                "Hypotheses": str(count),
                "Mean probability": percent(given.sum() / count, 1),
                "Share true": percent(found / count, 1),
                "Gap, in standard errors": number(
                    (found - given.sum()) / np.sqrt((given * (1 - given)).sum())
                ),
            }
        )
    print_table("Calibration", f"{len(outcomes)} data sets, three hypotheses each.", rows)
    error = estimate - exact
    rows = [
        {
            "Hypothesis": name,
            "Mean probability": percent(chance[:, k].mean(), 1),
            "RMS error": number(rms(error[:, k])),
            "Largest": number(np.abs(error[:, k]).max()),
            "Within 2 mcse": percent(np.mean(np.abs(error[:, k]) <= 2 * mcse[:, k]), 1),
            "Flagged": str((~reliable[:, k]).sum()),
        }
        for k, name in enumerate(HYPOTHESES)
    ]
    gap = number(np.abs(chance - softmax(exact, axis=1)).max())
    print_table("Against quadrature", f"In nats. No probability is off by more than {gap}.", rows)


def main() -> None:
    options = make_parser(__doc__, replications=500).parse_args()
    path = options.results / f"calibration-{options.source_hash}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    outcomes = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    deadline = time.time() + 60 * options.minutes
    while len(outcomes) < options.replications and time.time() < deadline:
        outcomes.append(replicate(len(outcomes)))
        with path.open("a") as file:
            print(json.dumps(outcomes[-1]), file=file)
    report(outcomes[: options.replications])


if __name__ == "__main__":
    main()
