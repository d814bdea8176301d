"""Fit a model once, and time an analysis against an ordinary call."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pymc_hybrid as pmh
from benchmarks.disk import kept
from benchmarks.tables import number

Build = Callable[[], Any]  # It gives a fresh PyMC or Bambi model.
SAMPLING = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}


@dataclass(frozen=True)
class Bench:
    data: Path
    results: Path
    replications: int

    def fit(self, name: str, build: Build) -> Any:
        def sample() -> Any:
            model = build()
            return (
                model.fit(**SAMPLING)
                if hasattr(model, "fit")
                else pm.sample(model=model, **SAMPLING)
            )

        folder = self.results / "fits" / f"pymc-{pm.__version__}"
        return kept(folder / f"analyses-{name}.pickle", sample)

    def run(self, name: str, build: Build, analysis: Callable[..., Any]) -> tuple[list[Any], str]:
        """Return the result for each seed, and the median cost."""
        fit, results, costs = self.fit(name, build), [], []
        ordinary = partial(pmh.compute_log_evidence, extend_inferencedata=False)
        options = {"allow_improper": True, "cores": 1, "progressbar": False}
        for seed in range(self.replications):
            seconds = []
            for call in (ordinary, analysis):
                model, start = build(), time.process_time()
                result = call(fit, model=model, random_seed=seed, **options)
                seconds.append(time.process_time() - start)
            results.append(result)
            costs.append(seconds[1] / seconds[0])
        return results, number(float(np.median(costs)))

    def restriction(self, name: str, build: Build, exact: float, **options: Any) -> dict[str, str]:
        results, cost = self.run(name, build, partial(pmh.restrict, **options))
        return {
            "Largest error": number(max(abs(each.log_evidence - exact) for each in results)),
            "Largest mcse": number(max(each.mcse for each in results)),
            "Flagged": str(sum(not each.reliable for each in results)),
            "Calls": cost,
        }


def drawn(fit: Any, *names: str) -> np.ndarray:
    """The (draw, element) values of these variables."""
    arrays = (np.concatenate(fit.posterior[name].to_numpy()) for name in names)
    return np.column_stack([each.reshape(len(each), -1) for each in arrays])
