"""The six experiments of Chuu, Pati and Bhattacharya (2021), and their Figure 1.

Run ``python -m benchmarks.paper``. Results are merged with those of earlier runs, so
``--methods hybrid`` reruns one method and keeps the rest.
"""

import argparse
import math
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_hybrid as pmh
from benchmarks.cases import FEW_DRAWS
from benchmarks.cases.orthant import PositiveNormal
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.methods import METHODS

ROOT = Path(__file__).resolve().parents[1]
DATA_SEED = 0  # As in the paper, the data stay fixed and the draws vary.
FIGURE_DRAWS = 5000


def replicate(name: str, methods: Sequence[str], replications: int) -> Iterator[dict[str, Any]]:
    """Run the methods on the same draws, in the paper's coordinates, with no logs taken."""
    case = FEW_DRAWS[name](DATA_SEED).constrained()
    for replication in range(replications):
        problem = case.problem(case.sample(_generator(name, replication), case.n_draws))
        for method in methods:
            rng = _generator(f"{name} {method}", replication)
            try:
                estimate = METHODS[method](Target(problem), Settings(), rng)
            except pmh.EvidenceError as error:
                estimate = Estimate(
                    math.nan, findings=(Finding.warning("method-failed", str(error)),)
                )
            yield {
                "case": name,
                "method": method,
                "replication": replication,
                "error": case.log_evidence - estimate.log_evidence,  # The paper's sign.
                "mcse": estimate.mcse,
                "reliable": not estimate.warnings,
            }


def merge(results: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Save the results beside those of other methods, and return them all."""
    if path.exists():
        saved = pd.read_csv(path)
        results = pd.concat([saved[~saved["method"].isin(results["method"])], results])
    path.parent.mkdir(parents=True, exist_ok=True)
    results.to_csv(path, index=False)
    return results


def markdown_table(results: pd.DataFrame) -> str:
    """RMSE (average error) by method and case, with any runs that gave no estimate."""
    titles = [_title(name) for name in FEW_DRAWS]
    rows = [["Method", *titles], ["---"] * (len(titles) + 1)]
    for method in _methods_in(results):
        cells = [_summary(_errors(results, name, method)) for name in FEW_DRAWS]
        rows.append([f"`{method}`", *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot_errors(results: pd.DataFrame) -> Figure:
    """A panel of box plots for each experiment."""
    methods = _methods_in(results)[::-1]
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for ax, name in zip(axes.flat, FEW_DRAWS, strict=True):
        ax.axvline(0, color="C3", linewidth=0.8)
        errors = [_errors(results, name, method).dropna() for method in methods]
        ax.boxplot(errors, orientation="horizontal", flierprops={"markersize": 2})
        ax.set_yticks(range(1, len(methods) + 1), methods)
        ax.set_xscale("symlog", linthresh=0.1)
        ax.set_xticks([-100, -10, -1, 0, 1, 10], ["−100", "−10", "−1", "0", "1", "10"])
        case = FEW_DRAWS[name](DATA_SEED)
        title = f"{_title(name)}: d = {case.dimension}, {case.n_draws:,} draws"
        ax.set_title(title, fontsize="medium")
    figure.supxlabel("truth − estimate, in nats (logarithmic beyond ±0.1)", fontsize="medium")
    return figure


def plot_partitions() -> Figure:
    """Figure 1. The paper does not give its normal's parameters, so these are our own."""
    rng = np.random.default_rng(DATA_SEED)
    mean, covariance = np.array([0.5, 0.5]), np.array([[1.0, 0.5], [0.5, 1.0]])

    def normal(points: Array) -> Array:
        return -((points - mean) @ np.linalg.inv(covariance) * (points - mean)).sum(axis=1) / 2

    def singular(points: Array) -> Array:
        return -1000 * points[:, 0] ** 2 * points[:, 1] ** 4

    uniform = rng.random((10 * FIGURE_DRAWS, 2))  # About a third are accepted.
    accepted = uniform[-singular(uniform) < rng.exponential(size=len(uniform))]
    panels = {
        "Normal, truncated to the first orthant": (
            PositiveNormal(mean, covariance).sample(rng, FIGURE_DRAWS),
            normal,
        ),
        "exp(−1000 x₀² x₁⁴) on the unit square": (accepted[:FIGURE_DRAWS], singular),
    }
    figure = Figure(figsize=(11, 5), layout="constrained")
    for ax, (title, (draws, density)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
            evidence = pmh.estimate_log_evidence(
                draws, density, "hybrid_constant", vectorized=True, compare_with=()
            )
        pmh.plot_partition(evidence, ["x[0]", "x[1]"], ax=ax)
        ax.set_title(f"{title}\n{ax.get_title()}", fontsize="medium")
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks/results/paper.csv")
    parser.add_argument("--images", type=Path, default=ROOT / "docs/images")
    options = parser.parse_args(arguments)
    if options.replications < 1:
        parser.error("--replications must be at least 1")

    rows = [
        row for name in FEW_DRAWS for row in replicate(name, options.methods, options.replications)
    ]
    results = merge(pd.DataFrame(rows), options.results)
    print(markdown_table(results))
    options.images.mkdir(parents=True, exist_ok=True)
    plot_errors(results).savefig(options.images / "paper_errors.png")
    plot_partitions().savefig(options.images / "paper_partitions.png")


def _generator(label: str, replication: int) -> np.random.Generator:
    """No method's numbers depend on which others run."""
    return np.random.default_rng([zlib.crc32(label.encode()), replication])


def _title(name: str) -> str:
    return name.replace("_", " ").replace("wishart", "Wishart")


def _methods_in(results: pd.DataFrame) -> list[str]:
    return [method for method in METHODS if (results["method"] == method).any()]


def _errors(results: pd.DataFrame, name: str, method: str) -> pd.Series:
    return results.loc[(results["case"] == name) & (results["method"] == method), "error"]


def _summary(errors: pd.Series) -> str:
    if errors.isna().all():
        return "refused"
    rmse = math.sqrt((errors**2).mean())
    decimals = max(2 - math.floor(math.log10(rmse or 1)), 0)  # Three significant digits.
    text = f"{rmse:.{decimals}f} ({errors.mean():+.{decimals}f})".replace("-", "−")
    return f"{text}; {errors.isna().sum()} refused" if errors.isna().any() else text


if __name__ == "__main__":
    main()
