"""The error, the verdict and the time against sampling, for each hard model."""

import logging
import time
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.disk import kept
from benchmarks.hard import kinds, public
from benchmarks.modes.__main__ import call
from benchmarks.runs import chosen, make_parser
from benchmarks.structure.references import Reference
from benchmarks.tables import geometric_mean, number, percent, print_table, rms, title

BUILDERS = (
    *(public.motorcycle, public.lsat, public.items),
    *(kinds.wide_horseshoe, kinds.spare_components, kinds.tied_indicators, kinds.squared_effects),
    *(kinds.conflicting_tails, kinds.nested_groups, kinds.student_steps),
    *(public.five_normals, public.ovarian),
)
CASES = {build.__name__: build for build in BUILDERS}


def fit(name: str, replication: int, options: Namespace) -> tuple[Any, float]:
    """A default fit on one core, and its processor time in a process that has sampled before."""

    def sample(**sizes: int) -> tuple[Any, float]:
        model, start = CASES[name](options.data).model, time.process_time()
        idata = pm.sample(
            model=model, chains=4, cores=1, random_seed=replication + 1, progressbar=False, **sizes
        )
        return idata, time.process_time() - start

    def warm() -> tuple[Any, float]:
        if not replication:
            sample(draws=5, tune=5)
        return sample()

    folder = options.results / "fits" / f"pymc-{pm.__version__}"
    return kept(folder / f"hard-{name}-{replication}.pickle", warm)


def reference(name: str, options: Namespace) -> Reference:
    with np.errstate(all="ignore"):
        path = options.results / "references" / f"hard-{name}.pickle"
        return kept(path, lambda: CASES[name](options.data).reference())


def run(name: str, replication: int, options: Namespace) -> dict[str, Any]:
    idata, seconds = fit(name, replication, options)
    return call(idata, CASES[name](options.data).model, replication) | {"sampling": seconds}


def main() -> None:
    options = make_parser(__doc__, replications=5).parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    rows, scores, ratios, folder = [], [], [], options.results / options.source_hash
    for name in chosen(CASES, options):
        truth = reference(name, options)
        runs = pd.DataFrame(
            kept(folder / f"hard-{name}-{k}.pickle", partial(run, name, k, options))
            for k in range(options.replications)
        )
        errors = runs["value"] - truth.log_evidence
        scores += list(errors / np.hypot(runs["mcse"], truth.error))
        ratios.append(float(np.median(runs["seconds"] / runs["sampling"])))
        rows.append(
            {
                "Case": title(name),
                "Reference": f"{truth.log_evidence:.3f}"
                + f" ± {number(truth.error)}" * bool(truth.error),
                "RMSE": number(rms(errors)),
                "`mcse`": number(rms(runs["mcse"])),
                "Reliable": f"{runs['reliable'].sum()}/{len(runs)}",
                "Seconds": number(runs["seconds"].median()),
                "÷ sampling": number(ratios[-1]),
            }
        )
    caption = (
        f"±1.96 standard errors cover {percent(np.mean(np.abs(scores) < 1.96))} of {len(scores)} "
        f"runs. The geometric mean of the time ratios is {number(geometric_mean(ratios))}."
    )
    print_table("Hard models", caption, rows)


if __name__ == "__main__":
    main()
