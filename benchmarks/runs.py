"""Run methods on trials, and keep each outcome on disk.

An outcome of this package's own methods is reused only while the package's source is unchanged.
Other outcomes last until the results folder is deleted, as it must be after a change to a case.
"""

import argparse
import hashlib
import json
import math
import sys
import time
import traceback
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_hybrid as pmh
from benchmarks.methods import METHODS, OWN, Outcome
from benchmarks.trials import Folders, generator, make_trial

ROOT = Path(__file__).resolve().parents[1]
SOURCE_HASH = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(pmh.__file__).parent.rglob("*.py")))
).hexdigest()[:12]


class Task(NamedTuple):
    source: str
    case: str
    method: str
    replication: int

    def run(self, folders: Folders) -> Outcome:
        trial = make_trial(self.source, self.case, self.replication, folders)
        rng = generator(f"{self.source} {self.case} estimator", self.replication)
        # MorphZ prints, and the output is for the tables.
        with threadpool_limits(1), redirect_stdout(sys.stderr):
            return METHODS[self.method](trial, rng)


class Store(NamedTuple):
    folders: Folders
    source_hash: str = SOURCE_HASH
    deadline: float = math.inf  # No task starts after this `time.time()`.

    def fill(self, tasks: Iterable[Task], jobs: int = 1) -> None:
        """Run the tasks that have no outcome yet. Early replications go first."""
        missing = [task for task in dict.fromkeys(tasks) if not self._path(task).exists()]
        missing.sort(key=lambda task: task.replication)
        if jobs == 1:
            list(map(self._compute, missing))
            return
        # An embedded R does not survive a fork.
        with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
            list(pool.map(self._compute, missing))

    def read(self, tasks: Iterable[Task]) -> pd.DataFrame:
        """One row for each task that has an outcome."""
        paths = {task: self._path(task) for task in tasks}
        rows = [
            task._asdict() | json.loads(p.read_text()) for task, p in paths.items() if p.exists()
        ]
        return pd.DataFrame(rows, columns=[*Task._fields, *Outcome._fields])

    def _path(self, task: Task) -> Path:
        owner = self.source_hash if task.method in OWN else "peers"
        return self.folders.results / owner / f"{'-'.join(map(str, task))}.json"

    def _compute(self, task: Task) -> None:
        if time.time() > self.deadline:
            return
        try:
            outcome = task.run(self.folders)
        except Exception:
            # One crash should not cost a long run. The tables show the runs that are missing.
            print(f"{task} crashed:\n{traceback.format_exc()}", file=sys.stderr)
            return
        path = self._path(task)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(outcome._asdict()))


def make_parser(description: str | None, replications: int) -> argparse.ArgumentParser:
    """The options that all benchmark commands share."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--cases", nargs="+", help="only these cases")
    add("--replications", type=positive, default=replications)
    add("--jobs", type=positive, default=1, help="processes that measure errors")
    add("--minutes", type=float, default=math.inf, help="start no more replications after this")
    add("--data", type=Path, default=ROOT.parent / "shared/data", help="the real cases' CSV files")
    add("--results", type=Path, default=ROOT / "benchmarks/results", help="where outcomes are kept")
    add("--source-hash", default=SOURCE_HASH, help="reuse the outcomes of an earlier source")
    return parser


def open_store(options: argparse.Namespace) -> Store:
    print(f"Source hash: {options.source_hash}", file=sys.stderr)
    deadline = time.time() + 60 * options.minutes
    return Store(Folders(options.data, options.results), options.source_hash, deadline)


def chosen(names: Iterable[str], options: argparse.Namespace) -> list[str]:
    return [name for name in names if options.cases is None or name in options.cases]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)
