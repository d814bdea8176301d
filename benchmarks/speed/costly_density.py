"""Default calls on a density that keeps a core busy for a millisecond at each point."""

import time
import timeit
from argparse import Namespace
from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.cases import MANY_DRAWS, Case
from benchmarks.methods import Outcome, run_own
from benchmarks.runs import Store, chosen
from benchmarks.speed.rivals import DEFAULT_CALL
from benchmarks.tables import number, percent, print_table, title
from benchmarks.trials import ArrayTrial
from pymc_hybrid.core.problem import Array

SECONDS_PER_POINT = 1e-3
# One case whose maps are quick to fit, and one that needs the whole search.
CASES = ("regression", "funnel")


@dataclass
class CostlyDensity:
    """It does a fixed amount of work, since waiting on a clock would need no core."""

    case: Case
    n_steps: int
    seconds_inside: float = 0.0

    def log_density(self, point: Array) -> float:
        started = time.perf_counter()
        sum(range(self.n_steps))
        value = float(self.case.log_density(point[None])[0])
        self.seconds_inside += time.perf_counter() - started
        return value

    def gradient(self, point: Array) -> Array:
        started = time.perf_counter()
        slopes = self.case.gradient(point[None])[0]
        self.seconds_inside += time.perf_counter() - started
        return slopes


def overhead(options: Namespace, store: Store) -> None:
    rows = []
    for name in chosen(CASES, options):
        call, inside = _time_call(name, 1, options.shrink)
        share = 1 - inside / call.seconds
        rows.append(
            {
                "Case": title(name),
                "Call, s": number(call.seconds),
                "In the density, s": number(inside),
                "Share outside": percent(share),
            }
        )
    caption = "The default call on 4,000 draws and one core, at 1 ms for a value and its gradient."
    print_table("Time outside a costly density", caption, rows)


def two_cores(options: Namespace, store: Store) -> None:
    rows = []
    for name in chosen(CASES, options):
        one, two = (_time_call(name, cores, options.shrink)[0].seconds for cores in (1, 2))
        rows.append(
            {
                "Case": title(name),
                "One core, s": number(one),
                "Two cores, s": number(two),
                "Ratio": number(one / two),
            }
        )
    caption = "The default call on 4,000 draws, at 1 ms for a value and its gradient."
    print_table("Two cores against one", caption, rows)


@cache
def _time_call(name: str, cores: int, shrink: int) -> tuple[Outcome, float]:
    """The outcome, and the seconds that this process spent in the density."""
    case, rng = MANY_DRAWS[name](0), np.random.default_rng(0)
    trial = ArrayTrial(case, case.sample(rng, case.n_draws))
    run_own(trial, rng, **DEFAULT_CALL)  # So that neither timing includes the lazy imports.
    density = CostlyDensity(case, round(SECONDS_PER_POINT / _seconds_per_step() / shrink))
    functions = {"log_density": density.log_density, "gradient": density.gradient}
    options = DEFAULT_CALL | functions | {"cores": cores, "vectorized": False}
    return run_own(trial, np.random.default_rng(0), **options), density.seconds_inside


@cache
def _seconds_per_step() -> float:
    n_steps = 1_000_000
    return min(timeit.repeat(lambda: sum(range(n_steps)), number=1, repeat=10)) / n_steps
