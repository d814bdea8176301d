"""What each part of `hybrid` contributes, at 4,000 draws and 8,000 evaluations.

Run ``python -m benchmarks.ablation``. It shares its draws and outcomes with the accuracy benchmark.
"""

from collections.abc import Sequence
from itertools import product

import pandas as pd

from benchmarks.cases import HARD, MANY_DRAWS
from benchmarks.runs import Task, chosen, make_parser, open_store
from benchmarks.tables import geometric_mean, number, print_table, rms, title

WHOLE = "hybrid_8000"
VARIANTS = {
    WHOLE: "Everything",
    "no_tree": "No tree",
    "no_straightening": "No straightening",
    "no_conditioning": "No conditional maps",
    "no_turn": "No turn",
    "normal_leaves": "Tree of normals",
    "no_gradient": "No gradients",
    "no_sobol": "No Sobol points",
}


def tabulate(outcomes: pd.DataFrame, column: str) -> list[dict[str, str]]:
    sizes = outcomes.pivot_table(column, "case", "method", aggfunc=rms, sort=False)
    methods = [method for method in VARIANTS if method in sizes]
    rows = [
        {"Case": title(case)} | {VARIANTS[method]: number(row[method]) for method in methods}
        for case, row in sizes.iterrows()
    ]
    ratios = {
        VARIANTS[method]: number(geometric_mean(sizes[method] / sizes[WHOLE])) for method in methods
    }
    return [*rows, {"Case": "over everything, geometric mean"} | ratios]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, replications=5)
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=list(VARIANTS))
    options = parser.parse_args(arguments)
    if not (cases := chosen(MANY_DRAWS | HARD, options)):
        parser.error(f"--cases must name some of {', '.join(MANY_DRAWS | HARD)}")
    runs = product(cases, dict.fromkeys([WHOLE, *options.variants]), range(options.replications))
    tasks, store = [Task("many", *run) for run in runs], open_store(options)
    store.fill(tasks, options.jobs)

    outcomes = store.read(tasks)
    caption = (
        f"In nats, over {options.replications} sets of draws; "
        f"{outcomes['error'].count()} of {len(tasks)} runs gave an estimate."
    )
    print_table("Ablation: RMSE", caption, tabulate(outcomes, "error"))
    print_table("Ablation: root mean square of mcse", caption, tabulate(outcomes, "mcse"))


if __name__ == "__main__":
    main()
