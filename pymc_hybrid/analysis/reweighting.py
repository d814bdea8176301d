"""The evidence of many similar models, by importance sampling from the proposals of a few.

Each proposal is moved onto each model by an affine map. Two proposals are mixed by the balance
heuristic (Veach and Guibas, 1995), so a region that either reaches is counted. Moving keeps a
proposal's flaws, so its weights for its own model, whose mean is known, are a control variate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pymc_hybrid.analysis.affine import AffineMaps, fit_maps, n_training_points
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.sampling.importance import ImportanceSampler, Replicates
from pymc_hybrid.sampling.weighted import N_REPLICATES, Control, Summary, heavy_tail, summarise

# A density without the question of its gradient, which the caller settles.
Evaluate = Callable[..., tuple[Array, Array | None]]

# Most models are near a solved one, and need no more points than this.
FIRST_BATCH = 512
# An error as large as this takes only a quarter of them.
ROUGH_ERROR = 0.03
# A Newton step that promises so few nats is near enough to exact to be taken unchecked.
SURE_GAIN = 0.1
# Beyond so many points × coordinates, within these limits on points, solving the model in full is
# the cheaper way.
MAX_VALUES, POINT_LIMITS = 800_000, (8192, 32_768)
# One point in 2,048 that lies so many interquartile ranges out would triple a standard deviation.
MAX_BULK_DISTANCE = 100
# A draw is offered so many points at a time, of which a good proposal has one accepted.
N_OFFERS = 4


@dataclass(frozen=True, eq=False)
class Source:
    """The proposal of a solved model. Coordinates that the model lacks are standard normal."""

    sampler: ImportanceSampler
    columns: Array
    dimension: int
    log_evidence: float  # Of its density, with no corrections.
    mcse: float

    @property
    def density(self) -> Density:
        return self.sampler.integrand.problem.density

    def draw(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return (replicate, point, d) points, and the log density of the proposal at each."""
        integrand, count = self.sampler.integrand, max(n_points // N_REPLICATES, 1)
        own, log_proposal, _ = Replicates(self.sampler.proposal, rng).draw(count)
        log_proposal = (log_proposal - integrand.log_jacobian(own)).reshape(N_REPLICATES, count)
        points = rng.standard_normal((N_REPLICATES, count, self.dimension))
        points[..., self.columns] = integrand.to_problem(own).reshape(N_REPLICATES, count, -1)
        return points, log_proposal + self._log_normal(points)

    def draw_bulk(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return flat draws to fit maps to, without the far tail, which may even overflow."""
        points, log_proposal = self.draw(n_points, rng)
        points, log_proposal = points.reshape(-1, self.dimension), log_proposal.ravel()
        low, middle, high = np.nanquantile(points, [0.25, 0.5, 0.75], axis=0)
        is_near = (np.abs(points - middle) <= MAX_BULK_DISTANCE * (high - low)).all(axis=1)
        is_kept = is_near & np.isfinite(log_proposal)
        return points[is_kept], log_proposal[is_kept]

    def log_density(self, points: Array) -> Array:
        integrand = self.sampler.integrand
        own = integrand.from_problem(points[..., self.columns].reshape(-1, len(self.columns)))
        own = self.sampler.proposal.log_density(own) - integrand.log_jacobian(own)
        return own.reshape(points.shape[:-1]) + self._log_normal(points)

    def control(self, points: Array, log_proposal: Array) -> Array:
        """Return the weights for the model itself, scaled and shifted to a mean of 0."""
        own = self.density(points[..., self.columns].reshape(log_proposal.size, -1), gradient=False)
        log_weight = own[0].reshape(log_proposal.shape) + self._log_normal(points) - log_proposal
        return np.expm1(np.nan_to_num(log_weight - self.log_evidence, nan=-np.inf))

    def score(self, points: Array) -> Array:
        score = -points
        score[:, self.columns] = self.density(points[:, self.columns], gradient=True)[1]
        return np.nan_to_num(score, nan=0, posinf=0, neginf=0)

    def _log_normal(self, points: Array) -> Array:
        others = np.delete(points, self.columns, axis=-1)
        return -0.5 * (others**2 + np.log(2 * np.pi)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Reweighted:
    """One entry for each model."""

    log_evidence: Array
    mcse: Array
    # (model, replicate). The models share points, so their errors' covariance is this × itself.
    deviations: Array
    is_sound: Array
    origin: "Reweighter | None" = None


class Reweighter:
    """``density`` takes a point followed by one of the rows of ``settings``, one for each model."""

    def __init__(
        self,
        density: Evaluate,
        settings: Array,
        sources: Sequence[Source],
        rng: np.random.Generator,
        *,
        move: bool,
    ) -> None:
        self._density, self._settings, self._sources, self._rng = density, settings, sources, rng
        self._chunk_values = settings.shape[1] + sources[0].dimension
        self._peaks = np.full(len(settings), -np.inf)  # Each model's largest log weight.
        with np.errstate(all="ignore"):
            self._maps = [self._fit(source, move) for source in sources]

    def run(self, wanted: Callable[[Array], Array], budget: Budget) -> Reweighted:
        """Add points until each error is what ``wanted`` asks for, given the log evidences.

        Each model may have all the ``budget``. Up to twice the error still counts as sound.
        """
        most = int(np.clip(MAX_VALUES // self._sources[0].dimension, *POINT_LIMITS))
        most, n_points = int(min(budget.remaining, most)), 0
        rows = np.arange(len(self._settings))
        # For each source, the (model, replicate, point) log weights and the control variate.
        sides: list[tuple[Array, Array]] = []
        summaries: dict[int, Summary] = {}
        errors = [source.mcse for source in self._sources]
        first = FIRST_BATCH // (4 if wanted(np.zeros(len(rows))).min() >= ROUGH_ERROR else 1)
        with np.errstate(all="ignore"):
            while len(rows) and not (n_points and budget.is_late):
                n_new = min(3 * n_points or first, most)
                n_points, new = n_points + n_new, self._weigh(rows, n_new)
                sides = [_joined(*pair) for pair in zip(sides, new, strict=True)] if sides else new
                self._peaks[rows] = sides[0][0].max(axis=(1, 2))
                for k, row in enumerate(rows.tolist()):
                    summaries[row] = _summarise([(each[k], c) for each, c in sides], errors)
                value, mcse, deviations = map(np.array, zip(*summaries.values(), strict=True))
                shortfall = mcse / wanted(value)
                # Give up early where all the points allowed would still not be nearly enough.
                is_reachable = shortfall < 3 * np.sqrt(most / n_points)
                is_open = ((shortfall > 1) & is_reachable & (4 * n_points <= most))[rows]
                rows, sides = rows[is_open], [(each[is_open], c) for each, c in sides]
        return Reweighted(value, mcse, deviations, shortfall <= 2, self)

    @np.errstate(all="ignore")
    def draw(self, density: Evaluate, settings: Array) -> Array:
        """Draw a point for each of these settings, by rejection under the largest weight seen."""
        (source,), ((standard, maps),), self._density = self._sources, self._maps, density
        numbers = {setting.tobytes(): row for row, setting in enumerate(self._settings)}
        rows = np.array([numbers[setting.tobytes()] for setting in settings])
        drawn, d = np.empty((len(rows), source.dimension)), source.dimension
        for waiting in self._chunks(np.arange(len(rows)), max(d, N_OFFERS)):
            while len(waiting):
                n_each = max(N_OFFERS, FIRST_BATCH // len(waiting))
                points, log_q = source.draw(len(waiting) * n_each + N_REPLICATES, self._rng)
                # Shuffled, since a draw's offers must be independent.
                picks = self._rng.choice(log_q.size, (len(waiting), n_each), replace=False)
                z, own = standard.inverse(points.reshape(-1, d))[0][picks], rows[waiting]
                log_z = log_q.ravel()[picks] + standard.log_volume
                log_weight = self._log_weight(own, maps.take(own), z, log_z, source)
                is_taken = log_weight - self._peaks[own, None] > -self._rng.exponential(
                    size=picks.shape
                )
                drawn[waiting] = maps.take(own).forward(z)[np.arange(len(own)), is_taken.argmax(1)]
                waiting = waiting[~is_taken.any(axis=1)]
        return drawn

    def _fit(self, source: Source, move: bool) -> tuple[AffineMaps, AffineMaps]:
        """Return the map that standardises the source, and one from there to each model."""
        d, rows = source.dimension, np.arange(len(self._settings))
        if not move:
            identity = AffineMaps(np.zeros((1, d)), np.eye(d)[None])
            return identity, identity.take(0 * rows)
        standard = AffineMaps.standardising(source.draw_bulk(2048, self._rng)[0])
        points, log_proposal = source.draw_bulk(n_training_points(d), self._rng)
        training = (
            standard.inverse(points)[0],
            log_proposal + standard.log_volume,
            source.score(points) @ standard.matrix[0],
        )

        def fit(chunk: Array) -> AffineMaps:
            def evaluate(among: Array, moved: Array) -> tuple[Array, Array]:
                return self._evaluate(chunk[among], moved, gradient=True)

            return fit_maps(evaluate, standard.take(0 * chunk), *training, SURE_GAIN)[0]

        fitted = [fit(chunk) for chunk in self._chunks(rows, len(points))]
        shifts, matrices = zip(*((each.shift, each.matrix) for each in fitted), strict=True)
        return standard, AffineMaps(np.concatenate(shifts), np.concatenate(matrices))

    def _weigh(self, rows: Array, n_points: int) -> list[tuple[Array, Array]]:
        """Draw equally many points from each source."""
        sides = []
        for source, (standard, maps) in zip(self._sources, self._maps, strict=True):
            points, log_proposal = source.draw(n_points // len(self._sources), self._rng)
            z = standard.inverse(points.reshape(-1, source.dimension))[0]
            log_z = log_proposal.ravel() + standard.log_volume
            found = [
                self._log_weight(chunk, maps.take(chunk), z, log_z, source)
                for chunk in self._chunks(rows, len(z))
            ]
            log_weight = np.concatenate(found).reshape(len(rows), *log_proposal.shape)
            sides.append((log_weight, source.control(points, log_proposal)))
        return sides

    def _log_weight(
        self, rows: Array, maps: AffineMaps, z: Array, log_z: Array, origin: Source
    ) -> Array:
        moved = maps.forward(z)
        proposals = [log_z - maps.log_volume[:, None]]
        for source, (standard, its_maps) in zip(self._sources, self._maps, strict=True):
            if source is not origin:
                other = its_maps.take(rows)
                found = source.log_density(standard.forward(other.inverse(moved)))
                found += standard.log_volume - other.log_volume[:, None]
                proposals.append(np.nan_to_num(found, nan=-np.inf, posinf=-np.inf))
        log_mixture = reduce(np.logaddexp, proposals) - np.log(len(proposals))
        log_weight = self._evaluate(rows, moved, gradient=False)[0] - log_mixture
        return np.where(np.isfinite(log_weight), log_weight, -np.inf)

    def _evaluate(self, rows: Array, points: Array, *, gradient: bool) -> tuple[Array, Array]:
        n_models, n, d = points.shape
        joined = np.empty((n_models, n, self._chunk_values))
        joined[..., :d], joined[..., d:] = points, self._settings[rows, None]
        values, slopes = self._density(joined.reshape(n_models * n, -1), gradient=gradient)
        slopes = np.empty(0) if slopes is None else slopes[:, :d].reshape(points.shape)
        return values.reshape(n_models, n), slopes

    def _chunks(self, rows: Array, n_points: int) -> list[Array]:
        size = max(2 * BATCH_ELEMENTS // (n_points * self._chunk_values), 1)
        return [rows[start : start + size] for start in range(0, len(rows), size)]


def _joined(old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.concatenate([old[0], new[0]], axis=-1), np.concatenate([old[1], new[1]], axis=-1)


def _summarise(sides: Sequence[tuple[Array, Array]], errors: Sequence[float]) -> Summary:
    """``errors`` are those of the control variates' means. Each is 0 at the other's points."""
    blocks = [[c * (k == own) for k, (_, c) in enumerate(sides)] for own in range(len(sides))]
    controls = [Control(np.hstack(b), e / len(sides)) for b, e in zip(blocks, errors, strict=True)]
    log_weight = np.hstack([each for each, _ in sides])
    summary = summarise(log_weight, controls)
    return summary._replace(mcse=np.inf) if heavy_tail(log_weight) else summary
