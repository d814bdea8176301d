"""Errors and cost of the analyses of one fit. `python -m benchmarks.analyses`

Every fit is 4 × 1,000 draws of pm.sample. Cost is CPU time on one core, as a multiple of that of
`compute_log_evidence` on a fresh copy of the same model.
"""

import warnings
from functools import partial

import pymc_hybrid as pmh
from benchmarks.analyses import draws, looks, nested, peer, terms
from benchmarks.analyses.bench import Bench
from benchmarks.runs import make_parser
from benchmarks.tables import print_table

TABLES = {
    "sensitivity": (nested.sensitivity, "25 scales from 0.01 to 100. Errors are in nats."),
    "nulls": (nested.point_nulls, "Errors are in nats."),
    "regions": (nested.regions, "Errors are in nats."),
    "equalities": (nested.equalities, "Errors are in nats."),
    "resampling": (draws.resampling, "4,000 draws. Means are in posterior standard deviations."),
    "ranks": (draws.ranks, "P-values of the test that the true values' ranks are uniform."),
    "inclusion": (nested.inclusion, "The largest errors over 1,024 submodels."),
    "averages": (terms.averages, "4,000 draws. Means are in posterior standard deviations."),
    "search": (terms.search, "25 predictors, against a Gibbs sampler."),
    "design": (terms.design, "Matched log Bayes factors of a 2 × 3 repeated-measures design."),
    "sequential": (looks.sequential, "200 looks. Errors are in nats."),
    "bayesfactor": (peer.bayes_factors, "Log Bayes factors. It needs Rscript, with BayesFactor."),
}


def main() -> None:
    options = make_parser(__doc__, replications=3).parse_args()
    bench = Bench(options.data, options.results, options.replications)
    warnings.simplefilter("ignore")
    # The first call pays for imports and for PyTensor's caches.
    first = nested.case(bench, "near_mean")
    Bench(options.data, options.results, 1).run(*first, partial(pmh.restrict, fixed={"mu": 0}))
    for name in options.cases or TABLES:
        measure, caption = TABLES[name]
        print_table(name.capitalize(), caption, list(measure(bench)))


if __name__ == "__main__":
    main()
