"""The errors of `hybrid` against exact values, beside other estimators on the same draws.

Run ``python -m benchmarks.accuracy``. Peers run where they are installed, and MorphZ takes hours.
With ``--no-peers`` none runs, and the tables show the peers' outcomes from earlier runs.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import tables
from benchmarks.cases import FEW_DRAWS, HARD, MANY_DRAWS
from benchmarks.methods import OWN, PEERS
from benchmarks.peers import available_peers
from benchmarks.runs import Task, chosen, make_parser, open_store
from benchmarks.tables import number, percent, print_table, rms, title
from benchmarks.trials import FAULTS, REAL_NAMES

# MorphZ's search over pairs takes minutes a call in 100 dimensions.
TOO_WIDE_FOR_PAIRS = ("correlated_regression", "skewed_rates")
# The least RMSE of several is too lucky if one of them rests on fewer runs than this.
MIN_RIVAL_RUNS = 3


@dataclass(frozen=True)
class Section:
    heading: str
    source: str
    cases: Sequence[str]
    method: str
    rivals: Sequence[str] = ()

    def tasks(self, options: argparse.Namespace) -> list[Task]:
        cases = chosen(self.cases, options)
        if not options.data.is_dir():
            cases = [case for case in cases if case not in (*REAL_NAMES, "centered_eight")]
        runs = product(cases, (self.method, *self.rivals), range(options.replications))
        return [
            Task(self.source, case, method, replication)
            for case, method, replication in runs
            if not (method == "morphz_pairs" and case in TOO_WIDE_FOR_PAIRS)
        ]


SECTIONS = {
    "few": Section(
        "Few draws, at the defaults",
        "few",
        list(FEW_DRAWS),
        "hybrid",
        PEERS[:3],
    ),
    "many": Section(
        "4,000 draws and 8,000 evaluations",
        "many",
        list(MANY_DRAWS),
        "hybrid_8000",
        PEERS,
    ),
    "no_gradient": Section(
        "The same without gradients",
        "many",
        list(MANY_DRAWS),
        "no_gradient",
        ["bridge"],
    ),
    "autocorrelated": Section(
        "Autocorrelated draws and 8,000 evaluations",
        "slow",
        ["regression", "funnel", "bananas", "skewed_rates"],
        "hybrid_8000",
        ["bridge"],
    ),
    "real": Section(
        "NUTS fits of real data, at the defaults",
        "real",
        REAL_NAMES,
        "hybrid",
    ),
    "hard": Section(
        "Hard shapes, with 8,000 evaluations", "many", list(HARD), "hybrid_8000", PEERS[:3]
    ),
    "hard_defaults": Section("Hard shapes, at the defaults", "many", list(HARD), "hybrid"),
    "faulty": Section(
        "Faulty draws, at the defaults", "faulty", ["centered_eight", *FAULTS], "hybrid"
    ),
}


def scores(runs: pd.DataFrame) -> pd.Series:
    """Each error over its mcse. A run without an estimate has none, and does not cover."""
    return runs["error"] / runs["mcse"]


def is_confidently_wrong(runs: pd.DataFrame) -> pd.Series:
    return (runs["warning"] == "") & ~(runs["error"].abs() <= np.fmax(0.05, 4 * runs["mcse"]))


def print_errors(section: Section, outcomes: pd.DataFrame) -> None:
    rows = []
    for case, runs in _own(section, outcomes).groupby("case", sort=False):
        row = {"Case": title(case), "Runs": _count(runs), "RMSE": number(rms(runs["error"]))}
        if section.source == "faulty":
            n_wrong = is_confidently_wrong(runs).sum()
            row["Largest error"] = number(runs["error"].abs().max())
            row["Confidently wrong"] = str(n_wrong)
        else:
            row["RMS of error/mcse"] = number(rms(scores(runs)))
            row["Covered"] = percent((scores(runs).abs() <= 1.96).mean())
        row["Flagged"] = percent((runs["warning"] != "").mean())
        row["Evaluations"] = number(runs["evaluations"].median())
        row["Seconds"] = number(runs["seconds"].median())
        rows.append(row)
    caption = "Errors are in nats. Evaluations and seconds are medians."
    print_table(section.heading, caption, rows)


def print_rivals(section: Section, outcomes: pd.DataFrame) -> None:
    rows, leads = [], []
    for case, own in _own(section, outcomes).groupby("case", sort=False):
        ours, best = rms(own["error"]), math.nan
        row = {"Case": title(case), "`hybrid`": number(ours)}
        for rival in section.rivals:
            errors = outcomes.query("case == @case and method == @rival")["error"]
            count = f" ({errors.count()})" if errors.count() not in (0, len(own)) else ""
            if (outcomes["method"] == rival).any():
                row[f"`{rival}`"] = number(rms(errors)) + count
            if errors.count() >= min(MIN_RIVAL_RUNS, len(own)):
                best = np.fmin(best, rms(errors))
        leads.append(best / ours)
        row["Lead"] = number(leads[-1])
        rows.append(row)
    mean = {"Case": "geometric mean", "Lead": number(tables.geometric_mean(leads))}
    caption = (
        "RMSE on the same draws, with the number of estimates in brackets where it differs. "
        "The lead is the best rival's RMSE over that of `hybrid`."
    )
    print_table(f"{section.heading}: other methods", caption, [*rows, mean])


def print_calibration(runs: pd.DataFrame) -> None:
    coverage, alarms = (scores(runs).abs() <= 1.96).mean(), (runs["warning"] != "").mean()
    by_case = scores(runs).groupby([runs["source"], runs["method"], runs["case"]]).agg(rms)
    measures = {
        "Coverage of ± 1.96 mcse": percent(coverage, 1),
        "RMS of error/mcse, by case": f"{number(by_case.min())} to {number(by_case.max())}",
        "Flagged": percent(alarms, 1),
        "Confidently wrong": str(is_confidently_wrong(runs).sum()),
    }
    rows = [{"Measure": name, "Value": value} for name, value in measures.items()]
    caption = (
        f"All {len(runs):,} runs above but those on faulty draws. A run is confidently wrong if "
        "it is not flagged and its error exceeds both 0.05 and 4 mcse."
    )
    print_table("The error bar and the verdict", caption, rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, replications=20)
    parser.add_argument("--sections", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--methods", nargs="*", choices=[*OWN, *PEERS], help="run only these")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args(arguments)
    store, sections = open_store(options), [SECTIONS[name] for name in options.sections]

    methods = set(OWN) | set(PEERS) if options.methods is None else set(options.methods)
    if methods & set(PEERS):
        methods &= set(OWN) | set(() if options.no_peers else available_peers())
    tasks = [task for section in sections for task in section.tasks(options)]
    store.fill([task for task in tasks if task.method in methods], options.jobs)

    good = []
    for section in sections:
        outcomes = store.read(section.tasks(options))
        print_errors(section, outcomes)
        if outcomes["method"].isin(section.rivals).any():
            print_rivals(section, outcomes)
        if section.source != "faulty" and len(own := _own(section, outcomes)):
            good.append(own)
    if good:
        print_calibration(pd.concat(good, ignore_index=True))


def _own(section: Section, outcomes: pd.DataFrame) -> pd.DataFrame:
    return outcomes[outcomes["method"] == section.method]


def _count(runs: pd.DataFrame) -> str:
    n_refused = runs["error"].isna().sum()
    return f"{len(runs)}; {n_refused} refused" if n_refused else str(len(runs))


if __name__ == "__main__":
    main()
