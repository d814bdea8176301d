"""The evidence of a model nested in the one that was sampled."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from pymc_hybrid.analysis.nesting import Nested
from pymc_hybrid.analysis.regions import Where
from pymc_hybrid.analysis.study import open_study
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.options import RandomSeed
from pymc_hybrid.result.evidence import Evidence


def restrict(
    idata: Any,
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
) -> Evidence:
    """Compute the log evidence of a nested model, from the fit of the full one.

    No draw need lie near the fixed values or in the region. The result is not stored in ``idata``.
    The parameters not listed here are those of :func:`compute_log_evidence`, and ``log_jacobian``
    is by default that of the result stored in ``idata``.

    Parameters
    ----------
    fixed : dict, optional
        Values for free variables, as ``pm.do`` would set them, or for elements such as
        ``"beta[age]"``. A variable whose scale is then 0 equals its location.
    where : callable, optional
        It takes a dict of the variables and Deterministics, each an array with a leading axis of
        points, and returns a boolean for each point. The prior is cut to that region and
        renormalised. With ``fixed`` or ``equal``, it is the prior of that model.
    equal : list of lists of str, optional
        Free variables or elements, such as ``[["g[b]", "g[c]"]]``. The prior is conditioned on the
        differences within each list being 0, so two independent N(0, 1) become one N(0, ½).

    Returns
    -------
    Evidence

    Raises
    ------
    EvidenceError
        If a name is unknown, a value is outside its prior's support, or the prior rules out the
        region or an equality, or is improper there.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust the result.

    Examples
    --------
    >>> with model:
    ...     null = pmh.restrict(idata, fixed={"delta": 0})
    ...     positive = pmh.restrict(idata, where=lambda p: p["delta"] > 0)
    >>> pmh.bayes_factor(positive, null)
    """
    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        if (nested := Nested(study, fixed, where, equal)).is_whole:
            raise EvidenceError(
                'restrict needs `fixed`, such as {"delta": 0}, a function as `where`, such as '
                'lambda p: p["delta"] > 0, or `equal`, such as [["a", "b"]].'
            )
        evidence = study.evidence(nested.solve()[0])
    for message in evidence.warnings:
        warnings.warn(message, EvidenceWarning, stacklevel=2)
    return evidence
