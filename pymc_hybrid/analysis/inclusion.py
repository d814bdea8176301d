"""Which terms a model needs: the evidence of all its submodels, and each term's share."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, log_softmax, logsumexp, softmax

from pymc_hybrid.analysis.comparison import rank_models
from pymc_hybrid.analysis.family import FamilySolver, Row
from pymc_hybrid.analysis.study import Study, open_study, warn_of_rows
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.terms import Term

# 16,384 submodels take minutes, and each further term doubles that.
MAX_TERMS = 14
# Up to this many submodels, solving each in full costs little more than checking the reweighting.
MAX_SOLVED_ALONE = 4
# The errors aimed at, as multiples of the target: for a submodel that decides a term's Bayes
# factor, and for one that has no bearing on any.
LEAST_ERROR, MOST_ERROR = 0.5, 2.0
# So many of the most probable submodels are solved again in full, as a check.
N_CHECKED = 2
# After so many solved submodels in a row have served no other, the rest are solved in full.
MAX_FRUITLESS = 3
# A flagged submodel with less than this share of its side of a Bayes factor could be wrong by
# several nats and not move it.
NEGLIGIBLE_SHARE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Inclusion:
    """The terms of a model, and all its submodels, weighed by their evidence.

    Attributes
    ----------
    terms : DataFrame
        A row for each term, in order: its ``prior_probability`` and posterior ``probability`` of
        being in the model; ``log_bf``, the log of the factor by which the data changed those odds;
        the ``mcse`` of ``log_bf``; and whether these are ``reliable``.
    models : DataFrame
        A row for each submodel, named by the terms that it keeps, with the columns of
        :func:`compare`.
    included : DataFrame
        Which terms, one a column, each row of ``models`` has.
    """

    terms: pd.DataFrame
    models: pd.DataFrame
    included: pd.DataFrame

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
    terms: str | Iterable[str] | None = None,
    *,
    prior_inclusion: float | Mapping[str, float] = 0.5,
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
    """Compute the evidence of every submodel that drops some terms, from the full model's fit.

    The parameters not listed here are those of :func:`compute_log_evidence`. ``max_evaluations``
    holds for each submodel, and ``log_jacobian`` is by default that of the result stored in
    ``idata``.

    Parameters
    ----------
    terms : str or sequence of str, optional
        Free variables, or elements such as ``"beta[age]"``. Dropping a term fixes it at 0, and a
        vector gives a term for each element. For a Bambi model, terms of the formula, by default
        all but the intercept; a submodel then keeps the parts of each interaction that it has. At
        most 14.
    prior_inclusion : float or dict, default 0.5
        The prior probability that a term is in the model, for all terms or by name.

    Returns
    -------
    Inclusion

    Raises
    ------
    EvidenceError
        If there are too many terms, or one is unknown, cannot be 0, or has an improper prior.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust some submodels.

    Examples
    --------
    >>> with model:
    ...     pmh.inclusion(idata, "beta").terms
    """
    from pymc_hybrid.model.editing.terms import read_terms, submodel_family

    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        chosen = read_terms(study.fit, terms)
        names, is_in = [term.name for term in chosen], _submodels(chosen)
        chances = _read_prior(prior_inclusion, names)
        log_prior = log_softmax(np.log(np.where(is_in, chances, 1 - chances)).sum(axis=1))
        labels = [" + ".join(itertools.compress(names, row)) or "(none)" for row in is_in]
        family = submodel_family(study.fit, chosen, ~is_in)
        solver = FamilySolver(study, family, [f"the submodel {label}" for label in labels])
        rows = _solve_all(study, solver, is_in, log_prior)
    warn_of_rows([f"the submodel {label}" for label in labels], [row.findings for row in rows])
    values, errors, verdicts = zip(
        *((r.log_evidence, r.mcse, r.reliable) for r in rows), strict=True
    )
    models = rank_models(labels, np.array(values), np.array(errors), log_prior, verdicts)
    included = pd.DataFrame(is_in, labels, names).loc[models.index]
    return Inclusion(_tabulate_terms(names, is_in, log_prior, rows), models, included)


def _submodels(terms: Sequence[Term]) -> Array:
    """Return which terms each submodel has, from the full one down."""
    if len(terms) > MAX_TERMS:
        raise EvidenceError(
            f"There are {len(terms)} terms, and all submodels are computed for at most "
            f"{MAX_TERMS}. Name only the terms in doubt, such as 'beta[age]', or test each alone "
            "with restrict(idata, fixed=...)."
        )
    names = [term.name for term in terms]
    is_in = np.array(list(itertools.product([True, False], repeat=len(terms))))
    for index, term in enumerate(terms):
        needed = [names.index(name) for name in term.needs]
        is_in = is_in[~is_in[:, index] | is_in[:, needed].all(axis=1)]
    return is_in[np.argsort(-is_in.sum(axis=1), kind="stable")]


def _read_prior(prior_inclusion: Any, names: list[str]) -> Array:
    try:
        is_named = isinstance(prior_inclusion, Mapping | pd.Series)
        given = [prior_inclusion[name] for name in names] if is_named else prior_inclusion
        chances = np.broadcast_to(np.asarray(given, dtype=float), len(names))
    except (KeyError, TypeError, ValueError):
        chances = np.zeros(1)
    if not ((chances > 0) & (chances < 1)).all():
        raise EvidenceError(
            f"`prior_inclusion` is {prior_inclusion!r}. Pass a probability strictly between 0 and "
            f"1, or a dict with one for each of {names}."
        )
    return chances


def _shares(log_mass: Array, is_in: Array) -> Array:
    """Return each (model, term) share of its side of the term's odds; negative if it is out."""
    with np.errstate(invalid="ignore"):
        sides = (softmax(np.where(s, log_mass[:, None], -np.inf), axis=0) for s in (is_in, ~is_in))
        return np.nan_to_num(np.subtract(*sides))


def _solve_all(study: Study, solver: FamilySolver, is_in: Array, log_prior: Array) -> list[Row]:
    """Reweight from the full model, and then from the largest submodel that is left, and so on."""
    target, rows, everything = study.options.settings.target_mcse, solver.rows, range(len(is_in))

    def log_masses() -> Array:
        return log_prior + [rows[i].log_evidence if i in rows else -np.inf for i in everything]

    def missing() -> list[int]:
        return [index for index in everything if index not in rows]

    def wanted(indices: list[int], values: Array) -> Array:
        log_mass = log_masses()
        log_mass[indices] = values + log_prior[indices]
        # Errors of this size add up to LEAST_ERROR in any term's Bayes factor.
        share = np.abs(_shares(log_mass, is_in)).max(axis=1)[indices]
        return target * LEAST_ERROR / np.sqrt(np.maximum(share, (LEAST_ERROR / MOST_ERROR) ** 2))

    solver.solve_fitted(source := 0)
    n_fruitless = 0 if len(is_in) > MAX_SOLVED_ALONE else MAX_FRUITLESS
    while (left := missing()) and n_fruitless < MAX_FRUITLESS:
        if solver.can_move(source):
            solver.reweight(left, [source], lambda values, left=left: wanted(left, values))  # type: ignore[misc]
        n_fruitless = n_fruitless + 1 if missing() == left else 0
        if left := missing():
            solver.solve(source := left[0], [0])
    # A submodel can have modes that the full model lacks, and only a full solution looks for them.
    reweighted = [
        int(i) for i in np.argsort(-log_masses()) if i in rows and rows[i].method != "hybrid"
    ]
    for index in dict.fromkeys([*reweighted[:N_CHECKED], *reweighted[-1:]]):
        rough = rows[index]
        solver.solve(index, [0])
        if not solver.can_move(index) or _differ(rough, rows[index]):
            for other in [each for each in rows if rows[each].method != "hybrid"]:
                del rows[other]
            break
    for index in missing():
        solver.solve(index, [0])
        solver.forget(index)
    return [rows[index] for index in everything]


def _differ(one: Row, other: Row) -> bool:
    # Five errors, since an error from 16 replicates is itself uncertain.
    return not abs(one.log_evidence - other.log_evidence) <= 5 * math.hypot(
        one.mcse, other.mcse, 1e-3
    )


def _tabulate_terms(
    names: list[str], is_in: Array, log_prior: Array, rows: list[Row]
) -> pd.DataFrame:
    def log_odds(log_mass: Array) -> Array:
        sides = (logsumexp(np.where(s, log_mass[:, None], -np.inf), 0) for s in (is_in, ~is_in))
        return np.subtract(*sides)

    log_mass = log_prior + [row.log_evidence for row in rows]
    shares = _shares(log_mass, is_in)
    # The part of a reweighted model's error that others share is added up replicate by replicate.
    shared, own = np.zeros((len(names), 1)), np.zeros(len(names))
    for share, row in zip(shares, rows, strict=True):
        deviations = np.zeros(1) if row.deviations is None else row.deviations
        shared = shared + np.outer(share, deviations)
        own += share**2 * max(row.mcse**2 - (deviations**2).sum(), 0)
    doubt = np.abs(shares[[not row.reliable for row in rows]]).sum(axis=0)
    return pd.DataFrame(
        {
            "prior_probability": expit(log_odds(log_prior)),
            "probability": expit(log_odds(log_mass)),
            "log_bf": log_odds(log_mass) - log_odds(log_prior),
            "mcse": np.sqrt(own + (shared**2).sum(axis=1)),
            "reliable": (doubt < NEGLIGIBLE_SHARE) & np.isfinite(log_odds(log_mass)),
        },
        index=pd.Index(names, name="term"),
    )
