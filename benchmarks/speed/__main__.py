"""What `hybrid` costs in time and memory, as ratios within one run. It needs an idle Linux machine.

The efficiencies share their errors with the accuracy benchmark, but every time is measured anew.
"""

from collections.abc import Sequence

from benchmarks.runs import make_parser, open_store, positive
from benchmarks.speed import against_sampling, costly_density, rivals, sizes

SECTIONS = {
    "sampling": against_sampling.warm,
    "first": against_sampling.first,
    "bridges": rivals.against_bridges,
    "smc": rivals.against_smc,
    "overhead": costly_density.overhead,
    "cores": costly_density.two_cores,
    "wide": sizes.wide,
    "widest": sizes.widest,
    "long": sizes.long,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, replications=20)
    parser.add_argument("--sections", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--smc-replications", type=positive, default=10)
    parser.add_argument("--shrink", type=positive, default=1, help="divide the large sizes by this")
    samplers = list(against_sampling.SAMPLERS)
    parser.add_argument("--samplers", nargs="+", choices=samplers, default=samplers)
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="time `sampling` and `first` on one core, in CPU time",
    )
    options = parser.parse_args(arguments)
    store = open_store(options)
    for name in options.sections:
        SECTIONS[name](options, store)


if __name__ == "__main__":
    main()
