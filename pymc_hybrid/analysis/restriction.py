"""The evidence of a model nested in the one that was sampled."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid.analysis.affine import Starts
from pymc_hybrid.analysis.masses import RegionMass, Restriction, is_precise
from pymc_hybrid.analysis.regions import Region, Where, apply
from pymc_hybrid.analysis.study import Solved, Study, open_study
from pymc_hybrid.checks.verdict import note_of_target
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed
from pymc_hybrid.result.evidence import Evidence

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Variant

# A prime, which no variable's own axis is likely to have for its length.
N_TRIAL_POINTS = 101
# Once 1e-13 of the posterior is left, a jump to the region's edge is faster than further levels.
MAX_POSTERIOR_LEVELS = 22

_HOW_TO_WRITE = (
    "A small region is found by following its comparisons, so make those on the arrays that "
    "`where` is given, and not on copies from np.array."
)


def restrict(
    idata: Any,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    where: Where | None = None,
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
        renormalised. With ``fixed``, it is the prior of the fixed model.

    Returns
    -------
    Evidence

    Raises
    ------
    EvidenceError
        If a name is unknown, a value is outside its prior's support, or the region has no prior
        mass or depends on an improper prior.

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
    from pymc_hybrid.model.editing import fixing

    fixed = None if isinstance(fixed, Mapping) and not fixed else fixed
    if not callable(where) and (where is not None or fixed is None):
        raise EvidenceError(
            'restrict needs `fixed`, such as {"delta": 0}, or a function as `where`, such as '
            'lambda p: p["delta"] > 0.'
        )
    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        fit, variant = study.fit, study.fit.original
        if fixed is not None:
            values = fixing.read_fixed(fit, fixed)
            variant = fixing.fix(fit, values, prune=where is None)
        # The prior comes first, since most mistakes in a region show there.
        prior = _PriorSide.of(study, variant, where) if where else None
        if fixed is None:
            solved = study.solve(fit.problem, "the full model")
        else:
            draws, mirrors = fit.draws, fit.problem.mirrors
            if mirrors and mirrors.is_folded:
                draws = mirrors.unfold(draws, study.options.stream("labels"))
            solved = study.solve_variant(
                variant, [Starts(draws[:, variant.columns])], "the fixed model"
            )
            solved = _adjusted(solved, 0, solved.estimate.mcse, (_note_fixed(values),))
        if prior:
            solved = _cut(study, variant, solved, prior)
        evidence = study.evidence(solved)
    for message in evidence.warnings:
        warnings.warn(message, EvidenceWarning, stacklevel=2)
    return evidence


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
                "equality, use `fixed`."
            )
        return cls(search, draws, mass)


def _cut(study: Study, variant: Variant, solved: Solved, side: _PriorSide) -> Solved:
    """Apply Z(region) = Z × posterior mass / prior mass (Klugkist et al., 2005)."""
    prior, search = side.mass, side.search
    if not len(search.columns):
        return solved
    posterior = Restriction(
        study,
        variant,
        Region(search.region.where, variant.readers(search.region.readers)),
        np.flatnonzero(np.isin(variant.columns, search.variant.columns)),
        lambda: search.populate(side.draws()),
        "the posterior",
        MAX_POSTERIOR_LEVELS,
    ).mass(solved)
    if not posterior:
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
    return _adjusted(solved, shift, error, (*doubts, note), posterior.n_evaluations)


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


def _adjusted(
    solved: Solved, shift: float, mcse: float, findings: tuple[Finding, ...], cost: int = 0
) -> Solved:
    old = solved.estimate
    estimate = replace(
        old,
        log_evidence=old.log_evidence + shift,
        mcse=mcse,
        findings=(
            *(
                f
                for f in old.findings
                if f.code not in {x.code for x in findings if not x.is_warning}
            ),
            *findings,
        ),
    )
    run = replace(solved.run, estimate=estimate, n_evaluations=solved.run.n_evaluations + cost)
    return replace(solved, run=run)
