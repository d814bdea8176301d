"""What the analyses of one fit share: their options, their progress bar, and the default method."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid import estimator
from pymc_hybrid.analysis.affine import N_STARTS, Starts, move_starts
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.estimate import Estimate, Run
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Density, Problem
from pymc_hybrid.core.target import Target
from pymc_hybrid.options import (
    Options,
    RandomSeed,
    check_options,
    read_log_jacobian,
    with_log_jacobian,
)
from pymc_hybrid.result.evidence import Evidence, assemble
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.weighted import summarise
from pymc_hybrid.solve import run_without_parameters
from pymc_hybrid.workers import spread
from pymc_hybrid.workers.progress import ProgressBar, progress_bar

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Fit, Variant

# A proposal whose own points miss more than this, beyond chance, lacks a part of the posterior.
MAX_PROPOSAL_BIAS = 0.003


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem with the default method's run on it, and the weighted sample in which it ended."""

    problem: Problem
    run: Run
    sampler: ImportanceSampler | None = None  # A problem with no parameter has none.

    @property
    def estimate(self) -> Estimate:
        return self.run.estimate

    @property
    def is_folded(self) -> bool:
        return self.problem.mirrors is not None and self.problem.mirrors.is_folded

    @property
    def covering_sampler(self) -> ImportanceSampler | None:
        """The sampler, if its weights alone reproduce the mass that a bridge gave."""
        if self.sampler is None:
            return None
        log_mean, mcse, _ = summarise(self.sampler.sample.log_weight)
        limit = MAX_PROPOSAL_BIAS + 3 * np.hypot(mcse, self.estimate.mcse)
        return self.sampler if abs(log_mean - self.estimate.log_evidence) <= limit else None

    def adjusted(
        self, shift: float, mcse: float, findings: tuple[Finding, ...], cost: int = 0
    ) -> Solved:
        """The same run with its estimate shifted. A new note replaces the old one of its code."""
        old, renewed = self.estimate, {each.code for each in findings if not each.is_warning}
        findings = (*(each for each in old.findings if each.code not in renewed), *findings)
        estimate = replace(old, log_evidence=old.log_evidence + shift, mcse=mcse, findings=findings)
        run = replace(self.run, estimate=estimate, n_evaluations=self.run.n_evaluations + cost)
        return replace(self, run=run)

    def particles(self, rng: np.random.Generator) -> Starts:
        """Return points that follow the posterior, in all its modes and labellings."""
        if self.sampler is None:
            return Starts(np.empty((N_STARTS, 0)))
        # Drawing latent variables back is an operation of its own, outside the estimate's cap.
        integrand = self.sampler.integrand.within(Budget())
        points = integrand.complete(self.sampler.sample.resample(N_STARTS, rng), rng)
        return Starts(rng.permutation(points), None if self.is_folded else self.problem.density)


@dataclass(frozen=True, eq=False)
class Study:
    fit: Fit
    options: Options
    log_jacobian: float | None
    bar: ProgressBar

    @property
    def is_late(self) -> bool:
        return self.options.budget().is_late

    @property
    def cap(self) -> int:
        return self.options.settings.cap

    @property
    def provenance(self) -> dict[str, Any]:
        """In plain values, since pandas copies and compares a table's, and may write them out."""
        return asdict(with_log_jacobian(self.fit.problem, self.log_jacobian).provenance)

    def workers(self, density: Density) -> AbstractContextManager[Evaluator]:
        return spread(density, cores=self.options.cores, executor=self.options.executor)

    def solve(self, problem: Problem, label: str, **changes: Any) -> Solved:
        """Run the default method. ``label`` is shown in the progress bar, and seeds the run."""
        if not problem.names:
            return Solved(problem, run_without_parameters(problem, "hybrid"))
        self.bar.describe(label)
        settings, start = replace(self.options.settings, **changes), time.perf_counter()
        with self.workers(problem.density) as density:
            target = Target(problem, density, self.bar.advance, self.workers)
            target = target.within(self.options.budget())
            target.budget.charge(problem.n_evaluations)
            estimate, sampler = estimator.solve(target, settings, self.options.stream(label))
        # The workers are gone, so whatever is asked of the sample later is evaluated here.
        sampler.integrand = sampler.integrand.recalled()
        seconds = time.perf_counter() - start
        return Solved(problem, Run("hybrid", estimate, target.budget.spent, seconds), sampler)

    def solve_variant(self, variant: Variant, sources: Sequence[Starts], label: str) -> Solved:
        """Solve a changed model, from sets of points in its own coordinates."""
        self.bar.describe(label)
        rng, columns = self.options.stream(f"starts of {label}"), variant.columns
        starts = np.empty((1, 0))
        if len(columns):
            is_free = np.isinf(self.fit.problem.bounds).all(axis=1) & ~self.fit.problem.discrete
            starts = move_starts(variant.density, sources, is_free[columns], rng)
        return self.solve(variant.pose(starts, rng), label)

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
    mode_search: str,
    compile_kwargs: Mapping[str, Any] | None,
    max_seconds: float | None,
) -> Iterator[Study]:
    # Imported here so that plain arrays, and workers, do not pay for importing PyMC.
    from pymc_hybrid.model.editing.variants import Fit
    from pymc_hybrid.model.model_graphs import without_traces

    options = check_options(
        "hybrid", (), target_mcse, max_evaluations, cores, executor, random_seed, mode_search,
        max_seconds,
    )  # fmt: skip
    jacobian = read_log_jacobian(log_jacobian)
    fit = Fit.read(
        idata,
        model,
        options.stream("adapter"),
        compile_kwargs,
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
    with progress_bar(progressbar) as bar, without_traces():
        yield Study(fit, options, jacobian, bar)


def warn_of_rows(labels: Sequence[str], findings: Sequence[Sequence[Finding]]) -> None:
    """Warn once for each kind of trouble in a table, from the function that the user called."""
    troubled: dict[str, tuple[str, list[str]]] = {}
    for label, found in zip(labels, findings, strict=True):
        for finding in (each for each in found if each.is_warning):
            troubled.setdefault(finding.code, (finding.message, []))[1].append(label)
    hurry = next(
        (f" {f.message}" for found in findings for f in found if f.code == "out-of-time"), ""
    )
    for message, rows in troubled.values():
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        warnings.warn(f"For {rows[0]}{others}: {message}{hurry}", EvidenceWarning, stacklevel=3)
