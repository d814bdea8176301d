"""How the evidence depends on the priors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_hybrid.analysis.affine import Starts
from pymc_hybrid.analysis.family import FamilySolver, Row
from pymc_hybrid.analysis.regions import Where
from pymc_hybrid.analysis.restriction import Nested
from pymc_hybrid.analysis.study import Study, open_study, warn_of_rows
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.families import Family
    from pymc_hybrid.model.editing.variants import Edit, Variant

# From a tenth to ten times the fitted width, which covers what a reader might have chosen.
DEFAULT_SCALES = 10 ** np.linspace(-1, 1, 17)
# The largest of a few dozen errors is about three times the usual one.
SHARE_OF_TARGET = 1 / 3
# After so many tries that served no setting, those of a stretch are all solved in full.
MAX_FRUITLESS = 2
NORMAL_QUARTILE_RANGE = 1.349


def prior_sensitivity(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    scales: ArrayLike | None = None,
    data: Mapping[str, Any] | None = None,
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
    """Compute the log evidence under other priors, without sampling again.

    The parameters not listed here are those of :func:`compute_log_evidence`. ``target_mcse`` and
    ``max_evaluations`` hold for each row, and ``log_jacobian`` is by default that of the result
    stored in ``idata``.

    Parameters
    ----------
    var_names : str or sequence of str, optional
        The free variables, or elements such as ``"beta[age]"``, whose priors are stretched
        together, each about its location: Normal(m, s) becomes Normal(m, k s). By default, all
        whose prior has a scale that is not itself random.
    scales : sequence of float, optional
        The factors k. By default, 17 from 0.1 to 10.
    data : dict, optional
        In place of ``var_names`` and ``scales``: the name of a ``pm.Data``, and the values to give
        it in turn. Several are stepped through together.
    fixed, where, equal : optional
        A nested model, as in :func:`restrict`. Each prior is changed first, and then restricted.

    Returns
    -------
    DataFrame
        A row for each setting, in the order given, indexed by the scale or the value. Its columns
        are ``log_evidence``, ``mcse``, ``reliable`` and ``method``.

    Raises
    ------
    EvidenceError
        If a name is unknown, a prior has no scale, or a value gives no valid model.

    Warns
    -----
    EvidenceWarning
        Once for each reason not to trust some rows.

    Examples
    --------
    >>> with model:
    ...     widths = pmh.prior_sensitivity(idata, "delta", scales=[0.5, 1, 2])
    """
    from pymc_hybrid.model.editing import hyperparameters

    if data is not None and (var_names is not None or scales is not None):
        raise EvidenceError("Pass either `data`, or `var_names` and `scales`, but not both.")
    factors = _read_scales(scales)
    with open_study(
        idata, model, allow_improper, log_jacobian, target_mcse, max_evaluations, cores, executor,
        random_seed, progressbar, mode_search, compile_kwargs, max_seconds,
    ) as study:  # fmt: skip
        if data is None:
            names = hyperparameters.read_var_names(study.fit, var_names)
            tried, fitted = {"scale": factors}, {"scale": np.array(1.0)}
        else:
            tried, fitted = hyperparameters.read_data(study.fit, data)
            names = list(tried)
        values, positions = _distinct_settings(tried, fitted)
        if data is None:
            family = hyperparameters.stretched_family(study.fit, names, values["scale"])
        else:
            family = hyperparameters.data_family(study.fit, values)
        labels = [_describe(values, index) for index in range(len(family.settings))]
        if fixed is None and where is None and equal is None:
            found = _solve_all(study, family, labels, positions[-1], is_stretch=data is None)
        else:
            nest = partial(Nested, study, fixed, where, equal)
            asked = np.unique(positions[:-1]).tolist()
            found = {i: _solve_nested(study, nest, family.variant(i), labels[i]) for i in asked}
    rows = [found[position] for position in positions[:-1]]
    warn_of_rows([labels[each] for each in positions[:-1]], [row.findings for row in rows])
    columns = ("log_evidence", "mcse", "reliable", "method")
    table = pd.DataFrame({c: [getattr(row, c) for row in rows] for c in columns}, _index(tried))
    table.attrs = {
        "stretched": names if data is None else [],
        "fitted_setting": [each.tolist() for each in fitted.values()],
        "provenance": study.provenance,
    }
    return table


def _read_scales(scales: Any) -> Array:
    try:
        factors = np.atleast_1d(np.asarray(DEFAULT_SCALES if scales is None else scales, float))
    except (TypeError, ValueError):
        factors = np.empty(0)
    if factors.ndim != 1 or not len(factors) or not (np.isfinite(factors) & (factors > 0)).all():
        raise EvidenceError(
            f"`scales` is {scales!r}. Pass a list of positive, finite factors, such as "
            "[0.5, 1, 2]. For a prior of no width, use restrict(idata, fixed=...)."
        )
    return factors


def _distinct_settings(
    tried: dict[str, Array], fitted: dict[str, Array]
) -> tuple[dict[str, Array], Array]:
    """Return the sorted settings, and where each tried one and then the fitted one is in those."""
    joined = {name: np.concatenate([tried[name], fitted[name][None]]) for name in tried}
    flat = np.hstack([each.reshape(len(each), -1) for each in joined.values()])
    # A logarithmic grid misses the fitted value by a rounding error.
    flat[np.isclose(flat, flat[-1], rtol=1e-12, atol=0).all(axis=1)] = flat[-1]
    _, first, positions = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return {name: each[first] for name, each in joined.items()}, positions.ravel()


def _describe(values: Mapping[str, Array], index: int) -> str:
    show = partial(np.array2string, precision=4, threshold=6)
    return ", ".join(f"{name} = {show(each[index]).rstrip('.')}" for name, each in values.items())


def _index(tried: Mapping[str, Array]) -> pd.Index:
    if any(each.ndim > 1 for each in tried.values()):
        return pd.RangeIndex(len(next(iter(tried.values()))), name="setting")
    if len(tried) > 1:
        return pd.MultiIndex.from_arrays(list(tried.values()), names=list(tried))
    ((name, values),) = tried.items()
    return pd.Index(values, name=name)


def _solve_all(
    study: Study, family: Family, labels: list[str], fitted: int, *, is_stretch: bool
) -> dict[int, Row]:
    """Solve the fitted setting and the two ends in full, and then bisect.

    A change of prior can bring out a mode that the fit knows nothing of. So a setting is reweighted
    only from the solved ones on both its sides.
    """
    solver = FamilySolver(study, family, labels)
    from_prior = partial(_starts_from_prior, study.options.stream("prior"))
    error = SHARE_OF_TARGET * study.options.settings.target_mcse

    def solve(index: int, near: list[int]) -> None:
        # A prior that only widens puts no new peak where it is centred.
        solver.solve(index, near, None if is_stretch and index > fitted else from_prior)

    solver.solve_fitted(fitted)
    for end in sorted({0, len(labels) - 1} - {fitted}):
        solve(end, [fitted])
    gaps = [(low, high, 0) for low, high in pairwise(sorted(solver.rows))]
    while gaps:
        low, high, n_fruitless = gaps.pop()
        inside = [index for index in range(low, high) if index not in solver.rows]
        if n_fruitless < MAX_FRUITLESS:
            solver.reweight(inside, [low, high], lambda values: np.full(len(values), error))
        if missing := [index for index in inside if index not in solver.rows]:
            solve(middle := missing[len(missing) // 2], [low, high])
            n_fruitless += 1 if missing == inside else 0
            gaps += [(low, middle, n_fruitless), (middle, high, n_fruitless)]
    return solver.rows


def _solve_nested(study: Study, nest: Callable[[Edit], Nested], whole: Variant, label: str) -> Row:
    """A region's or a tie's share of the prior moves with it, so no row serves another."""
    nested = nest(whole.edit)
    more = _starts_from_prior(study.options.stream("prior"), whole, Starts(study.fit.draws))
    starts = [nested.draws, *(Starts(each.points[:, nested.variant.columns]) for each in more)]
    return Row.of(study.evidence(nested.solve(starts=starts, label=label)[0]))


def _starts_from_prior(rng: np.random.Generator, variant: Variant, near: Starts) -> list[Starts]:
    """Put the coordinates whose prior changed where that prior is, since a mode may be there."""
    from pymc_hybrid.model.editing.hyperparameters import changed_priors
    from pymc_hybrid.model.editing.marginal import rough_draws

    if not len(changed := variant.columns_of(names := changed_priors(variant))):
        return []
    points, draws = near.points, rough_draws(variant, names, rng)[:, changed]
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    spread = np.minimum((high - low) / NORMAL_QUARTILE_RANGE, points[:, changed].std(axis=0))
    starts = points.copy()
    starts[:, changed] = middle + spread * rng.standard_normal((len(points), len(changed)))
    return [Starts(starts)]
