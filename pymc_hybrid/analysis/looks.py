"""Solve a few looks at the data in full, and reweight their samples for those between them."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from pymc_hybrid.analysis.affine import N_STARTS, Starts
from pymc_hybrid.analysis.family import Row
from pymc_hybrid.analysis.look_weights import Anchor, weigh, weigh_sparingly
from pymc_hybrid.analysis.posterior import MAX_VALUES
from pymc_hybrid.analysis.restriction import Nested
from pymc_hybrid.analysis.study import Study
from pymc_hybrid.checks.verdict import judge_error
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Target
from pymc_hybrid.latent.reduction import integrate_out, structures
from pymc_hybrid.sampling.integrand import Integrand, Unsuitable
from pymc_hybrid.sampling.weighted import N_REPLICATES

logger = logging.getLogger(__name__)

# The points of each solved look: enough to judge an overlap, and as many evaluations as cost
# another solution.
FIRST_POINTS, MOST_POINTS = 4096, 65_536
# The same for the points at which latent variables are integrated out for every look.
FIRST_INTEGRALS, MOST_INTEGRALS = 256, 1024
# So many looks show whether two solved ones can serve all those between them.
N_TRIED = 5
# An error that is exactly 0 comes out below this.
ROUNDING = 1e-9


class LookSolver:
    def __init__(self, study: Study, nested: Nested, n_all: int) -> None:
        from pymc_hybrid.model.editing.observations import running_likelihood

        self._study, self._nested, self._n_all = study, nested, n_all
        self._likelihood = running_likelihood(nested.variant)
        self._rng = study.options.stream("looks")
        self._rows: dict[int, Row] = {}
        self._reduced: Integrand | None = None  # With the look as its last coordinate.
        self._bias = 0.0  # That which its values may give a look.

    @np.errstate(all="ignore")
    def solve_all(self, looks: Array) -> dict[int, Row]:
        """Solve the first and the last in full, and then whatever those do not serve."""
        from pymc_hybrid.model.editing.marginal import rough_draws

        variant = self._nested.variant
        names = [rv.name for rv in variant.model.free_RVs]
        of_prior = Starts(rough_draws(variant, names, self._rng)[:, variant.columns])
        first = last = self._solve(int(looks[-1]), [self._nested.draws])
        if len(looks) > 1:
            first = self._solve(int(looks[0]), [of_prior, self._nested.draws])
        if len(looks) > 2 * N_TRIED:
            self._reduce(last, looks)
        gaps = [(first, last)]
        while gaps:
            low, high = gaps.pop()
            inside = [n for n in looks.tolist() if low.n < n < high.n and n not in self._rows]
            missing = inside and self._reweight(low, high, np.array(inside))
            if 0 < len(missing) <= len(inside) / 2:  # The few that are left can have more points.
                gaps.append((low, high))
            elif missing:
                # The posterior changes with the log of n, once the data outweigh the prior.
                places = np.log(np.add(missing, N_TRIED))
                n = missing[np.abs(places - places[[0, -1]].mean()).argmin()]
                sets = [self._starts(each) for each in (high, low)]
                middle = self._solve(n, [each for each in sets if each] or [self._nested.draws])
                gaps += [(low, middle), (middle, high)]
        return self._rows

    def _solve(self, n: int, starts: Sequence[Starts]) -> Anchor:
        from pymc_hybrid.model.editing.observations import shortened

        study, nested, d = self._study, self._nested, len(self._nested.variant.columns)
        try:
            variant = None if n == self._n_all else shortened(nested.variant, n, self._n_all)
            solved, found = nested.solve(variant, starts, f"n = {n} ({len(self._rows)} looks done)")
            self._rows[n] = Row.of(study.evidence(solved))
            posterior = found if not d or found.solved.covering_sampler else None
        except EvidenceError as cause:
            if n == self._n_all:
                raise
            failure = Finding.warning("look-failed", f"{cause} Start `looks` later.")
            self._rows[n], posterior = Row(math.nan, math.nan, (failure,)), None
        # With no parameter there is one point, and it is exact.
        shape = N_REPLICATES, int(not d)
        return Anchor(n, self._rows[n], posterior, np.empty((*shape, d)), np.zeros(shape))

    def _starts(self, anchor: Anchor) -> Starts | None:
        if not (anchor.posterior and anchor.row.reliable):
            return None
        return Starts(anchor.posterior.draw(self._study, N_STARTS // 4, self._rng).points)

    def _reduce(self, last: Anchor, looks: Array) -> None:
        """Integrate latent variables out for any look, since each observation moves their draws."""
        from pymc_hybrid.model.editing.observations import at_any_look

        solved = last.posterior and last.posterior.solved
        if not (solved and solved.sampler and solved.sampler.integrand.is_reduced):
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

    def _reweight(self, low: Anchor, high: Anchor, looks: Array) -> list[int]:
        """Fill the rows that these two serve soundly, and return the others."""
        study, settings = self._study, self._study.options.settings
        doubts = [{f.code: f for f in each.row.findings if f.is_warning} for each in (low, high)]
        # A doubt of one look alone must not spread to the others.
        is_doubtful = doubts[0].keys() != doubts[1].keys() and not study.is_late
        if not (low.posterior and high.posterior) or is_doubtful:
            return looks.tolist()
        study.bar.describe(f"reweighting for {len(looks)} looks")
        limit = settings.target_mcse + ROUNDING
        values, errors = self._weigh((low, high), np.r_[high.n, looks], limit)
        # The weights must give back a look that is known, or one of the two has missed a mode.
        gap, known = abs(values[0] - high.row.log_evidence), math.hypot(low.row.mcse, high.row.mcse)
        is_kept = (errors <= limit) | (study.is_late & np.isfinite(errors))
        is_kept = is_kept[1:] & (gap <= 5 * math.hypot(errors[0], known, self._bias, ROUNDING))
        for k in np.flatnonzero(is_kept).tolist():
            mcse = math.hypot(errors[1 + k], self._bias, max(low.row.mcse, high.row.mcse))
            found = (doubts[0] | doubts[1]).values()
            findings = *found, *judge_error(mcse, settings, "Raise max_seconds.")
            self._rows[int(looks[k])] = Row(float(values[1 + k]), mcse, findings)
        return looks[~is_kept].tolist()

    def _weigh(self, pair: Sequence[Anchor], looks: Array, limit: float) -> tuple[Array, Array]:
        """Add points until a few looks are served, and then weigh all. Or else give up."""
        study, reduced = self._study, self._reduced
        most = min(MOST_POINTS, study.cap, MAX_VALUES // max(len(looks), pair[0].points.shape[2]))
        most = min(most, 2 * MOST_POINTS // max(each.cost for each in pair))
        n_points, n_integrals = min(FIRST_POINTS, most), FIRST_INTEGRALS
        some = looks[np.unique((2 * np.arange(N_TRIED) + 1) * len(looks) // (2 * N_TRIED))]
        while True:
            for anchor in pair:
                anchor.grow(study, n_points, reduced.columns[:-1] if reduced else None, self._rng)
            study.bar.advance(2 * n_points)
            if reduced:
                values, errors, own = weigh_sparingly(
                    self._marginal, reduced.columns[:-1], pair, some, n_integrals, self._rng
                )
            else:
                (values, errors), own = weigh(self._likelihood, pair, some), np.zeros(len(some))
            errors = np.where(errors >= 0, errors, np.inf)
            # The factor by which the points fall short, and that by which they may still grow.
            shortfall, is_whole = (errors.max() / limit) ** 2, len(some) == len(looks)
            lacks_integrals = 2 * own[errors.argmax()] ** 2 > errors.max() ** 2
            room = MOST_INTEGRALS / n_integrals if lacks_integrals else most / n_points
            is_done = shortfall <= 1 or study.is_late
            if is_whole and (is_done or shortfall > room or len(looks) > N_TRIED):
                return values, errors
            if is_done:
                some = looks
            elif shortfall > room:
                return (np.full(len(looks), np.nan),) * 2
            elif lacks_integrals:
                n_integrals *= 2
            else:
                n_points = min(most, n_points * (2 if shortfall < 3 else 4))
