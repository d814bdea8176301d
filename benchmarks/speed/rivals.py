"""The efficiency of a call against other estimators."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.cases import MANY_DRAWS
from benchmarks.methods import Outcome, run_own
from benchmarks.peers import available_peers
from benchmarks.runs import Store, Task, chosen
from benchmarks.speed.against_sampling import TIMED_CASES
from benchmarks.speed.processes import in_new_process
from benchmarks.tables import geometric_mean, number, print_table, rms, title
from benchmarks.trials import ModelTrial

R_BRIDGES = ("r_normal", "r_warp")
N_TIMINGS = 3
DEFAULT_CALL = {"compare_with": ("hybrid_constant", "bridge"), "cores": None}


class Workflow(NamedTuple):
    sampling_seconds: float
    call: Outcome

    @property
    def ratio(self) -> float:
        return self.call.seconds / self.sampling_seconds


def sample_then_estimate(model: Any, truth: float) -> Workflow:
    """What a user does, with every default but the number of chains."""
    import pymc as pm

    started = time.perf_counter()
    fit = pm.sample(chains=4, model=model, random_seed=1, progressbar=False)
    seconds = time.perf_counter() - started
    trial = ModelTrial(model, fit, truth)
    return Workflow(seconds, run_own(trial, np.random.default_rng(0), **DEFAULT_CALL))


def against_bridges(options: Namespace, store: Store) -> None:
    rows, ratios, methods = [], [], ("hybrid_8000", *R_BRIDGES)
    names = chosen(MANY_DRAWS, options) if R_BRIDGES[0] in available_peers() else []
    for name in names:
        row, costs = {"Case": title(name)}, []
        for method in methods:
            errors = _errors(store, "many", name, method, options.replications, options.jobs)
            timings = (Task("many", name, method, i).run(store.folders) for i in range(N_TIMINGS))
            seconds = float(np.median([outcome.seconds for outcome in timings]))
            row[f"`{method.removesuffix('_8000')}`"] = _describe(errors, seconds)
            costs.append(rms(errors) ** 2 * seconds)
        ratios.append(np.min(costs[1:]) / costs[0])
        rows.append(row | {"Ratio": number(ratios[-1])})
    if rows:
        mean = geometric_mean(ratios)
        rows.append({"Case": "geometric mean", "Ratio": number(mean)})
    caption = (
        f"RMSE (and the number of sets of 4,000 draws), and the median of {N_TIMINGS} "
        "times on one core. Efficiency is 1 / (RMSE² × seconds), and the ratio is that of `hybrid` "
        "with `max_evaluations=8000` over the better bridge's. All use the same NumPy density: "
        "`hybrid` in batches and with its gradient, R one point at a time."
    )
    print_table("Efficiency against R's bridgesampling", caption, rows)


def against_smc(options: Namespace, store: Store) -> None:
    rows = []
    for name in _timed_cases(options):
        errors = _errors(store, "real", name, "hybrid", options.replications, options.jobs)
        # The first process fills the compile caches.
        _, warm = (in_new_process(_time_case, name, options.data) for _ in range(2))
        seconds = warm.sampling_seconds + warm.call.seconds
        # This also warms the compile caches, on the first run, for the timing below.
        smc_errors = _errors(store, "real", name, "smc", options.smc_replications, options.jobs)
        smc_seconds = Task("real", name, "smc", 0).run(store.folders).seconds
        rows.append(
            {
                "Case": title(name),
                "`pm.sample` and the default call": _describe(errors, seconds),
                "`pm.sample_smc`": _describe(smc_errors, smc_seconds),
            }
        )
    caption = (
        "RMSE (and the number of runs), and the time of one run. SMC has "
        "one chain of 2,000 particles on one core. Compile caches are warm."
    )
    print_table("Against sequential Monte Carlo", caption, rows)


def _timed_cases(options: Namespace) -> list[str]:
    return chosen(TIMED_CASES, options) if options.data.is_dir() else []


def _errors(
    store: Store, source: str, name: str, method: str, replications: int, jobs: int
) -> pd.Series:
    tasks = [Task(source, name, method, replication) for replication in range(replications)]
    store.fill(tasks, jobs)
    return store.read(tasks)["error"]


def _describe(errors: pd.Series, seconds: float) -> str:
    return f"{number(rms(errors))} ({errors.count()}) in {number(seconds)} s"


def _time_case(name: str, data: Path) -> Workflow:
    from benchmarks.real_cases import REAL_CASES

    return sample_then_estimate(REAL_CASES[name].build(data), REAL_CASES[name].log_evidence)
