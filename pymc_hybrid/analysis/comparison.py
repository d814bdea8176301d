"""Bayes factors and posterior model probabilities."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.fingerprint import count_observations
from pymc_hybrid.core.problem import Array
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.result.printing import bullet, with_error

# Chance alone gives a gap of two standard errors one time in twenty.
_SEPARATION = 2.0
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
    """

    log_bf: float
    mcse: float
    warnings: tuple[str, ...] = ()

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


def bayes_factor(fit_a: Any, fit_b: Any, *, allow_different_data: bool = False) -> BayesFactor:
    """Compute the Bayes factor of one model over another.

    It refuses what :func:`compare` refuses, and warns alike of improper priors that are not shared.

    Parameters
    ----------
    fit_a, fit_b : Evidence, InferenceData or DataTree
        Two results, or fits that hold one. The factor is above 1 if the data favour ``fit_a``.
    allow_different_data : bool, default False
        Proceed although the models' observed values differ, as in :func:`compare`.

    Returns
    -------
    BayesFactor
    """
    results = _read_fits({"fit_a": fit_a, "fit_b": fit_b}, allow_different_data)
    first, second = results.values()
    reasons = [f"{name}: {each}" for name, result in results.items() for each in result.warnings]
    if unshared := _unshared_improper_priors(results):
        reasons.append(_describe_improper_priors(unshared))
        warnings.warn(reasons[-1], EvidenceWarning, stacklevel=2)
    return BayesFactor(
        first.log_evidence - second.log_evidence,
        math.hypot(first.mcse, second.mcse),
        tuple(reasons),
    )


def compare(
    fits: Mapping[Any, Any],
    *,
    prior_probs: Mapping[Any, float] | Sequence[float] | None = None,
    allow_different_data: bool = False,
) -> pd.DataFrame:
    """Rank models of the same data by their evidence, and give their posterior probabilities.

    Parameters
    ----------
    fits : dict
        Maps each model's name to an :class:`Evidence`, or to a fit that holds one.
    prior_probs : dict or sequence of float, optional
        The models' prior probabilities, by name or in the order of ``fits``. They are scaled to
        sum to one, and are equal by default. They change ``weight`` only.
    allow_different_data : bool, default False
        Proceed although the models' observed values differ. Evidences are comparable only as
        densities of the same data, so use it where the difference is one of coding alone.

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
            False if the estimate is flagged, or rests on an improper prior that another model
            lacks. One such row casts doubt on every weight.

    Raises
    ------
    EvidenceError
        If the observed data differ, or a stored result is missing or no longer matches its draws.

    Warns
    -----
    EvidenceWarning
        If a ranking is within its error, or the models do not share their improper priors.
    """
    if not isinstance(fits, Mapping) or not fits or hasattr(fits, "groups"):
        raise EvidenceError(
            "compare needs a dict from each model's name to its fit, such as "
            'compare({"pooled": idata_pooled, "hierarchical": idata}).'
        )
    results = _read_fits(fits, allow_different_data)
    log_prior = _log_prior(prior_probs, list(results))
    unshared = _unshared_improper_priors(results)

    log_evidence = np.array([result.log_evidence for result in results.values()])
    mcse = np.array([result.mcse for result in results.values()])
    order = np.argsort(-log_evidence, kind="stable")
    log_bf, log_bf_mcse = log_evidence - log_evidence[order[0]], np.hypot(mcse, mcse[order[0]])
    log_bf_mcse[order[0]] = 0.0
    table = pd.DataFrame(
        {
            "rank": np.argsort(order),
            "log_evidence": log_evidence,
            "mcse": mcse,
            "log_bf": log_bf,
            "log_bf_mcse": log_bf_mcse,
            "weight": softmax(log_bf + log_prior),
            "reliable": [each.reliable and name not in unshared for name, each in results.items()],
        },
        index=pd.Index(list(results), tupleize_cols=False),
    ).iloc[order]

    if unshared:
        warnings.warn(_describe_improper_priors(unshared), EvidenceWarning, stacklevel=2)
    elif ties := _ties(table):
        warnings.warn(
            f"The ranking is within its Monte Carlo error for {'; '.join(ties)}. Treat such models "
            "as tied, or compute their evidence again with a smaller target_mcse.",
            EvidenceWarning,
            stacklevel=2,
        )
    return table


def _read_fits(fits: Mapping[Any, Any], allow_different_data: bool) -> dict[Any, Evidence]:
    results = {name: _read_fit(name, fit) for name, fit in fits.items()}
    # Plain arrays carry no fingerprint, and so can be compared with anything.
    models_by_data: dict[str, list[str]] = {}
    for name, result in results.items():
        if fingerprint := result._record.provenance.data_fingerprint:
            models_by_data.setdefault(fingerprint, []).append(repr(name))
    if len(models_by_data) > 1 and not allow_different_data:
        groups = " against ".join(
            f"{', '.join(names)} ({count_observations(fingerprint)} values)"
            for fingerprint, names in models_by_data.items()
        )
        raise EvidenceError(
            f"The models were fitted to different observed data: {groups}. Evidences are "
            "comparable only for the same observations on the same scale, so look for dropped rows "
            "or a transformed response, and refit. If the data differ only in their coding, pass "
            "allow_different_data=True."
        )
    return results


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


def _unshared_improper_priors(results: Mapping[Any, Evidence]) -> dict[Any, list[str]]:
    """Find, for each model that has any, the improper priors whose constants cannot cancel."""
    priors = {name: _improper_priors(result) for name, result in results.items()}
    shared = set.intersection(*priors.values())
    return {
        name: sorted(variable for variable, _ in own - shared)
        for name, own in priors.items()
        if own - shared
    }


def _improper_priors(result: Evidence) -> set[tuple[str, int]]:
    # The size matters: a flat prior on three coefficients has one more constant than on two.
    coordinates = result._record.sample.names
    return {
        (variable, sum(each == variable or each.startswith(f"{variable}[") for each in coordinates))
        for variable in result._record.provenance.improper_priors
    }


def _describe_improper_priors(unshared: Mapping[Any, list[str]]) -> str:
    found = "; ".join(f"{name!r} on {', '.join(variables)}" for name, variables in unshared.items())
    return (
        "Some models have an improper prior that the others do not share by name and size "
        f"({found}). Its arbitrary constant does not cancel, so the Bayes factors are arbitrary "
        "too. Give those variables proper priors."
    )


def _is_within_error(gap: float, error: float) -> bool:
    return abs(gap) <= _SEPARATION * error


def _ties(table: pd.DataFrame) -> list[str]:
    rows = zip(table.index, table["log_evidence"], table["mcse"], strict=True)
    ties = []
    for (above, high, high_error), (below, low, low_error) in pairwise(rows):
        gap, error = high - low, math.hypot(high_error, low_error)
        if _is_within_error(gap, error):
            ties.append(f"{above!r} and {below!r} ({with_error(gap, error)} nats apart)")
    return ties
