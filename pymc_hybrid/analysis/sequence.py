"""The evidence after each observation, from the one fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_hybrid.analysis.looks import LookSolver
from pymc_hybrid.analysis.regions import Where
from pymc_hybrid.analysis.restriction import Nested
from pymc_hybrid.analysis.study import Study, open_study, warn_of_rows
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed, with_log_jacobian

# More looks than a plot has room for.
DEFAULT_LOOKS = 200


def sequential(
    idata: Any,
    looks: ArrayLike | None = None,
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
) -> pd.DataFrame:
    """Compute the log evidence of the first n observations, for many n, without sampling again.

    The observations lie along the first axis of the observed variables. The parameters not listed
    here are those of :func:`restrict`, which also describes the nested model that ``fixed``,
    ``where`` and ``equal`` choose. ``log_jacobian`` needs a value for each observation.

    Parameters
    ----------
    looks : sequence of int, optional
        The numbers of observations. By default every one, or 200 evenly spaced from 1 to all.

    Returns
    -------
    DataFrame
        A row for each look, indexed by ``n``, with ``log_evidence``, ``mcse`` and ``reliable``.

    Raises
    ------
    EvidenceError
        If the likelihood is no product over the observations, or a look is out of range.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust some rows.

    Examples
    --------
    >>> with model:
    ...     effect, null = pmh.sequential(idata), pmh.sequential(idata, fixed={"delta": 0})
    >>> pmh.plot_sequential(effect, against=null)
    """
    from pymc_hybrid.model.editing.observations import count_observations

    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        counts = _read_looks(looks, n_all := count_observations(study.fit))
        jacobians = _read_jacobians(study, log_jacobian, n_all)
        bare = replace(study, log_jacobian=None)
        rows = LookSolver(bare, Nested(bare, fixed, where, equal), n_all).solve_all(
            np.unique(counts)
        )
    found = [rows[n] for n in counts.tolist()]
    warn_of_rows([f"n = {n}" for n in counts], [row.findings for row in found])
    columns = {c: [getattr(row, c) for row in found] for c in ("log_evidence", "mcse", "reliable")}
    table = pd.DataFrame(columns, pd.Index(counts, name="n"))
    table["log_evidence"] += jacobians[counts - 1]
    provenance = with_log_jacobian(study.fit.problem, study.log_jacobian).provenance
    table.attrs = {"provenance": asdict(provenance)}
    return table


def _read_looks(looks: Any, n_all: int) -> Array:
    if looks is None:
        return np.linspace(1, n_all, min(n_all, DEFAULT_LOOKS)).round().astype(int)
    try:
        counts = np.atleast_1d(np.asarray(looks, dtype=float))
    except (TypeError, ValueError):
        counts = np.empty(0)
    if counts.ndim != 1 or not len(counts) or not np.isin(counts, range(1, n_all + 1)).all():
        raise EvidenceError(
            f"`looks` is {looks!r}. Pass a list of whole numbers from 1 to {n_all}, the number of "
            "observations."
        )
    return counts.astype(int)


def _read_jacobians(study: Study, given: Any, n_all: int) -> Array:
    """The log Jacobian of the first 1, 2, ... observations."""
    if np.shape(given)[:1] == (n_all,):
        return np.asarray(given, dtype=float).reshape(n_all, -1).sum(axis=1).cumsum()
    if study.log_jacobian:
        raise EvidenceError(
            "The data have a log Jacobian, whose sum does not tell each look's part. Pass "
            f"`log_jacobian` with a value for each of the {n_all} observations, such as -np.log(y)."
        )
    return np.zeros(n_all)
