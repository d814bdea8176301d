"""What the user is told of the modes: a table, a leaf for each, and notes."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import softmax

from pymc_hybrid.core.estimate import Weighted
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.modes import Modes
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.modes.catalogue import MAJOR_SHARE, MIN_COVERAGE
from pymc_hybrid.modes.ellipsoid import Regions
from pymc_hybrid.modes.mode import Mode
from pymc_hybrid.modes.space import Torus

# Chains that do cross between two modes can still be this far off in their shares.
SHARE_TOLERANCE = 0.1
N_MODES_NAMED, N_VARIABLES_NAMED = 3, 4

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


def tabulate_sampled(modes: Sequence[Mode], weighted: Weighted | None) -> Modes:
    """The table of modes that were integrated together, with masses from the weighted points."""
    torus, counts = modes[0].shape.torus, np.array([len(mode.draws) for mode in modes])
    masses = shares = counts / counts.sum()
    if weighted:
        position = torus.from_problem(weighted.position.reshape(-1, len(torus.problem.names)))
        homes = Regions([mode.shape for mode in modes], np.log(shares)).log_shares(position)
        masses = np.bincount(homes.argmax(axis=0), softmax(weighted.log_weight.ravel()), len(modes))
    centres = torus.to_problem(np.array([mode.shape.centre for mode in modes]))
    return tabulate(torus.problem, centres, masses, shares)


def describe_misses(table: Modes, spread: Array) -> Iterator[Finding]:
    """Say if the user's own draws misstate the posterior. ``spread`` is that within a mode."""
    mass, shares = table.mass, table.share_of_draws
    missed = np.flatnonzero(shares < MIN_COVERAGE * mass)
    home = table.location[shares.argmax()]

    def place(row: int) -> str:
        distances = np.abs(table.location[row] - home) / (spread + 1e-300)
        columns = np.sort(np.argsort(-distances, kind="stable")[:N_VARIABLES_NAMED])
        return ", ".join(f"{table.names[k]} = {table.location[row, k]:.4g}" for k in columns)

    if (lost := mass[missed].sum()) > MAJOR_SHARE:
        named = "; ".join(f"{mass[row]:.1%} at {place(row)}" for row in missed[:N_MODES_NAMED])
        count = "a mode that holds" if len(missed) == 1 else f"{len(missed)} modes that hold"
        yield Finding.note(
            "missed-modes",
            f"The chains missed {count} {lost:.1%} of the posterior ({named}). The evidence counts "
            "every mode, but summaries of the draws are wrong: sample again with chains started "
            "in each, unless the model or its data have changed since the fit. See Evidence.modes.",
        )
    elif abs(shares - mass)[row := int((shares - mass).argmax())] > SHARE_TOLERANCE:
        yield Finding.note(
            "misweighted-modes",
            f"{shares[row]:.0%} of the draws lie in a mode that holds {mass[row]:.1%} of the "
            f"posterior ({place(row)}). The evidence weighs each mode by its own mass, but "
            "summaries of the draws do not. See Evidence.modes.",
        )


def note_of_angles(torus: Torus) -> Finding:
    variables = dict.fromkeys(f"'{torus.problem.names[k]}'" for k in torus.angles)
    return Finding.note(
        "periodic-variable",
        f"The density is periodic in {', '.join(variables)}, and the posterior runs over the ends "
        "of the interval, which a sampler cannot cross. It was integrated on the circle.",
    )


def warn_unfinished(n_modes: int, is_thorough: bool) -> Finding:
    effort = "Raise max_evaluations" + ("" if is_thorough else ", pass mode_search='thorough'")
    return Finding.warning(
        "mode-search-unfinished",
        f"The search for modes had not run dry when it had to stop, with {n_modes} found, so the "
        f"evidence may be too low. {effort}, or narrow the priors.",
    )


def partition(torus: Torus, modes: Sequence[Mode], masses: Array) -> Partition:
    """Cut the problem's box between the modes' centres, until each has a leaf of its own."""
    centres = torus.to_problem(np.array([mode.shape.centre for mode in modes]))
    draws = [torus.to_problem(mode.draws) for mode in modes]
    spreads = np.array([each.std(axis=0) for each in draws]) + 1e-300
    lower, upper = (np.tile(side, (len(modes), 1)) for side in torus.problem.bounds.T)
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
    psi = [np.median(torus.log_jacobian(m.probes.position) - m.probes.log_density) for m in modes]
    return Partition(lower, upper, masses @ in_leaves, np.array(psi))
