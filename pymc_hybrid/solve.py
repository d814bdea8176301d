"""Run the chosen methods on a problem, on the chosen workers."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pymc_hybrid.checks.mixing import warn_of_draws
from pymc_hybrid.checks.verdict import flag_contradicted
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate, Estimator, Run
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Problem
from pymc_hybrid.core.target import Target
from pymc_hybrid.methods import DRAWS_ALONE, METHODS
from pymc_hybrid.options import Options
from pymc_hybrid.result.evidence import Evidence, assemble
from pymc_hybrid.workers import spread
from pymc_hybrid.workers.progress import ProgressBar, progress_bar


def solve(
    problem: Problem,
    options: Options,
    progressbar: bool,
    screen: Callable[[Estimator, Evaluator], Estimator] | None = None,
) -> Evidence:
    """``screen`` puts checks of the input around the first method that needs new points."""
    with progress_bar(progressbar) as bar:
        return assemble(problem, run_methods(problem, options, bar, screen))


def run_methods(
    problem: Problem,
    options: Options,
    bar: ProgressBar,
    screen: Callable[[Estimator, Evaluator], Estimator] | None = None,
) -> list[Run]:
    """Return each method's own estimate, which lacks the problem's corrections."""
    if not problem.names:
        return [run_without_parameters(problem, options.methods[0])]
    runs: list[Run] = []
    # `hybrid` rejuvenates faulty draws. Every other method takes them at their word.
    faults = () if options.methods == ("hybrid",) else warn_of_draws(problem)
    faults += problem.mirrors.warnings if problem.mirrors else ()
    on_workers = partial(spread, cores=options.cores, executor=options.executor)
    with on_workers(problem.density) as density:
        target = Target(problem, density, bar.advance, on_workers)
        offset = sum(each.log_value for each in problem.corrections)
        target.on_estimate = lambda log_value, mcse: bar.report(log_value + offset, mcse)
        for method in options.methods:
            bar.describe(method)
            budget = options.budget().share(is_optional=bool(runs))
            target, start = target.within(budget), time.perf_counter()
            estimator = METHODS[method]
            if screen and method not in DRAWS_ALONE:
                estimator = screen(estimator, density)
            try:
                budget.charge(problem.n_evaluations)
                estimate = estimator(target, options.settings, options.stream(method))
                screen = screen if method in DRAWS_ALONE else None  # One pass is enough.
            except Exception as error:
                if not runs:
                    raise
                estimate = Estimate(
                    math.nan, findings=(Finding.warning("method-failed", _describe_failure(error)),)
                )
            if method != "hybrid":
                estimate = replace(estimate, findings=estimate.findings + faults)
            runs.append(Run(method, estimate, target.budget.spent, time.perf_counter() - start))
    return flag_contradicted(runs)


def run_without_parameters(problem: Problem, method: str) -> Run:
    (value,), _ = problem.density(problem.draws[0], gradient=False)
    exact = Finding.note(
        "no-free-variables",
        "The model has no free variable, so its evidence is its likelihood, and exact.",
    )
    return Run(method, Estimate(float(value), 0.0, (exact,)), 1, 0.0)


def _describe_failure(error: Exception) -> str:
    if isinstance(error, EvidenceError):
        return str(error)
    return f"It failed with {error!r}. Run it as `method` to see the traceback."
