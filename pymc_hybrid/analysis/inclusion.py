"""Which terms a model needs: the evidence of all its submodels, and each term's share."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logsumexp, softmax

from pymc_hybrid.analysis.comparison import rank_models
from pymc_hybrid.analysis.model_search import Weighing, is_rough, search, shares_of_odds
from pymc_hybrid.analysis.model_space import ModelSpace
from pymc_hybrid.analysis.resampling import as_fit, read_draws, warn_if_few
from pymc_hybrid.analysis.study import Solved, Study, open_study, warn_of_rows
from pymc_hybrid.analysis.submodels import MAX_LISTED, Submodels
from pymc_hybrid.checks.verdict import judge_error
from pymc_hybrid.core.errors import EvidenceWarning
from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed

# A flagged submodel with less than this share of its side of a Bayes factor could be wrong by
# several nats and not move it.
NEGLIGIBLE_SHARE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Inclusion:
    """The terms of a model, and its submodels, weighed by their evidence.

    Attributes
    ----------
    terms : DataFrame
        A row for each term, in order: its ``prior_probability`` and posterior ``probability`` of
        being in the model; ``log_bf``, the log of the factor by which the data changed those odds;
        the ``mcse`` of ``log_bf``; whether these are ``reliable``; and ``probability_mcse``.
    models : DataFrame
        A row for each submodel, named by the terms that it keeps, with the columns of
        :func:`compare`. After a search, it has those that were computed.
    included : DataFrame
        Which terms, one a column, each row of ``models`` has.
    fit : InferenceData, DataTree or None
        With ``draws``, a fit like that of :func:`resample`, averaged over the submodels. A term is
        exactly 0 in the draws that drop it.
    """

    terms: pd.DataFrame
    models: pd.DataFrame
    included: pd.DataFrame
    fit: Any = None

    def __repr__(self) -> str:
        shown = (table.to_string(float_format="{:.4f}".format) for table in self._summary)
        return f"\n\nThe best of {len(self.models)} submodels:\n".join(shown)

    def _repr_html_(self) -> str:
        shown = (table.to_html(float_format="{:.4f}".format) for table in self._summary)
        return f"<p>The best of {len(self.models)} submodels:</p>".join(shown)

    @property
    def _summary(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.terms, self.models[["log_bf", "weight", "reliable"]].head()


def inclusion(
    idata: Any,
    terms: str | Iterable[str] | Mapping[str, Any] | None = None,
    *,
    prior_inclusion: float | Mapping[str, float] | str = 0.5,
    matched: bool = False,
    draws: int = 0,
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
) -> Inclusion:
    """Weigh the submodels that drop some terms, from the full model's fit.

    Up to 16,384 submodels, as 14 terms give, all are computed. Beyond that they are searched.

    The parameters not listed here are those of :func:`compute_log_evidence`. ``max_evaluations``
    holds for each submodel, and ``log_jacobian`` is by default that of the result stored in
    ``idata``.

    Parameters
    ----------
    terms : str, sequence of str or dict, optional
        Free variables, or elements such as ``"beta[age]"``. Dropping a term fixes it at 0. A vector
        gives a term for each element, unless it sums to zero. For a Bambi model, terms of the
        formula, by default all but the intercept. A dict names groups that go in and out together,
        and a name such as ``"A:B"`` marks an interaction, which needs its parts. Whatever is not
        named stays in every submodel.
    prior_inclusion : float, dict or "beta-binomial", default 0.5
        The prior probability that a term is in the model, for all terms or by name. With
        ``"beta-binomial"``, every number of terms is equally probable.
    matched : bool, default False
        Set the submodels that have a term, but no interaction of it, against the same ones without
        it. The term's probabilities are then those among these submodels.
    draws : int, default 0
        The number of model-averaged draws to put in ``fit``.

    Returns
    -------
    Inclusion

    Raises
    ------
    EvidenceError
        If a term is unknown, overlaps another, cannot be 0, or has an improper prior.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust some submodels.

    Examples
    --------
    >>> with model:
    ...     pmh.inclusion(idata, "beta").terms
    ...     az.summary(pmh.inclusion(idata, "beta", draws=4000).fit)
    """
    from pymc_hybrid.model.editing.dropping import read_terms
    from pymc_hybrid.model.editing.posterior import shown_names

    n_draws, fit = read_draws(draws, 0), None
    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        chosen = read_terms(study.fit, terms, matched=bool(matched))
        needs = {term.name: term.needs for term in chosen}
        space = ModelSpace(needs, prior_inclusion, matched=bool(matched))
        weighing = _weigh(study, submodels := Submodels(study, chosen, space))
        table = _tabulate_terms(submodels, weighing)
        models = _tabulate_models(submodels, weighing)
        findings = [row.findings for row in submodels.rows]
        if n_draws:
            rng, averaged = study.options.stream("draws"), _averaged(study, submodels, weighing)
            comb = (rng.random() + np.arange(n_draws)) / n_draws
            indices = softmax(weighing.log_mass).cumsum()[:-1].searchsorted(comb)
            values, n_effective = submodels.draw(indices, shown_names(study.fit, idata), rng)
            fit = as_fit(study, values, averaged)[0]
    warn_of_rows(submodels.labels, findings)
    if rough := list(table.index[is_rough(weighing.log_odds, weighing.error)]):
        warnings.warn(
            f"The search left the Bayes factors of {rough} rough. Lower target_mcse, raise "
            "max_seconds, or leave out of `terms` those that are in no doubt.",
            EvidenceWarning,
            stacklevel=2,
        )
    if n_draws:
        warn_if_few(n_effective, n_draws)
    included = pd.DataFrame(submodels.is_in, list(map(space.label, submodels.is_in)), space.names)
    return Inclusion(table, models, included.loc[models.index], fit)


def _weigh(study: Study, submodels: Submodels) -> Weighing:
    space, target = submodels.space, study.options.settings.target_mcse
    while True:  # After a failed check nothing is reweighted, so the next one passes.
        if space.n_models <= MAX_LISTED:
            weighing = Weighing.of_all(space, *submodels.compute(space.every_model()))
        else:
            rng = study.options.stream("search")
            weighing = search(space, submodels.compute, target, lambda: study.is_late, rng)
        before = submodels.log_evidence
        if submodels.check():
            return weighing.shifted(space, submodels.is_in, submodels.log_evidence - before)


def _errors(submodels: Submodels, shares: Array) -> tuple[Array, Array]:
    """For sums with these (model, sum) shares: the rows' error, and whether none is in doubt."""
    # The part of a reweighted model's error that others share is added up replicate by replicate.
    shared, own, doubt = np.zeros((shares.shape[1], 1)), *np.zeros((2, shares.shape[1]))
    for share, row in zip(shares, submodels.rows, strict=True):
        if share.any():
            deviations = np.zeros(1) if row.deviations is None else row.deviations
            shared = shared + np.outer(share, deviations)
            own += share**2 * max(row.mcse**2 - (deviations**2).sum(), 0)
            doubt += np.abs(share) * (not row.reliable)
    return np.sqrt(own + (shared**2).sum(axis=1)), doubt < NEGLIGIBLE_SHARE


def _tabulate_terms(submodels: Submodels, weighing: Weighing) -> pd.DataFrame:
    space, log_odds = submodels.space, weighing.log_odds
    mcse, is_sound = _errors(submodels, shares_of_odds(space, submodels.is_in, weighing.log_mass))
    mcse, prior = np.hypot(mcse, weighing.error), space.prior_log_odds()
    is_sound &= ~is_rough(log_odds, weighing.error) & np.isfinite(log_odds)
    columns = {
        "prior_probability": expit(prior),
        "probability": expit(log_odds),
        "log_bf": log_odds - prior,
        "mcse": mcse,
        "reliable": is_sound,
        "probability_mcse": expit(log_odds) * expit(-log_odds) * mcse,
    }
    return pd.DataFrame(columns, index=pd.Index(space.names, name="term"))


def _tabulate_models(submodels: Submodels, weighing: Weighing) -> pd.DataFrame:
    space, is_in = submodels.space, submodels.is_in
    values, errors = np.transpose([(row.log_evidence, row.mcse) for row in submodels.rows])
    log_prior, verdicts = space.log_prior(is_in), [row.reliable for row in submodels.rows]
    table = rank_models(list(map(space.label, is_in)), values, errors, log_prior, verdicts)
    # After a search, the models that were not computed keep their share.
    table["weight"] *= min(np.exp(logsumexp(values + log_prior) - weighing.log_total), 1)
    return table


def _averaged(study: Study, submodels: Submodels, weighing: Weighing) -> Solved:
    """The full model's run, with the evidence of the mixture of all submodels in its place."""
    full, rows, shares = submodels.solver.solved[0][1], submodels.rows, softmax(weighing.log_mass)
    (error,), (is_sound,) = _errors(submodels, shares[:, None])
    mcse = math.hypot(error, weighing.total_error)
    found = [f for row, share in zip(rows, shares, strict=True) if share for f in row.findings]
    doubts = {f.code: f for f in found if f.is_warning and f not in full.problem.findings}
    findings = (
        *(() if is_sound else doubts.values()),
        *judge_error(mcse, study.options.settings, "Lower target_mcse."),
        Finding.note("model-averaged", "The draws and the evidence are averaged over submodels."),
    )
    value = full.estimate.log_evidence + weighing.log_total - rows[0].log_evidence
    return replace(full, run=replace(full.run, estimate=Estimate(value, mcse, findings)))
