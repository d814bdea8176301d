"""Run the cases that have not been run yet, and print the table.

python -m benchmarks.structure [--seeds N] [CASE ...]
"""

import argparse
import logging
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_hybrid as pmh
from benchmarks.disk import kept
from benchmarks.runs import ROOT, SOURCE_HASH
from benchmarks.structure.cases import CASES, case, fit, reference
from benchmarks.tables import MISSING, geometric_mean, number, percent, print_table, rms

RIVALS = ("warp_bridge", "laplace")
# Both rivals hold dense matrices of this side, and the larger cases are timed only twice.
LARGE = 1550


def call(name: str, data: Path, results: Path, **options) -> tuple[pmh.Evidence, float]:
    """A call on a newly built model, so that nothing is kept from an earlier one."""
    idata, model = fit(name, data, results)[0], CASES[name](data).model
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
        evidence = pmh.compute_log_evidence(
            idata, model=model, extend_inferencedata=False, cores=1, progressbar=False, **options
        )
    return evidence, time.process_time() - start


def run(name: str, seed: int, data: Path, results: Path) -> dict[str, float]:
    evidence, seconds = call(name, data, results, random_seed=seed)
    return {
        "value": evidence.log_evidence,
        "mcse": evidence.mcse,
        "reliable": evidence.reliable,
        "codes": [finding.code for finding in evidence.findings],
        "seconds": seconds,
    }


def rival(name: str, method: str, data: Path, results: Path) -> float:
    try:
        evidence, _ = call(name, data, results, method=method, compare_with=(), random_seed=0)
    except pmh.EvidenceError:
        return np.nan
    return evidence.log_evidence


def peak_memory(name: str, data: Path, results: Path) -> float:
    """In GiB, with the fit itself."""
    tracemalloc.start()
    run(name, 0, data, results)
    peak = tracemalloc.get_traced_memory()[1] / 2**30
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks" / "results")
    parser.add_argument("--memory", action="store_true", help="also trace the peak memory")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    places = arguments.data, arguments.results

    rows, scores, ratios = [], [], []
    for name in arguments.cases:
        folder = arguments.results / SOURCE_HASH / "structure" / name
        truth, sampling = reference(name, *places), fit(name, *places)[1]
        size = sum(x.size for x in case(name, arguments.data).model.initial_point().values())
        runs = pd.DataFrame(
            kept(folder / f"{seed}.pickle", partial(run, name, seed, *places))
            for seed in range(arguments.seeds if size < LARGE else min(arguments.seeds, 2))
        )
        errors = runs["value"] - truth.log_evidence
        scores += list((errors / np.hypot(runs["mcse"], truth.error)).dropna())
        ratios.append(runs["seconds"].median() / sampling)
        row = {
            "Case": name.replace("_", " "),
            "Parameters": f"{size:,}",
            "RMSE": number(rms(errors)),
            "Worst": number(errors.abs().max()),
            "Reliable": f"{runs['reliable'].sum()}/{len(runs)}",
            "Seconds": number(runs["seconds"].median()),
            "÷ sampling": number(ratios[-1]),
        }
        for method in RIVALS:
            row[f"`{method}`"] = MISSING
            if size < LARGE:
                path = arguments.results / "peers" / f"structure-{name}-{method}.pickle"
                value = kept(path, partial(rival, name, method, *places))
                row[f"`{method}`"] = number(value - truth.log_evidence)
        if arguments.memory:
            row["GiB"] = number(kept(folder / "memory.pickle", partial(peak_memory, name, *places)))
        rows.append(row)
        print(row, file=sys.stderr)
    caption = (
        f"±1.96 standard errors cover {percent(np.mean(np.abs(scores) < 1.96))} of {len(scores)} "
        f"runs. The geometric mean of the time ratios is {number(geometric_mean(ratios))}."
    )
    print_table("Latent structure", caption, rows)


if __name__ == "__main__":
    main()
