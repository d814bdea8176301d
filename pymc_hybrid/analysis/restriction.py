"""A model nested in the one that was sampled: by fixed values, equalities and a region."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid.analysis.affine import Starts
from pymc_hybrid.analysis.masses import RegionMass, Restriction, is_precise
from pymc_hybrid.analysis.posterior import Posterior
from pymc_hybrid.analysis.regions import Region, Where, apply
from pymc_hybrid.analysis.study import Solved, Study, open_study
from pymc_hybrid.checks.verdict import note_of_target
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed
from pymc_hybrid.result.evidence import Evidence, assemble

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Edit, Variant

# A prime, which no variable's own axis is likely to have for its length.
N_TRIAL_POINTS = 101
# Once 1e-13 of the posterior is left, a jump to the region's edge is faster than further levels.
MAX_POSTERIOR_LEVELS = 22
# Of a proper tied prior, a few percent may lie in the tails that hold this share of the untied one.
# One that diverges, however slowly, has a third or more there.
RARE, MAX_MOVED = 0.001, 0.2

_HOW_TO_WRITE = (
    "A small region is found by following its comparisons, so make those on the arrays that "
    "`where` is given, and not on copies from np.array."
)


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


class Nested:
    """The user's restrictions, imposed on the fitted model or on that with other ``priors``.

    What they do to the prior is worked out first, since most mistakes show there.
    """

    def __init__(
        self, study: Study, fixed: Any, where: Any, equal: Any, priors: Edit | None = None
    ) -> None:
        from pymc_hybrid.model.editing import fixing, ties

        if where is not None and not callable(where):
            raise EvidenceError(
                f"`where` is a {type(where).__name__}. Pass a function as `where`, such as "
                'lambda p: p["delta"] > 0.'
            )
        self._study, fit = study, study.fit
        self._fixed = {} if fixed is None else fixing.read_fixed(fit, fixed)
        edit = ties.tie(fit, () if equal is None else equal, self._fixed)
        self.is_whole, self.has_region = not (self._fixed or edit.ties or where), bool(where)
        self.variant = fit.original
        if self._fixed or edit.ties or priors:
            edit, prune = edit | priors if priors else edit, not (where or edit.ties)
            self.variant = fixing.fix(fit, self._fixed, edit, prune=prune)
        self._tied = _tied_prior(study, self.variant) if edit.ties else None
        self._region = _PriorSide.of(study, self.variant, where) if where else None

    @property
    def draws(self) -> Starts:
        """The fit's draws, in this model's coordinates."""
        draws, mirrors = self._study.fit.draws, self._study.fit.problem.mirrors
        if mirrors and mirrors.is_folded:
            draws = mirrors.unfold(draws, self._study.options.stream("labels"))
        return Starts(draws[:, self.variant.columns])

    def solve(
        self, variant: Variant | None = None, starts: Sequence[Starts] = (), label: str = ""
    ) -> tuple[Solved, Posterior]:
        """Solve this model, or a ``variant`` of it that has the same prior."""
        study, variant = self._study, variant or self.variant
        if variant is study.fit.original:
            solved = study.solve(study.fit.problem, "the full model")
        else:
            solved = study.solve_variant(
                variant, starts or [self.draws], label or "the fixed model"
            )
        posterior = Posterior(solved)
        if self._region:
            solved, posterior = _cut(study, variant, solved, self._region)
        if self._fixed:
            solved = solved.adjusted(0, solved.estimate.mcse, (_note_fixed(self._fixed),))
        if tied := self._tied:
            error = math.hypot(solved.estimate.mcse, tied.mcse)
            solved = solved.adjusted(-tied.log_share, error, tied.findings, tied.n_evaluations)
        return solved, posterior


def _tied_prior(study: Study, variant: Variant) -> RegionMass:
    """The integral of the prior along the equalities, by which conditioning on them divides."""
    from pymc_hybrid.model.editing.marginal import marginal_prior, rough_draws

    prior, names = marginal_prior(variant, []), ", ".join(map(repr, variant.edit.ties))
    rng = study.options.stream("tied prior")
    draws = rough_draws(variant, [], rng)[:, prior.columns]
    try:
        solved = study.solve_variant(prior, [Starts(draws)], "the tied prior")
    except EvidenceError as cause:
        raise EvidenceError(
            f"The prior rules out the equalities of {names}, or nearly: it has no density where "
            "they hold. Check the priors' supports and any constraint."
        ) from cause
    mass = assemble(solved.problem, [solved.run])
    findings = [
        replace(each, message=f"In conditioning the prior on `equal`: {each.message}")
        for each in mass.findings
        if each.is_warning and each not in study.fit.problem.findings
    ]
    # k ties weigh a shared scale τ by τ^−k, whose integral may end only where rounding cuts it off.
    points, (low, high) = solved.particles(rng).points, np.quantile(draws, [RARE, 1 - RARE], axis=0)
    is_above = ~np.isin(prior.columns, prior.columns_of(variant.edit.ties))
    if (moved := is_above * ((points < low) | (points > high)).mean(axis=0)).max() > MAX_MOVED:
        message = (
            f"The equalities drive '{solved.problem.names[moved.argmax()]}' to where its prior has "
            "almost no mass, so the conditioned prior may be improper. Fix that variable too, or "
            "give it a prior with thinner tails, such as a LogNormal for a scale."
        )
        findings.append(Finding.warning("equal-moves-hyperprior", message))
    note = Finding.note("equal", f"The prior was conditioned on the equalities of {names}.")
    return RegionMass(mass.log_evidence, mass.mcse, (*findings, note), mass.n_evaluations)


def _names_used(variant: Variant, where: Where) -> list[str]:
    from pymc_hybrid.model.editing.marginal import Values

    draws = variant.fit.draws[:, variant.columns]
    values = Values(variant, np.resize(draws, (N_TRIAL_POINTS, draws.shape[1])))
    try:
        apply(where, values, N_TRIAL_POINTS)
    except EvidenceError:
        raise
    except Exception as error:
        shapes = ", ".join(f"'{name}' {each.shape}" for name, each in values.used.items())
        raise EvidenceError(
            f"`where` raised {error!r}. It is given NumPy arrays whose first axis runs over "
            f"{N_TRIAL_POINTS} points ({shapes}), so index them as in p['beta'][:, 0], and join "
            "conditions with & and |."
        ) from error
    return list(values.used)


@dataclass(frozen=True, eq=False)
class _PriorSide:
    """The region in the prior of the variables that it depends on."""

    search: Restriction
    draws: Callable[[], Array]
    mass: RegionMass

    @classmethod
    def of(cls, study: Study, variant: Variant, where: Where) -> _PriorSide:
        from pymc_hybrid.model.editing.marginal import counted_mass, marginal_prior, rough_draws

        names = _names_used(variant, where)
        prior, rng = marginal_prior(variant, names), study.options.stream("prior")
        region, fitted = Region(where, prior.readers(names)), study.fit.draws[:, prior.columns]
        columns = np.arange(len(prior.columns))
        search = Restriction(
            study, prior, region, columns, lambda: fitted[region.contains(fitted)], "the prior"
        )

        def draws() -> Array:
            return rough_draws(variant, names, rng)[:, prior.columns]

        mass: RegionMass | None
        if not len(columns):
            mass = RegionMass(0.0, 0.0) if region.contains(fitted).all() else None
        elif (found := counted_mass(prior, region.contains, rng)) and is_precise(study, found[1]):
            mass = RegionMass(*found)
        else:
            whole = study.solve(prior.pose(draws(), rng), "the prior")
            if mass := search.mass(whole):
                doubts = (each for each in whole.estimate.findings if each.is_warning)
                mcse = math.hypot(mass.mcse, whole.estimate.mcse)
                mass = mass._replace(mcse=mcse, findings=(*doubts, *mass.findings))
        if not mass:
            raise EvidenceError(
                "The region has no prior mass, or too little to find, so the prior cannot be "
                f"renormalised on it. Check it against the priors' support. {_HOW_TO_WRITE} For an "
                'equality, use `fixed`, or `equal=` as in equal=[["g[0]", "g[1]"]].'
            )
        return cls(search, draws, mass)


def _cut(
    study: Study, variant: Variant, solved: Solved, side: _PriorSide
) -> tuple[Solved, Posterior]:
    """Apply Z(region) = Z × posterior mass / prior mass (Klugkist et al., 2005)."""
    prior, search = side.mass, side.search
    if not len(search.columns):
        return solved, Posterior(solved)
    posterior = Restriction(
        study,
        variant,
        Region(search.region.where, variant.readers(search.region.readers)),
        np.flatnonzero(np.isin(variant.columns, search.variant.columns)),
        lambda: search.populate(side.draws()),
        "the posterior",
        MAX_POSTERIOR_LEVELS,
    ).mass(solved)
    if not (posterior and posterior.posterior):
        raise EvidenceError(
            "No point of the region was found at which the data are possible. Choose a region that "
            f"the likelihood allows. {_HOW_TO_WRITE}"
        )
    note = Finding.note(
        "region",
        f"The prior was cut to a region that holds {_show(prior)} of it and {_show(posterior)} of "
        "the posterior, and renormalised.",
    )
    doubts = [
        replace(each, message=f"In finding the region's {name} mass: {each.message}")
        for name, mass in (("prior", prior), ("posterior", posterior))
        for each in mass.findings
    ]
    shift, error = posterior.log_share - prior.log_share, math.hypot(posterior.mcse, prior.mcse)
    if 0 < (target := study.options.settings.target_mcse) < error:
        doubts.append(
            note_of_target(target, "A region takes many evaluations, so raise max_evaluations")
        )
    # The leaves and the modes are those of the whole posterior.
    whole = replace(solved.estimate, partition=None, modes=None)
    solved = replace(solved, run=replace(solved.run, estimate=whole))
    solved = solved.adjusted(shift, error, (*doubts, note), posterior.n_evaluations)
    return solved, posterior.posterior


def _show(mass: RegionMass) -> str:
    is_plain = mass.log_share > -700
    return f"{math.exp(mass.log_share):.3g}" if is_plain else f"exp({mass.log_share:.1f})"


def _note_fixed(values: Mapping[str, Array]) -> Finding:
    listed = ", ".join(
        f"{'part of ' if np.isnan(each).any() else ''}'{name}' at "
        + " and ".join(f"{x:g}" for x in np.unique(each[~np.isnan(each)])[:5])
        for name, each in values.items()
    )
    return Finding.note("fixed", f"This is the evidence with {listed}.")
