"""Bayes factors and posterior model probabilities."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.finding import Finding, messages
from pymc_hybrid.core.problem import Array
from pymc_hybrid.result.comparability import Doubts, check_comparable
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.result.printing import N_ERRORS, bullet, with_error

# Beyond e^±10 the digits of a Bayes factor are easier to read as a power of ten.
_MAX_PLAIN_LOG_BF = 10.0


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """How much better one model predicted the data than another.

    Attributes
    ----------
    log_bf : float
        The natural logarithm of the Bayes factor. It is positive if the first model did better.
    mcse : float
        The Monte Carlo standard error of ``log_bf``; NaN if either estimate has none.
    warnings : tuple of str
        The reasons not to trust it.
    findings : tuple of Finding
        The same reasons, each with its ``code``.
    """

    log_bf: float
    mcse: float
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def reliable(self) -> bool:
        """Whether both estimates are reliable, and their ratio is defined."""
        return not self.warnings

    @property
    def bf(self) -> float:
        """The Bayes factor itself, which overflows to infinity beyond about 709 nats."""
        with np.errstate(over="ignore", under="ignore"):
            return float(np.exp(self.log_bf))

    def __repr__(self) -> str:
        factor = f"{self.bf:.4g}"
        if abs(self.log_bf) > _MAX_PLAIN_LOG_BF:
            factor = f"10^{self.log_bf / math.log(10):.2f}"
        reading = f"The data favour the {'first' if self.log_bf > 0 else 'second'} model."
        if _is_within_error(self.log_bf, self.mcse):
            reading = "The difference between the models is within its Monte Carlo error."
        return "\n".join(
            [
                f"Log Bayes factor: {with_error(self.log_bf, self.mcse)} "
                f"({'reliable' if self.reliable else 'UNRELIABLE'})",
                f"Bayes factor: {factor}. {reading}",
                *map(bullet, self.warnings),
            ]
        )


def bayes_factor(
    fit_a: Any,
    fit_b: Any,
    *,
    allow_different_data: bool = False,
    allow_unknown_constants: bool = False,
) -> BayesFactor:
    """Compute the Bayes factor of one model over another.

    It refuses what :func:`compare` refuses, and warns alike of what casts doubt on a ratio.

    Parameters
    ----------
    fit_a, fit_b : Evidence, InferenceData, DataTree or list of these
        Two results, or fits that hold one. The factor is above 1 if the data favour ``fit_a``.
        Lists are independent data sets, as in :func:`compare`.
    allow_different_data : bool, default False
        Proceed although the models' observed values differ, as in :func:`compare`.
    allow_unknown_constants : bool, default False
        Vouch for the constants of the models' Potentials, as in :func:`compare`.

    Returns
    -------
    BayesFactor
    """
    fits = {"fit_a": fit_a, "fit_b": fit_b}
    results, doubts = _read_fits(fits, allow_different_data, allow_unknown_constants)
    findings = [
        replace(finding, message=f"{name}: {finding.message}")
        for name, result in results.items()
        for finding in result.doubts
    ]
    findings += doubts
    first, second = results.values()
    return BayesFactor(
        first.log_evidence - second.log_evidence,
        math.hypot(first.mcse, second.mcse),
        messages(findings, is_warning=True),
        tuple(findings),
    )


def compare(
    fits: Mapping[Any, Any],
    *,
    prior_probs: Mapping[Any, float] | Sequence[float] | None = None,
    allow_different_data: bool = False,
    allow_unknown_constants: bool = False,
) -> pd.DataFrame:
    """Rank models of the same data by their evidence, and give their posterior probabilities.

    Parameters
    ----------
    fits : dict
        Maps each model's name to an :class:`Evidence`, or to a fit that holds one. For
        independent data sets, such as one for each participant, give every model a list in the same
        order: their log evidences add, and so do their variances.
    prior_probs : dict or sequence of float, optional
        The models' prior probabilities, by name or in the order of ``fits``. They are scaled to
        sum to one, and are equal by default. They change ``weight`` only.
    allow_different_data : bool, default False
        Proceed although the models' observed values differ. Evidences are comparable only as
        densities of the same data, so use it where the difference is one of coding or of the
        order of the rows alone.
    allow_unknown_constants : bool, default False
        Vouch that each ``pm.Potential`` and ``CustomDist(logp=...)`` that the models do not share
        has its whole normalising constant.

    Returns
    -------
    DataFrame
        One row for each model, the highest evidence first, with these columns.

        ``rank``
            0 for the best model.
        ``log_evidence``, ``mcse``
            The estimate and its Monte Carlo standard error.
        ``log_bf``, ``log_bf_mcse``
            The log Bayes factor against the best model, so at most 0, and its error.
        ``weight``
            The posterior probability of the model.
        ``reliable``
            False if the estimate is flagged, or a warning on the comparison concerns this model.
            One such row casts doubt on every weight.

    Raises
    ------
    EvidenceError
        If the observed data differ, or a stored result is missing or no longer matches its draws.

    Warns
    -----
    EvidenceWarning
        If a ranking is within its error, the observed values agree only after sorting, or the
        models do not share their improper priors or their terms of unknown constant.
    """
    if not isinstance(fits, Mapping) or not fits or hasattr(fits, "groups"):
        raise EvidenceError(
            "compare needs a dict from each model's name to its fit, such as "
            'compare({"pooled": idata_pooled, "hierarchical": idata}).'
        )
    results, doubts = _read_fits(fits, allow_different_data, allow_unknown_constants)
    doubted = {name for models in doubts.values() for name in models}
    log_prior = _log_prior(prior_probs, list(results))

    log_evidence = np.array([result.log_evidence for result in results.values()])
    mcse = np.array([result.mcse for result in results.values()])
    reliable = [not each.doubts and name not in doubted for name, each in results.items()]
    table = rank_models(list(results), log_evidence, mcse, log_prior, reliable)
    if not doubts and (ties := _ties(table)):
        warnings.warn(
            f"The ranking is within its Monte Carlo error for {'; '.join(ties)}. Treat such models "
            "as tied, or compute their evidence again with a smaller target_mcse.",
            EvidenceWarning,
            stacklevel=2,
        )
    return table


def rank_models(
    names: list[Any], log_evidence: Array, mcse: Array, log_prior: Array, reliable: Sequence[bool]
) -> pd.DataFrame:
    """Lay out the table that :func:`compare` describes."""
    order = np.argsort(-log_evidence, kind="stable")
    log_bf, log_bf_mcse = log_evidence - log_evidence[order[0]], np.hypot(mcse, mcse[order[0]])
    log_bf_mcse[order[0]] = 0.0
    return pd.DataFrame(
        {
            "rank": np.argsort(order),
            "log_evidence": log_evidence,
            "mcse": mcse,
            "log_bf": log_bf,
            "log_bf_mcse": log_bf_mcse,
            "weight": softmax(log_bf + log_prior),
            "reliable": reliable,
        },
        index=pd.Index(names, tupleize_cols=False),
    ).iloc[order]


class _Total(NamedTuple):
    """One model's result over all the data sets."""

    log_evidence: float
    mcse: float
    doubts: list[Finding]


def _read_fits(
    fits: Mapping[Any, Any], allow_different_data: bool, allow_unknown_constants: bool
) -> tuple[dict[Any, _Total], Doubts]:
    lists = {name: fit if isinstance(fit, list | tuple) else [fit] for name, fit in fits.items()}
    lengths = {name: len(each) for name, each in lists.items()}
    if not 0 < min(lengths.values()) == (n_sets := max(lengths.values())):
        raise EvidenceError(
            f"The models have these numbers of fits: {lengths}. Give each a list with one fit for "
            "every data set, in the same order."
        )
    totals, doubts = {name: _Total(0.0, 0.0, []) for name in fits}, Doubts()
    for index in range(n_sets):
        place = f"At position {index} of the lists: " if n_sets > 1 else ""
        try:
            results = {name: _read_fit(name, each[index]) for name, each in lists.items()}
            found = check_comparable(
                {name: result._record for name, result in results.items()},
                allow_different_data=allow_different_data,
                allow_unknown_constants=allow_unknown_constants,
            )
        except EvidenceError as error:
            raise EvidenceError(f"{place}{error}") from None
        for finding, models in found.items():
            doubts.setdefault(finding, set()).update(models)
        for name, result in results.items():
            value, mcse, earlier = totals[name]
            own = [replace(f, message=place + f.message) for f in result.findings if f.is_warning]
            totals[name] = _Total(
                value + result.log_evidence, math.hypot(mcse, result.mcse), earlier + own
            )
    for finding in doubts:
        warnings.warn(finding.message, EvidenceWarning, stacklevel=3)
    return totals, doubts


def _read_fit(name: Any, fit: Any) -> Evidence:
    try:
        result = fit if isinstance(fit, Evidence) else Evidence.from_idata(fit)
    except EvidenceError as error:
        raise EvidenceError(f"Cannot compare {name!r}. {error}") from None
    if not math.isfinite(result.log_evidence):
        raise EvidenceError(
            f"Cannot compare {name!r}, which has no estimate. {' '.join(result.warnings)}"
        )
    return result


def _log_prior(prior_probs: Any, names: list[Any]) -> Array:
    if prior_probs is None:
        return np.zeros(len(names))
    if isinstance(prior_probs, Mapping | pd.Series):
        given = dict(prior_probs.items())
        if given.keys() != set(names):
            raise EvidenceError(
                f"prior_probs names {list(given)}, but the models are {names}. Give one "
                "probability for each model."
            )
        prior_probs = [given[name] for name in names]
    try:
        probs = np.array(prior_probs, dtype=float)
    except (TypeError, ValueError):
        probs = np.empty(0)
    if probs.shape != (len(names),) or not (
        np.isfinite(probs).all() and probs.min() >= 0 and probs.any()
    ):
        raise EvidenceError(
            f"prior_probs is {prior_probs!r}. Give {len(names)} finite numbers, one for each "
            "model, none negative and not all zero."
        )
    with np.errstate(divide="ignore"):
        return np.log(probs)


def _is_within_error(gap: float, error: float) -> bool:
    return abs(gap) <= N_ERRORS * error


def _ties(table: pd.DataFrame) -> list[str]:
    rows = zip(table.index, table["log_evidence"], table["mcse"], strict=True)
    ties = []
    for (above, high, high_error), (below, low, low_error) in pairwise(rows):
        gap, error = high - low, math.hypot(high_error, low_error)
        if _is_within_error(gap, error):
            ties.append(f"{above!r} and {below!r} ({with_error(gap, error)} nats apart)")
    return ties
