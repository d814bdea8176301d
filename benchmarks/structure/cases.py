"""The cases, with their fits and reference values. Both are kept on disk."""

import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.disk import kept
from benchmarks.structure import fields, groups
from benchmarks.structure.references import Case, Reference

CASES: dict[str, Callable[[Path], Case]] = {
    "local_level": fields.local_level,
    "spline": fields.spline,
    "gaussian_process": fields.gaussian_process,
    "crossed_effects": fields.crossed_effects,
    "brownian_motion": fields.brownian_motion,
    "volatility_300": partial(fields.volatility, length=300),
    "poisson_autoregression": fields.poisson_autoregression,
    "sonar": fields.sonar,
    "horseshoe": groups.horseshoe,
    "funnel": groups.funnel,
    "item_response": groups.item_response,
    "multinomial_tree": groups.multinomial_tree,
    "occupancy": groups.occupancy,
    "outliers": groups.outliers,
    "hidden_markov": groups.hidden_markov,
    "groups_2000": partial(groups.binary_groups, n_groups=2000),
    "volatility_1500": partial(fields.volatility, length=1500),
    "pines_900": partial(fields.pines, side=30),
    "pines_1600": partial(fields.pines, side=40),
    "groups_20000": partial(groups.binary_groups, n_groups=20_000),
    "volatility_1000": partial(fields.volatility, length=1000),
    "volatility_10000": partial(fields.volatility, length=10_000),
}

# The funnel's run is short on purpose; the others, because a default one takes many minutes.
LONGEST = ("pines_900", "pines_1600", "groups_20000", "volatility_1000", "volatility_10000")
SHORT_RUNS = {
    "funnel": {"chains": 2, "draws": 100},
    **{name: {"chains": 2, "draws": 300, "tune": 300} for name in LONGEST},
}


@cache
def case(name: str, data: Path) -> Case:
    return CASES[name](data)


def reference(name: str, data: Path, results: Path) -> Reference:
    with np.errstate(all="ignore"):
        return kept(results / "references" / f"{name}.pickle", case(name, data).reference)


def fit(name: str, data: Path, results: Path) -> tuple[Any, float]:
    """What ``pm.sample`` gives for four chains on one core, and the CPU seconds that it took."""

    def sample() -> tuple[Any, float]:
        start = time.process_time()
        idata = pm.sample(
            model=case(name, data).model,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            **{"chains": 4} | SHORT_RUNS.get(name, {}),
        )
        return idata, time.process_time() - start

    return kept(results / "fits" / f"pymc-{pm.__version__}" / f"{name}.pickle", sample)
