"""What the analyses of one fit share: their options, their progress bar, and the default method."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from pymc_hybrid.analysis.starts import N_STARTS, Cloud, approach
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.data_scale import read_log_jacobian, with_log_jacobian
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.estimate import Estimate, Run, Weighted
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Density, Problem
from pymc_hybrid.options import Options, RandomSeed, check_options
from pymc_hybrid.result.evidence import Evidence, assemble
from pymc_hybrid.solve import run_methods
from pymc_hybrid.workers import spread
from pymc_hybrid.workers.progress import ProgressBar, progress_bar

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Fit, Variant

# Resampling leaves too few distinct points if fewer than this share of them are effective.
MIN_EFFECTIVE_SHARE = 0.05
# A proposal whose own points miss more than this, beyond chance, lacks a part of the posterior.
MAX_PROPOSAL_BIAS = 0.003
# Evaluations enough to rejuvenate the draws and fit to them, where that is going to work.
PROPOSAL_BUDGET = 40_000


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem with the default method's run on it."""

    problem: Problem
    run: Run

    @property
    def estimate(self) -> Estimate:
        return self.run.estimate

    @property
    def is_folded(self) -> bool:
        return self.problem.mirrors is not None and self.problem.mirrors.is_folded

    def cloud(self, rng: np.random.Generator) -> Cloud:
        """Return points that follow the posterior roughly, in all its labellings."""
        problem, weighted = self.problem, self.estimate.weighted
        points, is_posterior = problem.draws.reshape(-1, len(problem.names)), False
        if weighted is not None:
            shares = softmax(weighted.log_weight.ravel())
            if is_posterior := 1 / (shares**2).sum() > MIN_EFFECTIVE_SHARE * len(shares):
                rows = rng.choice(len(shares), N_STARTS, p=shares)
                points = weighted.position.reshape(len(shares), -1)[rows]
        is_known = (is_posterior or not problem.draws_are_starts) and not self.is_folded
        return Cloud(unfolded(problem, points, rng), problem.density if is_known else None)


def unfolded(problem: Problem, points: Array, rng: np.random.Generator) -> Array:
    mirrors = problem.mirrors
    return mirrors.unfold(points, rng) if mirrors and mirrors.is_folded else points


@dataclass(frozen=True, eq=False)
class Study:
    fit: Fit
    options: Options
    log_jacobian: float | None
    bar: ProgressBar

    def workers(self, density: Density) -> AbstractContextManager[Evaluator]:
        return spread(density, cores=self.options.cores, executor=self.options.executor)

    def solve(self, problem: Problem, label: str, **settings: Any) -> Solved:
        """Run the default method. ``label`` is shown in the progress bar, and seeds the run."""
        self.bar.heading = label
        entropy = tuple(self.options.stream(label).integers(2**32, size=4).tolist())
        changed = replace(self.options.settings, **settings)
        options = replace(self.options, entropy=entropy, settings=changed)
        (run,) = run_methods(problem, options, self.bar)
        self.bar.heading = ""
        if problem.draws_are_starts:  # That they were moved is no news.
            kept = tuple(f for f in run.estimate.findings if f.code != "draws-rejuvenated")
            run = replace(run, estimate=replace(run.estimate, findings=kept))
        return Solved(problem, run)

    def solve_variant(self, variant: Variant, clouds: Sequence[Cloud], label: str) -> Solved:
        """Solve a changed model, from clouds of points in its own coordinates."""
        self.bar.describe(label)
        rng, columns = self.options.stream(f"starts of {label}"), variant.columns
        starts = np.empty((1, 0))
        if len(columns):
            is_free = np.isinf(self.fit.problem.bounds).all(axis=1) & ~self.fit.problem.discrete
            starts = approach(variant.density, clouds, is_free[columns], rng)
        return self.solve(variant.pose(starts, rng), label)

    def with_proposal(self, solved: Solved, label: str) -> Weighted | None:
        """Return a proposal for the whole posterior, if one can be had that reproduces its mass."""
        problem, estimate = solved.problem, solved.estimate
        weighted = estimate.weighted
        if weighted is None and problem.names and len(estimate.modes or ()) <= 1:
            # Latent variables were integrated out, which leaves no proposal for them.
            plain = replace(problem, structure=tuple)
            budget = min(self.options.settings.max_evaluations or PROPOSAL_BUDGET, PROPOSAL_BUDGET)
            options = {"mode_search": "off", "target_mcse": 0.02, "anneal": False}
            weighted = self.solve(plain, label, max_evaluations=budget, **options).estimate.weighted
        if weighted is None:
            return None
        means = np.exp(weighted.log_weight - estimate.log_evidence).mean(axis=1)
        error = np.hypot(means.std(ddof=1) / np.sqrt(len(means)), estimate.mcse)
        return weighted if abs(means.mean() - 1) <= MAX_PROPOSAL_BIAS + 3 * error else None

    def evidence(self, solved: Solved) -> Evidence:
        return assemble(with_log_jacobian(solved.problem, self.log_jacobian), [solved.run])


@contextmanager
def open_study(
    idata: Any,
    model: Any,
    allow_improper: bool,
    log_jacobian: ArrayLike | None,
    target_mcse: float,
    max_evaluations: int | None,
    cores: int | None,
    executor: Executor | None,
    random_seed: RandomSeed,
    progressbar: bool,
) -> Iterator[Study]:
    # Imported here so that plain arrays, and workers, do not pay for importing PyMC.
    from pymc_hybrid.model.editing.variants import Fit

    options = check_options(
        "hybrid", (), target_mcse, max_evaluations, cores, executor, random_seed
    )
    jacobian = read_log_jacobian(log_jacobian)
    fit = Fit.read(
        idata,
        model,
        options.stream("adapter"),
        allow_improper=allow_improper,
        workers=partial(spread, cores=options.cores, executor=options.executor),
        max_evaluations=options.settings.max_evaluations,
    )
    if jacobian is None:
        # The stored result is what these will be compared with, so they take on its scale.
        with suppress(EvidenceError):
            stored = Evidence.from_idata(idata, check_draws=False)._record.provenance
            if stored.data_fingerprint == fit.problem.provenance.data_fingerprint:
                jacobian = stored.log_jacobian
    with progress_bar(progressbar) as bar:
        yield Study(fit, options, jacobian, bar)


def warn_of_rows(labels: Sequence[str], findings: Sequence[Sequence[Finding]]) -> None:
    """Warn once for each kind of trouble in a table, from the function that the user called."""
    troubled: dict[str, tuple[str, list[str]]] = {}
    for label, found in zip(labels, findings, strict=True):
        for finding in (each for each in found if each.is_warning):
            troubled.setdefault(finding.code, (finding.message, []))[1].append(label)
    for message, rows in troubled.values():
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        warnings.warn(f"For {rows[0]}{others}: {message}", EvidenceWarning, stacklevel=3)
