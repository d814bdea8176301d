"""Default calls on many parameters and on many draws."""

from argparse import Namespace

import numpy as np

from benchmarks.cases import MANY_DRAWS
from benchmarks.methods import Outcome, run_own
from benchmarks.runs import Store, chosen
from benchmarks.speed.processes import in_new_process, peak_gibibytes
from benchmarks.speed.rivals import DEFAULT_CALL, sample_then_estimate
from benchmarks.tables import number, print_table, title
from benchmarks.trials import ArrayTrial

MEMORY_CAPTION = "Each call has a new process and one core, and the peak includes the draws."


def wide(options: Namespace, store: Store) -> None:
    # Imported here so that the processes whose memory is measured do not import PyMC.
    from benchmarks.speed.wide_models import WIDE_MODELS

    rows, dimension = [], 1000 // options.shrink
    for name in chosen(WIDE_MODELS, options):
        workflow = sample_then_estimate(*WIDE_MODELS[name](dimension))
        call = workflow.call
        rows.append(
            {
                **_describe(name, call),
                "`pm.sample`, s": number(workflow.sampling_seconds),
                "Ratio": number(workflow.ratio),
            }
        )
    caption = "One NUTS fit of 4 × 1,000 draws and one default call, compiling included."
    print_table(f"{dimension:,} parameters", caption, rows)


def widest(options: Namespace, store: Store) -> None:
    dimension = 10_000 // options.shrink
    call, peak = in_new_process(_measure, "funnel", dimension, 4000)
    row = {
        **_describe("funnel", call),
        "Peak, GiB": number(peak),
    }
    print_table(f"{dimension:,} parameters", f"4,000 exact draws. {MEMORY_CAPTION}", [row])


def long(options: Namespace, store: Store) -> None:
    rows, few = [], 10_000 // options.shrink
    for name in chosen(["correlated_regression", "skewed_rates"], options):
        short, _ = in_new_process(_measure, name, 100, few)
        call, peak = in_new_process(_measure, name, 100, 10 * few)
        rows.append(
            {
                **_describe(name, call),
                f"With {few:,} draws, s": number(short.seconds),
                "Ratio": number(call.seconds / short.seconds),
                "Peak, GiB": number(peak),
            }
        )
    print_table(f"{10 * few:,} draws of 100 parameters", MEMORY_CAPTION, rows)


def _measure(name: str, dimension: int, n_draws: int) -> tuple[Outcome, float]:
    rng, options = np.random.default_rng(0), DEFAULT_CALL | {"cores": 1}
    # A small call first, so that the timing does not include the lazy imports.
    for size, n in ((3, 200), (dimension, n_draws)):
        case = MANY_DRAWS[name](0, dimension=size)
        call = run_own(ArrayTrial(case, case.sample(rng, n)), rng, **options)
    return call, peak_gibibytes()


def _describe(name: str, call: Outcome) -> dict[str, str]:
    return {
        "Case": title(name),
        "Error": number(call.error),
        "mcse": number(call.mcse),
        "Reliable": "no" if call.warning else "yes",
        "Evaluations": number(call.evaluations),
        "Call, s": number(call.seconds),
    }
