"""The evidence after each observation, from the one fit.

A few looks are solved in full. The posteriors of two such looks, mixed by the balance heuristic
(Veach and Guibas, 1995), are the proposal for every look between them. The prior cancels from those
weights, so one pass over the observations' terms serves all the looks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import iqr

from pymc_hybrid.analysis.affine import N_STARTS, Starts
from pymc_hybrid.analysis.family import Row
from pymc_hybrid.analysis.nesting import Nested
from pymc_hybrid.analysis.posterior import MAX_VALUES, Posterior
from pymc_hybrid.analysis.regions import Where
from pymc_hybrid.analysis.study import Solved, Study, open_study, warn_of_rows
from pymc_hybrid.checks.verdict import judge_error
from pymc_hybrid.core.data_scale import with_log_jacobian
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.options import RandomSeed
from pymc_hybrid.sampling.weighted import N_REPLICATES, clipped

# More looks than a plot has room for.
DEFAULT_LOOKS = 200
# The points of each solved look: enough to judge an overlap, and as many as cost another solution.
FIRST_POINTS, MOST_POINTS = 4096, 65_536
# A posterior widens as 1 / √n. One that widens so many times more is no longer held by the data.
MAX_GROWTH = 20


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
        rows = _Looks(bare, Nested(bare, fixed, where, equal), n_all).solve_all(np.unique(counts))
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


@dataclass(eq=False)
class _Anchor:
    """A look that was solved in full, with whole points of its weighted sample."""

    n: int
    row: Row
    posterior: Posterior | None  # None if its weights cannot serve others.
    points: Array  # (replicate, point, d)
    log_weight: Array

    def grow(self, study: Study, n_points: int, rng: np.random.Generator) -> None:
        if self.posterior is None or (sampler := self.posterior.solved.sampler) is None:
            return
        self.posterior.grow(study, n_points)
        head, done = sampler.sample.head, self.points.shape[1]
        if count := max(min(head.position.shape[1], n_points // N_REPLICATES) - done, 0):
            new = head.position[:, done : done + count].reshape(N_REPLICATES * count, -1)
            is_in = self.posterior.contains(points := self.posterior.complete(new, rng))
            log_weight = head.log_weight[:, done : done + count]
            log_weight = np.where(is_in.reshape(log_weight.shape), log_weight, -np.inf)
            self.points = np.hstack([self.points, points.reshape(N_REPLICATES, count, -1)])
            self.log_weight = np.hstack([self.log_weight, log_weight])


class _Looks:
    def __init__(self, study: Study, nested: Nested, n_all: int) -> None:
        from pymc_hybrid.model.editing.observations import running_likelihood

        self._study, self._nested, self._n_all = study, nested, n_all
        self._likelihood = running_likelihood(nested.variant)
        self._rng = study.options.stream("looks")
        self._rows: dict[int, Row] = {}

    @np.errstate(all="ignore")
    def solve_all(self, looks: Array) -> dict[int, Row]:
        """Solve the first and the last in full, and then whatever those do not serve."""
        from pymc_hybrid.model.editing.marginal import rough_draws

        variant, fitted = self._nested.variant, self._nested.draws
        names = [rv.name for rv in variant.edited.model.free_RVs]
        starts = [Starts(rough_draws(variant, names, self._rng)[:, variant.columns]), fitted]
        ends = [self._solve(int(n), starts) for n in dict.fromkeys(looks[[-1, 0]])]
        gaps = [(ends[-1], ends[0])]
        while gaps:
            low, high = gaps.pop()
            inside = [n for n in looks.tolist() if low.n < n < high.n and n not in self._rows]
            if missing := inside and self._reweight(low, high, np.array(inside)):
                # The posterior changes with the log of n, or with n itself as new groups come in.
                n = missing[np.abs(np.sqrt(missing) - np.sqrt(missing).mean()).argmin()]
                middle = self._solve(n, self._starts(low, high) or starts)
                gaps += [(low, middle), (middle, high)]
        return self._rows

    def _solve(self, n: int, starts: Sequence[Starts]) -> _Anchor:
        from pymc_hybrid.model.editing.observations import shortened

        study, nested, d = self._study, self._nested, len(self._nested.variant.columns)
        label, posterior = f"n = {n} ({len(self._rows)} looks done)", None
        try:
            variant = None if n == self._n_all else shortened(nested.variant, n, self._n_all)
            solved, posterior = nested.solve(variant, starts if variant else (), label)
            self._require_proper(solved, n)
            self._rows[n] = Row.of(study.evidence(solved))
        except EvidenceError as cause:
            if n == self._n_all:
                raise
            failure = Finding.warning("look-failed", f"{cause} Start `looks` later.")
            self._rows[n], posterior = Row(math.nan, math.nan, (failure,)), None
        if posterior and d and not posterior.solved.covering_sampler:
            posterior = None
        # With no parameter there is one point, and it is exact.
        shape = N_REPLICATES, int(not d)
        return _Anchor(n, self._rows[n], posterior, np.empty((*shape, d)), np.zeros(shape))

    def _require_proper(self, solved: Solved, n: int) -> None:
        """An integral that diverges may end only where its numbers overflow."""
        improper, variant = solved.problem.provenance.improper_priors, self._nested.variant
        columns = np.flatnonzero(np.isin(variant.columns, variant.columns_of(improper)))
        if len(columns) and n < self._n_all:
            both = solved.particles(self._rng), self._nested.draws
            growth = np.divide(*(iqr(each.points[:, columns], axis=0) for each in both))
            if not growth.max() < MAX_GROWTH * math.sqrt(self._n_all / n):
                name = solved.problem.names[columns[growth.argmax()]]
                raise EvidenceError(f"The posterior of '{name}' seems to be improper.")

    def _reweight(self, low: _Anchor, high: _Anchor, looks: Array) -> list[int]:
        """Fill the rows that these two serve soundly, and return the others."""
        study, settings = self._study, self._study.options.settings
        doubts = [{f.code: f for f in each.row.findings if f.is_warning} for each in (low, high)]
        # A doubt of the earlier look alone must not spread to the later ones.
        is_doubtful = doubts[0].keys() != doubts[1].keys() and not study.is_late
        if not (low.posterior and high.posterior) or is_doubtful:
            return looks.tolist()
        study.bar.describe(f"reweighting for {len(looks)} looks")
        most = min(MOST_POINTS, study.cap, MAX_VALUES // max(len(looks), low.points.shape[2]))
        n_points = min(FIRST_POINTS, most)
        while True:
            for anchor in (low, high):
                anchor.grow(study, n_points, self._rng)
            values, errors = _between(
                *(self._log_weights(each, low, high, looks) for each in (low, high))
            )
            shortfall = errors.max() / (settings.target_mcse + 1e-9)
            # Points are added only if they can serve every look, since another anchor helps all.
            if not 1 < shortfall < math.sqrt(most / n_points) or study.is_late:
                break
            n_points = min(most, n_points * 2 ** math.ceil(2 * math.log2(shortfall)))
        is_kept = (errors <= settings.target_mcse + 1e-9) | (study.is_late & np.isfinite(errors))
        for n, value, error in zip(
            *(x[is_kept].tolist() for x in (looks, values, errors)), strict=True
        ):
            mcse = math.hypot(error, max(low.row.mcse, high.row.mcse))
            found = (
                *(doubts[0] | doubts[1]).values(),
                *judge_error(mcse, settings, "Raise max_seconds."),
            )
            self._rows[n] = Row(value, mcse, found)
        return looks[~is_kept].tolist()

    def _log_weights(
        self, own: _Anchor, low: _Anchor, high: _Anchor, looks: Array
    ) -> tuple[Array, Array]:
        """The normalised weights of an anchor's points, and their (replicate, point, look) ones."""
        flat = own.points.reshape(own.log_weight.size, own.points.shape[2])
        found = self._likelihood(flat, np.r_[low.n, high.n, looks])
        self._study.bar.advance(len(flat))
        mixture = np.logaddexp(*(found[:, :2] - [low.row.log_evidence, high.row.log_evidence]).T)
        log_weight = own.log_weight - log_sum_exp(own.log_weight)
        found = found[:, 2:] + (log_weight.ravel() - mixture)[:, None]
        found[~np.isfinite(found)] = -np.inf
        return log_weight, found.reshape(*log_weight.shape, -1)

    def _starts(self, low: _Anchor, high: _Anchor) -> list[Starts]:
        """Points that follow the posteriors of the two neighbours."""
        sets = []
        for own in (each for each in (high, low) if each.posterior and each.row.reliable):
            own.grow(self._study, FIRST_POINTS, self._rng)
            flat = own.points.reshape(own.log_weight.size, -1)
            sets.append(Starts(self._rng.choice(flat, N_STARTS, p=clipped(own.log_weight.ravel()))))
        return sets


def _between(*sides: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each look's log evidence, and the error that the two weighted samples give it."""
    peak = np.maximum(*(found.max(axis=(0, 1)) for _, found in sides))
    weights = [np.exp(found - peak) for _, found in sides]
    total, variance = sum(each.sum(axis=(0, 1)) for each in weights), 0.0
    for (log_weight, _), each in zip(sides, weights, strict=True):
        # A sample's weights add up to one, so only how the two sets differ is an error.
        influence = (each - np.exp(log_weight)[..., None] * each.sum(axis=(0, 1))) / total
        variance += (influence.sum(axis=1) ** 2).sum(axis=0) + np.abs(influence).max(
            axis=(0, 1)
        ) ** 2
    return peak + np.log(total), np.nan_to_num(np.sqrt(variance), nan=np.inf, posinf=np.inf)
