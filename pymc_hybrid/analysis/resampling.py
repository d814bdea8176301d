"""Posterior draws from the weighted sample that gave the evidence, as an ordinary fit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pymc_hybrid.analysis.regions import Where
from pymc_hybrid.analysis.restriction import Nested
from pymc_hybrid.analysis.study import Solved, Study, open_study
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.fingerprint import fingerprint_draws
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed, check_count
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.result.storage import store

# So many effective draws give usable summaries (Vehtari et al., 2021).
ENOUGH_DRAWS = 400
# Notes on the sampler's draws, which are not true of the new ones.
_OF_OLD_DRAWS = ("missed-modes", "misweighted-modes")


def resample(
    idata: Any,
    draws: int = 1000,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    where: Where | None = None,
    equal: Sequence[Sequence[str]] | None = None,
    model: Any = None,
    allow_improper: bool = False,
    log_jacobian: ArrayLike | None = None,
    target_mcse: float = 0.005,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    mode_search: str = "auto",
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Draw from the posterior whose integral is the evidence, with every mode in its right share.

    The parameters not listed here are those of :func:`restrict`, which also describes the nested
    model that ``fixed``, ``where`` and ``equal`` choose. With none of them it is the whole model.

    Parameters
    ----------
    draws : int, default 1000
        The number of equally weighted draws in all. If it divides, they are dealt into four chains.

    Returns
    -------
    InferenceData or DataTree
        A new fit, with the model's variables and Deterministics, its data, and its
        ``log_evidence`` group. A fixed variable is a constant.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust the evidence, and if the draws are worth too few.

    Examples
    --------
    >>> with model:
    ...     az.summary(pmh.resample(idata, where=lambda p: p["delta"] > 0))
    """
    from pymc_hybrid.model.editing.posterior import read_values, shown_names

    n_draws = read_draws(draws, 1)
    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        nested, rng = Nested(study, fixed, where, equal), study.options.stream("draws")
        solved, posterior = nested.solve()
        points, n_effective = posterior.draw(study, n_draws, rng)
        if not len(points):
            raise EvidenceError("No draw fell in the region. Raise max_evaluations, or widen it.")
        names = shown_names(study.fit, idata)
        values = read_values(nested.variant, names, points, rng)
        fit, evidence = as_fit(study, values, solved)
    for message in evidence.warnings:
        warnings.warn(message, EvidenceWarning, stacklevel=2)
    warn_if_few(n_effective, n_draws)
    return fit


def read_draws(draws: Any, least: int) -> int:
    if (count := check_count("draws", draws, least)) is None:
        raise EvidenceError("`draws` is None. Pass a whole number, such as 1000.")
    return count


def warn_if_few(n_effective: float, n_draws: int) -> None:
    """Warn from the function that the user called."""
    # Among few draws, the effective number is itself rough.
    if n_effective < min(ENOUGH_DRAWS, n_draws / 4):
        warnings.warn(
            f"The weights support only about {n_effective:.0f} different draws of the {n_draws:,}, "
            "so summaries of them are rough. Raise max_evaluations or max_seconds, or lower "
            "target_mcse.",
            EvidenceWarning,
            stacklevel=3,
        )


def as_fit(study: Study, values: Mapping[str, Array], solved: Solved) -> tuple[Any, Evidence]:
    """A fit of these draws, and the result that it holds."""
    from pymc_hybrid.model.editing.posterior import write_fit

    fit, old, problem = write_fit(study.fit, values), solved.estimate, solved.problem
    estimate = replace(
        old,
        findings=tuple(each for each in old.findings if each.code not in _OF_OLD_DRAWS),
        modes=old.modes and replace(old.modes, share_of_draws=old.modes.mass),
    )
    provenance = replace(problem.provenance, draws_fingerprint=fingerprint_draws(fit))
    solved = Solved(replace(problem, provenance=provenance), replace(solved.run, estimate=estimate))
    store(fit, (evidence := study.evidence(solved))._record)
    return fit, evidence
