"""Whether each column of plain arrays is a free, continuous parameter, and what NaN cuts off.

The draws alone show some faults. For the rest, the density is asked what moving a draw does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from pymc_hybrid.core.chains import MIN_DRAWS, thin
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Estimate, Estimator
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.autocorrelation import effective_sample_size

# Text files keep six digits, so from here on a continuous parameter too is written as integers.
LARGEST_COUNT = 1e5
# Enough for every check here, and to see a value that one draw in fifty returns to.
ROWS_READ = 1000
# A continuous parameter never returns to a value that it has left, unless it was rounded. Then
# the next most common value is about as common, and there are many.
MIN_RETURNS, MAX_LEVELS, ATOM_RATIO = 20, 20, 5
# The change of coordinates for a bound rounds to about 1e-14 of the distance from it. Beyond this
# many times the draws' range that would blur the posterior, and the bound cuts off nothing.
FAR_BOUND = 1e7
# A smaller share of the draws on a bound costs less than the default target error.
MAX_ROUNDED_SHARE = 0.003

# The most of a cap on evaluations that goes on the columns. They usually take d + 4.
BUDGET_SHARE = 0.2
# Each question is asked at so many places, so that no one odd draw decides it.
N_STARTS = 4
# Above the rounding of a float32 density, and too little to show in the draws.
FLAT = 1e-3
# The Kolmogorov distance of a variational fit from the uniform that it stands for.
VARIATIONAL_DISTANCE = 0.05
# Thickness is in units of the chains' steps. Draws kept to four digits stay below the first, and
# those in float32 below the second.
THIN, EXACT = 1e-3, 1e-6
# This many thicknesses from a ridge the log density has fallen by over 10, even if it is Cauchy.
STEP = 300
# Where a normal's log density has fallen by this much, under 0.2% of its mass lies beyond.
CLEAR_DROP = 4.5
# The search is cubic in the number of features, and takes about a second for this many.
MAX_FEATURES = 2000
# The products of more columns would take longer than the estimate of a cheap density.
MAX_COLUMNS_FOR_PRODUCTS = 20
# With fewer rows to spare, chance alone makes some relation look thin.
MIN_SPARE_ROWS = 5
# Enough to come so near to an edge that a density is seen to vanish there, as a gamma's does.
N_HALVINGS = 12


def describe_transposed(n_draws: int, dimension: int) -> str:
    return (
        f"draws reads as {n_draws:,} draws of {dimension:,} parameters. If it is the other way "
        "round, transpose it, so that its last axis runs over the parameters."
    )


def check_columns(chains: Array, box: Array, names: Sequence[str]) -> None:
    least, most = chains.min(axis=(0, 1)), chains.max(axis=(0, 1))
    faults = {
        "has NaN or infinite draws. Fix the sampler's run, or drop the chains that failed": (
            ~(np.isfinite(least) & np.isfinite(most))
        ),
        "has draws outside its bounds. Pass the bounds of the density that was sampled": (
            (least < box[:, 0]) | (most > box[:, 1])
        ),
        "has the same value in every draw. If it is fixed, leave it out of the draws and of "
        "log_density; if the sampler was stuck, sample again": least == most,
    }
    for fault, found in faults.items():
        if found.any():
            raise EvidenceError(f"{names[found.argmax()]} {fault}.")
    rows = thin(chains.reshape(-1, len(names)), ROWS_READ)
    # A whole draw comes again after a rejection or after resampling.
    rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    for name, values, bounds in zip(names, rows.T, box, strict=True):
        _refuse_discrete(name, values, bounds)


def _refuse_discrete(name: str, values: Array, bounds: Array) -> None:
    if (values == np.rint(values)).all() and np.median(np.abs(values)) < LARGEST_COUNT:
        raise EvidenceError(
            f"{name} has only whole numbers, and the integral is over continuous parameters. If it "
            "is an index such as the chain's, drop it. If it is a discrete parameter, sum it out "
            "of log_density; or add uniform noise on (-0.5, 0.5) to its draws, round it inside "
            "log_density, and give it bounds half a unit beyond its support."
        )
    arrivals = values[np.append(True, values[1:] != values[:-1])]
    levels, counts = np.unique(arrivals, return_counts=True)
    # Draws that rounding put on a bound have a warning of their own.
    counts[np.isin(levels, bounds) & (len(levels) > MAX_LEVELS)] = 1
    runner_up, top = np.sort(np.append(counts, 1))[-2:]
    if top >= MIN_RETURNS and (len(levels) <= MAX_LEVELS or top >= ATOM_RATIO * runner_up):
        raise EvidenceError(
            f"{name} returns again and again to the value {levels[counts.argmax()]:g}, so it is "
            "not continuous, and an integral misses the mass at such a point. Sum its discrete "
            "part out of log_density or, if the draws were rounded, pass them with all digits."
        )


def without_far_bounds(chains: Array, box: Array) -> Array:
    """Open the sides, such as ±1e30, that are too far from the draws to measure from."""
    least, most = chains.min(axis=(0, 1)), chains.max(axis=(0, 1))
    with np.errstate(over="ignore"):
        distances = np.column_stack([least - box[:, 0], box[:, 1] - most])
        return np.where(distances > FAR_BOUND * (most - least)[:, None], [-np.inf, np.inf], box)


def rounding_warnings(chains: Array, box: Array, names: Sequence[str]) -> tuple[Finding, ...]:
    """Warn of mass so close to a bound that no float lies between them."""
    for column, side in np.argwhere(np.isfinite(box)):
        bound = box[column, side]
        is_rounded = np.abs(chains[..., column] - bound) <= 4 * np.spacing(abs(bound))
        if is_rounded.mean() > MAX_ROUNDED_SHARE and is_rounded.sum() > 1:  # One may be chance.
            message = (
                f"{is_rounded.mean():.1%} of the draws of {names[column]} are rounded onto its "
                f"bound {bound:g}, so the mass there cannot be integrated. Pass draws and a "
                "density in unconstrained coordinates, such as log odds."
            )
            return (Finding.warning("rounded-draws", message),)
    return ()


def screened(estimator: Estimator, evaluator: Evaluator) -> Estimator:
    """Refuse columns that are not free parameters beforehand, and report NaN afterwards."""

    def run(target: Target, settings: Settings, rng: np.random.Generator) -> Estimate:
        probe = Probe(target, BUDGET_SHARE * settings.cap)
        findings = _check_ignored_columns(probe)
        _refuse_surfaces(probe)
        # What a look at NaN takes is kept back from a cap that will not miss it.
        kept, cap = N_STARTS * N_HALVINGS, settings.max_evaluations or 0
        own = replace(settings, max_evaluations=cap - kept) if cap > 1000 * kept else settings
        estimate = estimator(target, own, rng)
        if evaluator.n_undefined:
            findings.append(_report_undefined(probe, evaluator, settings.cap - target.budget.spent))
        return replace(estimate, findings=(*estimate.findings, *findings))

    return run


class Probe:
    """Starts from a few draws, and spends no more than ``allowance`` evaluations."""

    def __init__(self, target: Target, allowance: float) -> None:
        self.problem = target.problem
        self.draws = self.problem.draws.reshape(-1, len(self.problem.names))
        self.starts = self.draws[(2 * np.arange(N_STARTS) + 1) * len(self.draws) // (2 * N_STARTS)]
        self.target, self._limit = target, target.budget.spent + allowance
        try:
            self.at_starts = target.evaluate(self.starts).log_density
        except (ValueError, IndexError, TypeError) as error:
            if len(self.draws) >= self.draws.shape[1]:
                raise
            raise EvidenceError(
                f"log_density failed at a draw ({error}). {describe_transposed(*self.draws.shape)}"
            ) from error

    @property
    def remaining(self) -> float:
        # A draw with no density is for the estimator to report.
        is_usable = np.isfinite(self.at_starts).all()
        return self._limit - self.target.budget.spent if is_usable else 0

    def drops(self, start: Array, column: Array, value: Array) -> Array:
        """How far the log density falls when each ``start`` has its ``column`` set to ``value``.

        The arguments broadcast. The fall is inf where the density is zero or rejects the points.
        """
        start, column, value = np.broadcast_arrays(start, column, value)
        points = self.starts[start.ravel()]
        points[np.arange(len(points)), column.ravel()] = value.ravel()
        try:
            found = self.target.evaluate(points).log_density
        except (ValueError, ArithmeticError, AssertionError):  # As SciPy's does off a simplex.
            return np.full(start.shape, np.inf)
        return np.asarray(self.at_starts[start] - found.reshape(start.shape))


def _check_ignored_columns(probe: Probe) -> list[Finding]:
    """Refuse a column that the density ignores, unless its draws are uniform as that implies."""
    ends = np.array([probe.draws.min(axis=0), probe.draws.max(axis=0)])
    cost_of_column = 2 * N_STARTS + 2
    # If not all can be afforded: derived columns usually come last.
    n_columns = int(np.clip(probe.remaining - cost_of_column, 0, ends.shape[1]))
    columns = np.arange(ends.shape[1] - n_columns, ends.shape[1])
    farther = ends[np.abs(ends - probe.starts[0]).argmax(axis=0)[columns], columns]
    uniform = []
    for column in columns[np.abs(probe.drops(np.array(0), columns, farther)) < FLAT]:
        if probe.remaining < cost_of_column:
            break
        drops = probe.drops(np.arange(N_STARTS)[:, None], column, ends[:, column])
        if (np.abs(drops) < FLAT).all():
            _refuse_unless_uniform(probe, column)
            uniform.append(probe.problem.names[column])
    message = (
        f"log_density does not depend on {', '.join(uniform)}, which is integrated over its range "
        "as a uniform parameter. If it is no parameter, drop it from the draws."
    )
    return [Finding.note("uniform-column", message)] if uniform else []


def _refuse_unless_uniform(probe: Probe, column: int) -> None:
    values = probe.problem.draws[..., column]
    least, width = values.min(), np.ptp(values)
    n_effective = min(effective_sample_size(values), values.size)
    # Uniform draws leave a gap this wide at an end with a chance of about exp(-10).
    gap = width * max(0.25, 10 / n_effective)
    beyond = probe.drops(np.array(0), np.array(column), least + np.array([-gap, width + gap]))
    distance = stats.ks_1samp(values.ravel(), stats.uniform(least, width).cdf, method="asymp")
    # Chance adds up to Kolmogorov's 1% point. Too few effective draws are no excuse.
    limit = VARIATIONAL_DISTANCE + stats.kstwobign.isf(0.01) / np.sqrt(max(n_effective, MIN_DRAWS))
    if (np.abs(beyond) < FLAT).any() or distance.statistic > limit:
        raise EvidenceError(
            f"log_density does not depend on {probe.problem.names[column]}, yet the draws of that "
            "column are not uniform between its bounds. If it is a derived quantity or a sampler's "
            "statistic, drop it from the draws; if it is a parameter, add its prior to log_density."
        )


def _refuse_surfaces(probe: Probe) -> None:
    """Refuse a column that is a linear, monotone or quadratic function of others.

    A thin ridge of a real posterior looks the same, so the density decides: it falls steeply beside
    a ridge, and does not notice leaving a surface, or rejects every point off it.
    """
    before, after = _pick_moves(probe.problem.draws)
    if not 1 < before.shape[1] <= min(MAX_FEATURES, len(before) - MIN_SPARE_ROWS):
        return
    for features, owners in _features(np.stack([before, after])):
        thickness, weights = _thinnest_relation(features[1] - features[0])
        if thickness > THIN:
            continue
        heaviest = np.argsort(-weights)[: (weights > weights.max() / 10).sum()]
        columns = np.array(list(dict.fromkeys(owners[heaviest].ravel())))
        # Ranks can agree exactly across a ridge that is thinner than the gaps between draws.
        reach = STEP * max(thickness, EXACT, len(before) ** -2)
        step = reach * (after - before)[:, columns[0]].std()
        if _is_surface(probe, columns[0], step, is_exact=thickness < EXACT):
            names = [probe.problem.names[column] for column in np.sort(columns)]
            listed = ", ".join(names if len(names) <= 8 else [*names[:4], "…", names[-1]])
            raise EvidenceError(
                f"The draws of {listed} lie on a plane or a curved surface: one of them is a "
                "function of the rest, as the last share of a simplex is. Drop that column from "
                "the draws, and compute it inside log_density."
            )
        return  # A real ridge would show in the later features too.


def _pick_moves(draws: Array) -> tuple[Array, Array]:
    """Some draws, and the next of each. Unlike draws, moves look no thinner for slow mixing."""
    moves = np.argwhere((draws[:, 1:] != draws[:, :-1]).any(axis=-1))
    chain, draw = thin(moves, max(ROWS_READ, 2 * draws.shape[-1])).T
    return draws[chain, draw], draws[chain, draw + 1]


def _features(pairs: Array) -> Iterator[tuple[Array, Array]]:
    """Functions of (2, n, d) points, with the (k, 2) columns that each is made of."""
    dimension = pairs.shape[-1]
    plain = np.repeat(np.arange(dimension)[:, None], 2, axis=1)
    yield pairs, plain
    yield stats.rankdata(pairs.reshape(-1, dimension), axis=0).reshape(pairs.shape), plain
    if dimension <= MAX_COLUMNS_FOR_PRODUCTS:
        centred = pairs - pairs.mean(axis=(0, 1))
        first, second = np.triu_indices(dimension)
        features = np.concatenate([centred, centred[..., first] * centred[..., second]], axis=-1)
        yield features, np.vstack([plain, np.column_stack([first, second])])


def _thinnest_relation(moves: Array) -> tuple[float, Array]:
    """The spread along the last principal axis, and the size of each feature's weight in it."""
    n_rows, n_features = moves.shape
    with np.errstate(all="ignore"):
        scaled = moves / np.sqrt((moves**2).mean(axis=0))
    if n_rows < n_features + MIN_SPARE_ROWS or not np.isfinite(scaled).all():
        return np.inf, np.zeros(n_features)
    axis = linalg.eigh(scaled.T @ scaled, subset_by_index=(0, 0))[1][:, 0]
    # Few rows understate the least spread by this factor (Marchenko and Pastur, 1967).
    shrinkage = 1 - np.sqrt(n_features / n_rows)
    return float(np.sqrt(((scaled @ axis) ** 2).mean()) / shrinkage), np.abs(axis)


def _is_surface(probe: Probe, column: Array, step: float, *, is_exact: bool) -> bool:
    if probe.remaining < 2 * N_STARTS:
        return is_exact
    drops = probe.drops(np.arange(N_STARTS), column, probe.starts[:, column] + [[-step], [step]])
    drops = drops[np.isfinite(drops)]
    return bool(np.median(drops) < CLEAR_DROP) if len(drops) else is_exact


def _report_undefined(probe: Probe, evaluator: Evaluator, allowance: float) -> Finding:
    """NaN counts as zero, which is safe only if the density is seen to have fallen away there."""
    draws = thin(probe.draws, ROWS_READ)
    points, spread = np.vstack(evaluator.undefined), draws.std(axis=0) + np.finfo(float).tiny
    distances = cdist(points / spread, draws / spread, "cityblock")
    nearest = np.argsort(distances.min(axis=1))[:N_STARTS]
    counted = (
        f"log_density was NaN at {evaluator.n_undefined:,} of the points tried, such as "
        f"{np.array2string(points[nearest[0]], precision=4, threshold=8)}. They count as zero"
    )
    # Their number says nothing: a proposal that has learnt a wall seldom crosses it.
    if allowance >= N_STARTS * N_HALVINGS:
        # The draws' own log densities spread by about the root of the dimension.
        limit = np.median(probe.at_starts) - CLEAR_DROP - np.sqrt(len(spread))
        inner = draws[distances[nearest].argmin(axis=1)]
        if _density_at_edge(probe.target, inner, points[nearest], spread) < limit:
            message = f"{counted} density, and lie beyond the posterior's mass."
            return Finding.note("nan-density-in-tail", message)
    return Finding.warning(
        "nan-density",
        f"{counted} density, which may cut off part of the posterior. If the support does end "
        "there, pass bounds or return -inf; if not, mend log_density.",
    )


def _density_at_edge(target: Target, draws: Array, points: Array, spread: Array) -> float:
    """The highest of the last finite log densities on the lines from the draws to the points."""
    lengths = (np.abs(points - draws) / spread).max(axis=1, keepdims=True)
    # An overflow may lie hundreds of decades out, so far distances are halved on the log scale.
    inner, outer = np.zeros(lengths.shape), np.arcsinh(lengths)
    last = np.full(len(draws), np.inf)  # If none is found, the edge touches the draw.
    for _ in range(N_HALVINGS):
        middle = (inner + outer) / 2
        values = target.evaluate(draws + (points - draws) / lengths * np.sinh(middle)).log_density
        is_finite = np.isfinite(values)
        last = np.where(is_finite, values, last)
        inner[is_finite], outer[~is_finite] = middle[is_finite], middle[~is_finite]
    return float(last.max())
