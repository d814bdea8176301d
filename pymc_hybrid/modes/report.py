"""What the user is told of the modes: a table, a leaf for each, and notes."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.modes import Modes
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.modes.catalogue import MIN_COVERAGE
from pymc_hybrid.modes.mode import MAJOR_SHARE, Mode
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.sampling.integrand import Integrand

# Chains that do cross between two modes can still be this far off in their shares.
SHARE_TOLERANCE = 0.1
# A first look has over twice as many, unless a cap on evaluations has cut it short.
MIN_USUAL_STARTS = 100

NOTE_OF_STUCK_DRAWS = Finding.note(
    "draws-rejuvenated",
    "The draws had not spread over their own mode, so they served only as starting points for new "
    "ones.",
)


def tabulate(problem: Problem, centres: Array, masses: Array, shares_of_draws: Array) -> Modes:
    """``centres`` are (mode, d), in the problem's coordinates."""
    names, location = problem.guide.describe(centres) if problem.guide else (problem.names, centres)
    order = np.argsort(-masses, kind="stable")
    return Modes(masses[order], shares_of_draws[order], location[order], names, centres[order])


def describe_misses(table: Modes, spread: Array) -> Iterator[Finding]:
    """Say if the user's own draws misstate the posterior. ``spread`` is that within a mode."""
    mass, shares = table.mass, table.share_of_draws
    missed = np.flatnonzero(shares < MIN_COVERAGE * mass)
    home = table.location[shares.argmax()]

    def place(row: int) -> str:
        distances = np.abs(table.location[row] - home) / (spread + 1e-300)
        columns = np.sort(np.argsort(-distances, kind="stable")[:4])
        return ", ".join(f"{table.names[k]} = {table.location[row, k]:.4g}" for k in columns)

    if (lost := mass[missed].sum()) > MAJOR_SHARE:
        named = "; ".join(f"{mass[row]:.1%} at {place(row)}" for row in missed[:3])
        count = "a mode that holds" if len(missed) == 1 else f"{len(missed)} modes that hold"
        yield Finding.note(
            "missed-modes",
            f"The chains missed {count} {lost:.1%} of the posterior ({named}). The evidence counts "
            "every mode, but summaries of the draws are wrong, unless the model or its data have "
            "changed since the fit. pymc_hybrid.resample gives draws of every mode, and "
            "compute_log_evidence lists the modes in Evidence.modes.",
        )
    elif abs(shares - mass)[row := int((shares - mass).argmax())] > SHARE_TOLERANCE:
        yield Finding.note(
            "misweighted-modes",
            f"{shares[row]:.0%} of the draws lie in a mode that holds {mass[row]:.1%} of the "
            f"posterior ({place(row)}). The evidence weighs each mode by its own mass, but "
            "summaries of the draws do not. pymc_hybrid.resample gives draws that do, and "
            "compute_log_evidence lists the modes in Evidence.modes.",
        )


def note_of_angles(space: SearchSpace) -> Finding:
    variables = dict.fromkeys(f"'{space.plain.name(k)}'" for k in space.torus.angles)
    return Finding.note(
        "periodic-variable",
        f"The density is periodic in {', '.join(variables)}, and the posterior runs over the ends "
        "of the interval, which a sampler cannot cross. It was integrated on the circle.",
    )


def note_unsearched(obstacle: str) -> Finding:
    return Finding.note(
        "modes-not-searched",
        f"No search for modes was made, since {obstacle}. A mode that the chains missed is left "
        "out.",
    )


def note_limits(integrand: Integrand, n_starts: int, is_scanned: Array) -> Iterator[Finding]:
    """Say what the search could have seen, if it had no graph or was cut short."""
    limits, problem = [], integrand.problem
    # In one or two dimensions, the lines and the starts leave little unseen.
    lacks_graph = not (problem.guide or problem.draws_are_starts) and integrand.dimension > 2
    if lacks_graph or (n_starts < MIN_USUAL_STARTS and not integrand.is_reduced):
        limits.append(
            f"tried {n_starts:,} scattered starts. A mode that draws "
            f"under about {3 / max(n_starts, 3):.2%} of them to itself may have been missed"
        )
    if left := dict.fromkeys(problem.variables[integrand.columns[~is_scanned]]):
        limits.append(f"did not scan every element of {', '.join(map(repr, [*left][:4]))}")
    if limits:
        yield Finding.note("mode-search-limited", f"The search for modes {'. It '.join(limits)}.")


def warn_of_lone_mode(homes: Array) -> Iterator[Finding]:
    """The share of chains that are alone in a mode is the chance of yet another (Good, 1953)."""
    kept_to = [np.bincount(chain).argmax() for chain in homes]
    n_visitors = [(homes == mode).any(axis=1).sum() for mode in kept_to]
    # Among many more chains than usual, a lone one says little.
    if 1 < len(homes) <= 16 and 1 in n_visitors:
        yield Finding.warning(
            "lone-mode",
            "One chain alone found a mode of the posterior. Each mode is weighed by its own "
            "density, but others that no chain found are then likely, and are left out. Run "
            "many more chains from scattered starts, or sample with pm.sample_smc.",
        )


def warn_of_unreached(mass: float) -> Iterator[Finding]:
    """Modes that only the chains saw are a sign of more, whose mass no error can bound."""
    if mass > MAJOR_SHARE:
        yield Finding.warning(
            "unreached-draws",
            f"About {mass:.0%} of the posterior, by the draws, lies where the proposal does not "
            "reach. It probably has more modes than were listed, so the evidence may be too low. "
            "Narrow the priors, or compare with the evidence from pm.sample_smc.",
        )


def warn_unfinished(n_modes: int, settings: Settings) -> Finding:
    effort = "" if settings.mode_search == "thorough" else ", pass mode_search='thorough'"
    return Finding.warning(
        "mode-search-unfinished",
        f"The search for modes had to stop while it might find more, with {n_modes} found, so "
        f"the evidence may be too low. Raise max_evaluations{effort}, or narrow the priors.",
    )


def partition(integrand: Integrand, modes: Sequence[Mode], masses: Array) -> Partition:
    """Cut the problem's box between the modes' centres, until each has a leaf of its own."""
    centres = integrand.to_problem(np.array([mode.shape.centre for mode in modes]))
    draws = [integrand.to_problem(mode.draws) for mode in modes]
    spreads = np.array([each.std(axis=0) for each in draws]) + 1e-300
    lower, upper = (np.tile(side, (len(modes), 1)) for side in integrand.problem.bounds.T)
    pending = [np.arange(len(modes))]
    while pending:
        if len(rows := pending.pop()) == 1:
            continue
        order = centres[rows].argsort(axis=0)
        ordered, widths = (np.take_along_axis(a[rows], order, axis=0) for a in (centres, spreads))
        gaps = np.diff(ordered, axis=0) / (widths[1:] + widths[:-1])
        place, column = np.unravel_index(gaps.argmax(), gaps.shape)
        cut = ordered[place : place + 2, column].mean()
        below, above = np.split(rows[order[:, column]], [place + 1])
        upper[below, column] = lower[above, column] = cut
        pending += [below, above]
    shares = [((each[:, None] >= lower) & (each[:, None] <= upper)).all(axis=2) for each in draws]
    in_leaves = np.array(
        [np.bincount(s.argmax(axis=1), minlength=len(modes)) / len(s) for s in shares]
    )
    psi = [
        np.median(integrand.log_jacobian(m.probes.position) - m.probes.log_density) for m in modes
    ]
    return Partition(lower, upper, masses @ in_leaves, np.array(psi))
