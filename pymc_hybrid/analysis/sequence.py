"""The evidence after each observation, from the one fit.

A few looks at the data are solved in full, and their samples are reweighted for those between them.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_hybrid.analysis.affine import N_STARTS, Starts
from pymc_hybrid.analysis.family import Row
from pymc_hybrid.analysis.pooling import Anchor, Pool, Weighed
from pymc_hybrid.analysis.posterior import MAX_POINTS, MAX_VALUES
from pymc_hybrid.analysis.regions import Where
from pymc_hybrid.analysis.restriction import Nested
from pymc_hybrid.analysis.study import Solved, Study, open_study, warn_of_rows
from pymc_hybrid.checks.verdict import judge_error
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Target
from pymc_hybrid.latent.reduction import integrate_out, structures
from pymc_hybrid.options import RandomSeed
from pymc_hybrid.sampling.importance import FIRST_BATCH
from pymc_hybrid.sampling.integrand import Integrand, Unsuitable

logger = logging.getLogger(__name__)

# More looks than a plot has room for.
DEFAULT_LOOKS = 200
# The points at which latent variables are integrated out for every look: enough to judge an
# overlap, and as many as cost another solution.
FIRST_INTEGRALS, MOST_INTEGRALS = 256, 1024
# So many looks show whether two solved ones can serve all those between them.
N_TRIED = 5
# An error that is exactly 0 comes out below this.
ROUNDING = 1e-9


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
    table.attrs = {"provenance": study.provenance}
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


class LookSolver:
    def __init__(self, study: Study, nested: Nested, n_all: int) -> None:
        from pymc_hybrid.model.editing.observations import running_likelihood

        self._study, self._nested, self._n_all = study, nested, n_all
        self._likelihood = running_likelihood(nested.variant)
        self._rng = study.options.stream("looks")
        self._rows: dict[int, Row] = {}
        self._anchors: dict[int, Anchor] = {}  # The solved looks whose weights can serve others.
        self._reduced: Integrand | None = None  # With the look as its last coordinate.
        self._bias = 0.0  # That which its values may give a look.

    @np.errstate(all="ignore")
    def solve_all(self, looks: Array) -> dict[int, Row]:
        """Solve the first and the last in full, and then whatever those do not serve."""
        from pymc_hybrid.model.editing.marginal import rough_draws

        variant = self._nested.variant
        names = [rv.name for rv in variant.model.free_RVs]
        of_prior = Starts(rough_draws(variant, names, self._rng)[:, variant.columns])
        first, last = looks[[0, -1]].tolist()
        self._solve(last, [self._nested.draws])
        if first < last:
            self._solve(first, [of_prior, self._nested.draws])
        if len(looks) > 2 * N_TRIED and last in self._anchors:
            self._reduce(self._anchors[last].posterior.solved, looks)
        gaps = [(first, last)]
        while gaps:
            low, high = gaps.pop()
            if inside := self._missing(looks, low, high):
                self._reweight(low, high, np.array(inside))
            if missing := self._missing(looks, low, high):
                # The posterior changes with the log of n, once the data outweigh the prior.
                places = np.log(np.add(missing, N_TRIED))
                middle = missing[np.abs(places - places[[0, -1]].mean()).argmin()]
                near = [n for n in (high, low) if n in self._anchors and self._rows[n].reliable]
                self._solve(middle, [*map(self._starts, near)] or [self._nested.draws])
                gaps += [(low, middle), (middle, high)]
            else:  # Later gaps lie below this one.
                self._anchors.pop(high, None)
        return self._rows

    def _missing(self, looks: Array, low: int, high: int) -> list[int]:
        return [n for n in looks.tolist() if low < n < high and n not in self._rows]

    def _solve(self, n: int, starts: Sequence[Starts]) -> None:
        from pymc_hybrid.model.editing.observations import shortened

        study, nested = self._study, self._nested
        try:
            variant = None if n == self._n_all else shortened(nested.variant, n, self._n_all)
            solved, found = nested.solve(variant, starts, f"n = {n} ({len(self._rows)} looks done)")
            self._rows[n] = Row.of(study.evidence(solved))
            if not found.solved.sampler or found.solved.covering_sampler:
                self._anchors[n] = Anchor(n, self._rows[n].log_evidence, found)
        except EvidenceError as cause:
            if n == self._n_all:
                raise
            failure = Finding.warning("look-failed", f"{cause} Start `looks` later.")
            self._rows[n] = Row(math.nan, math.nan, (failure,))

    def _starts(self, n: int) -> Starts:
        return Starts(self._anchors[n].posterior.draw(self._study, N_STARTS // 4, self._rng).points)

    def _reduce(self, solved: Solved, looks: Array) -> None:
        """Integrate latent variables out for any look, since each observation moves their draws."""
        from pymc_hybrid.model.editing.observations import at_any_look

        if not (solved.sampler and solved.sampler.integrand.is_reduced):
            return
        if self._nested.has_region or solved.is_folded:
            return
        draws = np.c_[solved.particles(self._rng).points, self._rng.choice(looks, N_STARTS)]
        problem = at_any_look(self._nested.variant, solved.problem, draws, self._n_all)
        target = Target(problem, Evaluator(problem.density), self._study.bar.advance)
        for structure in structures(problem):
            try:
                reduced = integrate_out(target, structure, self._rng).within(Budget())
            except Unsuitable as reason:
                logger.info("Latent variables were not integrated out, since %s.", reason)
                continue
            # Noise in the denominators of the weights biases them by its variance.
            twice = [reduced.evaluate(reduced.from_problem(draws[:64])).log_density for _ in "ab"]
            self._bias = math.hypot(reduced.error, np.subtract(*twice).var() / 2)
            self._reduced = reduced
            return

    def _marginal(self, points: Array, looks: Array) -> Array:
        """It is NaN where an integral failed, which leaves that look to be solved in full."""
        reduced = self._reduced
        assert reduced is not None
        positions = (reduced.from_problem(np.c_[points, np.full(len(points), n)]) for n in looks)
        return np.transpose([reduced.evaluate(each).log_density for each in positions])

    def _reweight(self, low: int, high: int, looks: Array) -> None:
        """Fill the rows that these two serve soundly, with more points while those would help."""
        study, reduced, ends = self._study, self._reduced, (self._rows[low], self._rows[high])
        doubts = [{f.code: f for f in row.findings if f.is_warning} for row in ends]
        # A doubt of one look alone must not spread to the others.
        is_doubtful = doubts[0].keys() != doubts[1].keys() and not study.is_late
        if is_doubtful or not {low, high} <= self._anchors.keys():
            return
        study.bar.describe(f"reweighting for {len(looks)} looks")
        pair, settings = (self._anchors[low], self._anchors[high]), study.options.settings
        pool = Pool(pair, self._marginal if reduced else self._likelihood, np.r_[looks, high])
        most = min(MAX_POINTS, study.cap, MAX_VALUES // max(len(looks), pair[0].points.shape[2]))
        most = min(most, 2 * MAX_POINTS // max(each.cost for each in pair))
        n_points, n_integrals = min(FIRST_BATCH, most), FIRST_INTEGRALS
        limit = settings.target_mcse + ROUNDING

        def weigh(rows: Array) -> Weighed:
            if reduced:
                return pool.weigh_sparingly(rows, reduced.columns[:-1], n_integrals, self._rng)
            return pool.weigh(rows)

        while True:
            for anchor in pair:
                anchor.resize(study, n_points, reduced.columns[:-1] if reduced else None, self._rng)
            study.bar.advance(2 * n_points)
            some = (2 * np.arange(N_TRIED) + 1) * len(looks) // (2 * N_TRIED)
            found = weigh(some) if len(looks) > 2 * N_TRIED and not study.is_late else None
            if found is None or found.mcse.max() <= limit:
                values, errors, own = weigh(np.arange(len(looks) + 1))
                # The weights must give back a look that is known, or one has missed a mode.
                error = math.hypot(errors[-1], ends[0].mcse, ends[1].mcse, self._bias, ROUNDING)
                if not abs(values[-1] - ends[1].log_evidence) <= 5 * error < math.inf:
                    return
                is_kept = ((errors <= limit) | (study.is_late & np.isfinite(errors)))[:-1]
                for k in np.flatnonzero(is_kept):
                    mcse = math.hypot(errors[k], self._bias, max(row.mcse for row in ends))
                    inherited = (doubts[0] | doubts[1]).values()
                    findings = *inherited, *judge_error(mcse, settings, "Raise max_seconds.")
                    self._rows[int(looks[k])] = Row(float(values[k]), mcse, findings)
                looks, found = looks[~is_kept], Weighed(values[:-1], errors[:-1], own[:-1])
                pool.keep(np.r_[~is_kept, True])
            # The factor by which the points fall short, and that by which they may still grow.
            shortfall = (found.mcse[worst := found.mcse.argmax()] / limit) ** 2
            lacks_integrals = 2 * found.of_regression[worst] ** 2 > found.mcse[worst] ** 2
            room = MOST_INTEGRALS / n_integrals if lacks_integrals else most / n_points
            if not len(looks) or shortfall > room or study.is_late:
                return
            if lacks_integrals:
                n_integrals *= 2
            else:
                n_points = min(most, n_points * (2 if shortfall < 3 else 4))
