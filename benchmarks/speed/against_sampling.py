"""The time of a default call against that of ``pm.sample`` with 4 chains of 1,000 draws."""

import os
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.disk import kept
from benchmarks.runs import Store, chosen
from benchmarks.speed.processes import in_new_process
from benchmarks.tables import geometric_mean, number, print_table, title
from benchmarks.trials import REAL_NAMES

SAMPLERS = ("nutpie", "pymc")
# From 3 to 89 parameters, and from 8 to 919 observations.
TIMED_CASES = ("radiata_density", "pima", "schools_non_centred", "turtles_clutch", "radon_centred")
# One pause of the garbage collector can triple a short call, so its row is the median of so many.
N_QUICK_FITS = 5
STRUCTURED = (
    "local_level",
    "spline",
    "crossed_effects",
    "volatility_300",
    "poisson_autoregression",
    "horseshoe",
    "multinomial_tree",
)


class Fit(NamedTuple):
    seconds: float
    sampler: str
    idata: Any


def warm(options: Namespace, store: Store) -> None:
    """Fits and their times are kept on disk, so delete them after a change of machine."""
    rows = []
    for work, builders in _work(options.data, options.shrink).items():
        ratios = []
        for name in chosen(builders, options):
            if time.time() > store.deadline:
                break
            build = builders[name]
            runs = []
            for seed in range(N_QUICK_FITS if work in ("real data", "structured") else 1):
                fits = [_warm_fit(name, build, each, seed, options) for each in options.samplers]
                fit = min(fits, key=lambda fit: fit.seconds)
                if not seed:
                    _call(fit, build(), options, max_evaluations=100, compare_with=())
                runs.append(_compare(name, fit, build(), options))
            median = sorted(runs, key=lambda run: run["ratio"])[len(runs) // 2]
            reliable = f"{sum(run['Reliable'] == 'yes' for run in runs)}/{len(runs)}"
            rows.append({"Work": work, **median, "Reliable": reliable})
            ratios.append(rows[-1].pop("ratio"))
        if len(ratios) > 1:
            mean = number(geometric_mean(ratios))
            rows.append({"Work": work, "Case": "geometric mean", "Ratio": mean})
    caption = (
        "The process has sampled and called before, the disk caches are warm, and each side gets a "
        f"new model object. The sampler is the faster of {options.samplers}. {_conditions(options)}"
    )
    print_table("A later call against sampling", caption, rows)


def first(options: Namespace, store: Store) -> None:
    rows = []
    for name in chosen(TIMED_CASES, options) if options.data.is_dir() else []:
        with tempfile.TemporaryDirectory() as folder:
            flags = filter(None, [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={folder}"])
            caches = {"PYTENSOR_FLAGS": ",".join(flags), "NUMBA_CACHE_DIR": f"{folder}/numba"}
            rows.append(in_new_process(_first_call, name, options, environment=caches))
    ratios = [row.pop("ratio") for row in rows]
    if len(ratios) > 1:
        rows.append({"Case": "geometric mean", "Ratio": number(geometric_mean(ratios))})
    caption = f"A new process with empty compile caches samples, then calls. {_conditions(options)}"
    print_table("The first call against sampling", caption, rows)


def _work(data: Path, shrink: int) -> dict[str, dict[str, Callable[[], Any]]]:
    # Imported here so that the processes whose memory is measured do not import PyMC.
    from benchmarks.real_cases import REAL_CASES
    from benchmarks.speed.long_models import LONG_MODELS
    from benchmarks.speed.scan_models import SCAN_MODELS
    from benchmarks.speed.wide_models import WIDE_MODELS
    from benchmarks.structure.cases import CASES

    real = REAL_NAMES if data.is_dir() else ()
    wide, long = 1000 // shrink, 100_000 // shrink
    return {
        "real data": {name: partial(REAL_CASES[name].build, data) for name in real},
        "structured": {name: lambda name=name: CASES[name](data).model for name in STRUCTURED},
        "`scan`": SCAN_MODELS,
        f"{wide:,} parameters": {
            f"wide_{name}": lambda build=build: build(wide)[0]
            for name, build in WIDE_MODELS.items()
        },
        f"{long:,} observations": {
            f"long_{name}": partial(build, long) for name, build in LONG_MODELS.items()
        },
    }


def _warm_fit(
    name: str, build: Callable[[], Any], sampler: str, seed: int, options: Namespace
) -> Fit:
    import pymc as pm

    clock = "cpu" if options.cpu_time else "wall"
    folder = options.results / "timed_fits" / f"pymc-{pm.__version__}-{clock}-{options.shrink}"

    def sample() -> Fit:
        if not seed:
            _sample(build(), sampler, options, draws=5, tune=5)
        return _sample(build(), sampler, options, seed + 1)

    return kept(folder / f"{name}-{sampler}-{seed}.pickle", sample)


def _first_call(name: str, options: Namespace) -> dict[str, Any]:
    from benchmarks.real_cases import REAL_CASES

    model = REAL_CASES[name].build(options.data)
    return _compare(name, _sample(model, options.samplers[0], options), model, options)


def _sample(model: Any, sampler: str, options: Namespace, seed: int = 1, **lengths: int) -> Fit:
    import pymc as pm

    sampler = "pymc" if model.discrete_value_vars else sampler
    settings = {"chains": 4, "cores": _cores(options), "random_seed": seed, "progressbar": False}
    started = _clock(options)
    idata = pm.sample(model=model, nuts_sampler=sampler, **settings, **lengths)
    return Fit(_clock(options) - started, sampler, idata)


def _call(fit: Fit, model: Any, options: Namespace, **arguments: Any) -> Any:
    import pymc_hybrid as pmh

    settings = {"allow_improper": True, "cores": _cores(options), "random_seed": 0}
    with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
        return pmh.compute_log_evidence(
            fit.idata, model=model, progressbar=False, **settings, **arguments
        )


def _compare(name: str, fit: Fit, model: Any, options: Namespace) -> dict[str, Any]:
    started = _clock(options)
    evidence = _call(fit, model, options)
    seconds = _clock(options) - started
    return {
        "Case": title(name),
        "Sampler": fit.sampler,
        "`pm.sample`, s": number(fit.seconds),
        "Call, s": number(seconds),
        "Evaluations": number(evidence.n_evaluations),
        "Reliable": "yes" if evidence.reliable else "no",
        "Ratio": number(seconds / fit.seconds),
        "ratio": seconds / fit.seconds,
    }


def _clock(options: Namespace) -> float:
    # The children are compilers.
    return sum(os.times()[:4]) if options.cpu_time else time.perf_counter()


def _cores(options: Namespace) -> int | None:
    return 1 if options.cpu_time else None


def _conditions(options: Namespace) -> str:
    return "Times are CPU times, on one core." if options.cpu_time else "Both may use all cores."
