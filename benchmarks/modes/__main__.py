"""The search for modes on default NUTS fits, and beside samplers that start from the prior.

The peers are nautilus-sampler, pocomc, dynesty and ``pm.sample_smc``. Each runs where it is
installed, and its outcome is kept until the results folder is deleted.
"""

import logging
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_hybrid as pmh
from benchmarks.disk import kept
from benchmarks.fits import real_fit
from benchmarks.modes.fits import n_gradients, nuts_fit
from benchmarks.modes.landscapes import BROAD_PERIODS, landscapes, orbit
from benchmarks.modes.models import Trap, traps
from benchmarks.modes.peers import PEERS, is_installed, run_peer
from benchmarks.modes.planets import scan_periods, simulate
from benchmarks.real_cases import REAL_CASES
from benchmarks.runs import chosen, make_parser
from benchmarks.tables import MISSING, geometric_mean, number, print_table, rms, title
from benchmarks.trials import REAL_NAMES

WITHOUT_PEERS = ("planet_narrow", "second_planet", "shells_2")
N_TIMINGS, N_PLANETS = 5, 20


def call(fit: Any, model: pm.Model, seed: int, **options: Any) -> dict[str, Any]:
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
        evidence = pmh.compute_log_evidence(
            fit,
            model=model,
            extend_inferencedata=False,
            cores=1,
            random_seed=seed,
            progressbar=False,
            **options,
        )
    return {
        "value": evidence.log_evidence,
        "mcse": evidence.mcse,
        "reliable": evidence.reliable,
        "codes": [finding.code for finding in evidence.findings],
        "modes": len(evidence.modes),
        "evaluations": evidence.n_evaluations,
        "seconds": time.process_time() - started,
    }


def runs_of(name: str, trap: Trap, search: str, options: Namespace) -> pd.DataFrame:
    def run(replication: int) -> dict[str, Any]:
        fit = nuts_fit(name, trap.model, replication, options.results, trap.initvals)
        outcome = call(fit, trap.model, replication, compare_with=(), mode_search=search)
        return outcome | {"gradients": n_gradients(fit)}

    folder, truth = options.results / options.source_hash, trap.truth
    if isinstance(truth, pm.Model):
        fit = nuts_fit(f"{name}-identified", truth, 0, options.results)
        sharp = partial(call, fit, truth, 0, compare_with=(), target_mcse=0.002)
        truth = kept(folder / f"modes-{name}-identified.pickle", sharp)["value"]
    runs = pd.DataFrame(
        kept(folder / f"modes-{name}-{search}-{replication}.pickle", partial(run, replication))
        for replication in range(options.replications)
    )
    return runs.assign(error=runs["value"] - truth)


def summary(runs: pd.DataFrame) -> dict[str, str]:
    return {
        "Largest error": number(runs["error"].abs().max()),
        "Reliable": f"{runs['reliable'].sum()}/{len(runs)}",
        "Modes": f"{runs['modes'].median():g}",
        "Evaluations": number(runs["evaluations"].median()),
        "Seconds": number(runs["seconds"].median()),
    }


def _landscape_traps(options: Namespace) -> Iterator[tuple[str, Any, Trap]]:
    builders = landscapes(options.data)
    for name in chosen(builders, options):
        landscape = builders[name]()
        yield name, landscape, Trap(landscape.model(), landscape.log_evidence)


def models(options: Namespace) -> Iterator[dict[str, str]]:
    builders = traps(options.data)
    cases = [(name, builders[name]()) for name in chosen(builders, options)]
    for name, trap in cases + [(name, trap) for name, _, trap in _landscape_traps(options)]:
        for search in ("auto", "thorough") if name == "planet_broad" else ("auto",):
            label = title(name) + (", thorough" if search == "thorough" else "")
            yield {"Case": label} | summary(runs_of(name, trap, search, options))


def peers(options: Namespace) -> Iterator[dict[str, str]]:
    for name, landscape, trap in _landscape_traps(options):
        if name in WITHOUT_PEERS:
            continue
        row = {"Case": title(name)}
        if not options.peers_only:
            runs = runs_of(name, trap, "thorough" if name == "planet_broad" else "auto", options)
            row["`hybrid`"] = _cell(rms(runs["error"]), runs["evaluations"].median())
            row["NUTS's gradients"] = number(runs["gradients"].median())
        for peer, (module, _) in PEERS.items():
            path = options.results / "peers" / f"modes-{name}-{module}.pickle"
            row[peer] = MISSING
            if path.exists() or is_installed(peer):
                run = partial(run_peer, peer, landscape, options.peer_seconds)
                row[peer] = _cell(*kept(path, run))
        yield row


def _cell(error: float, evaluations: float) -> str:
    return f"{'unfinished' if np.isnan(error) else number(error)} ({number(evaluations)})"


def planets(options: Namespace) -> Iterator[dict[str, str]]:
    outcomes: dict[str, list[pd.DataFrame]] = {"auto": [], "thorough": []}
    once = Namespace(**vars(options) | {"replications": 1})
    for seed in range(options.first_planet, options.first_planet + N_PLANETS):
        data, name = simulate(options.data, seed), f"simulated_planet_{seed}"
        path = options.results / "references" / f"{name}.pickle"
        truth = kept(path, partial(scan_periods, data)).log_evidence
        trap = Trap(orbit(data, BROAD_PERIODS, truth).model(), truth)
        for search, found in outcomes.items():
            found.append(runs_of(name, trap, search, once))
    for search, found in outcomes.items():
        runs = pd.concat(found)
        is_wrong = runs["error"].abs() > 0.05
        wrong = {"Off by 0.05": is_wrong.sum(), "Unflagged": (is_wrong & runs["reliable"]).sum()}
        yield {"Search": search} | {k: str(n) for k, n in wrong.items()} | summary(runs)


def overhead(options: Namespace) -> Iterator[dict[str, str]]:
    ratios = []
    for name in chosen(REAL_NAMES, options):
        case, fit = REAL_CASES[name], real_fit(name, 0, options.data, options.results)
        timings = [
            [
                call(fit, case.build(options.data), seed, allow_improper=True, mode_search=search)
                for search in ("auto", "off")
            ]
            for seed in range(N_TIMINGS)
        ]
        ratios.append(np.median([on["seconds"] / off["seconds"] for on, off in timings]))
        added = np.median([on["evaluations"] - off["evaluations"] for on, off in timings])
        yield {"Case": title(name), "Evaluations added": number(added), "Time": f"{ratios[-1]:.2f}"}
    yield {"Case": "geometric mean", "Time": f"{geometric_mean(ratios):.2f}"}


SECTIONS = {
    "models": (models, "Errors are in nats. The other figures are medians."),
    "peers": (peers, "Our RMSE or a peer's one error, with the evaluations in brackets."),
    "planets": (planets, "One fit for each simulated planet, against a dense scan of its period."),
    "overhead": (overhead, "The default call on a new model, against that with no search."),
}


def main() -> None:
    parser = make_parser(__doc__, replications=5)
    parser.add_argument("--sections", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--peer-seconds", type=float, default=60, help="CPU time for each run")
    parser.add_argument("--peers-only", action="store_true")
    parser.add_argument("--first-planet", type=int, default=0, help="the first simulation's seed")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name in options.sections:
        measure, caption = SECTIONS[name]
        print_table(name.capitalize(), caption, list(measure(options)))


if __name__ == "__main__":
    main()
