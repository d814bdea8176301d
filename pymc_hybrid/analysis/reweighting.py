"""The evidence of many similar models, by importance sampling from the proposals of a few.

Each proposal is moved onto each model by an affine map. Two proposals are mixed by the balance
heuristic (Veach and Guibas, 1995), so a region that either reaches is counted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import logsumexp

from pymc_hybrid.analysis.affine import AffineMaps, fit_maps, n_training_points
from pymc_hybrid.checks.pareto import pareto_k
from pymc_hybrid.core.estimate import Sampler
from pymc_hybrid.core.problem import Array, Density

FIRST_BATCH = 512
# Beyond this many points, fitting a proposal to the model itself is the cheaper way.
MAX_POINTS = 40_000
# Points × coordinates in one call of the density: 16 MB an array.
BATCH_VALUES = 2_000_000
# Quasi-random points beat independent ones, but a gain in the error beyond this may be luck.
MAX_QUASI_RANDOM_GAIN = 4.0
# Up to this tail shape the weights have a variance (Vehtari et al., 2024).
MAX_PARETO_K = 0.5


@dataclass(frozen=True, eq=False)
class Source:
    """The proposal of a solved model. Coordinates that the model lacks are standard normal."""

    proposal: Sampler
    density: Density
    columns: Array
    dimension: int

    def draw(self, n_points: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return (replicate, point, d) points, and the log density of the proposal at each."""
        own, log_proposal = self.proposal.draw(n_points, rng)
        points = rng.standard_normal((*log_proposal.shape, self.dimension))
        points[..., self.columns] = own
        return points, log_proposal + self._log_normal(points)

    def log_density(self, points: Array) -> Array:
        own = self.proposal.log_density(points[..., self.columns].reshape(-1, len(self.columns)))
        return own.reshape(points.shape[:-1]) + self._log_normal(points)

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


class Reweighter:
    """``density`` takes a point followed by one of the rows of ``settings``, one for each model."""

    def __init__(
        self,
        density: Density,
        settings: Array,
        sources: Sequence[Source],
        rng: np.random.Generator,
        *,
        move: bool,
    ) -> None:
        self._density, self._settings, self._sources, self._rng = density, settings, sources, rng
        self._chunk_values = settings.shape[1] + sources[0].dimension
        with np.errstate(all="ignore"):
            self._maps = [self._fit(source, move) for source in sources]

    def run(self, wanted: Callable[[Array], Array], max_points: int | None) -> Reweighted:
        """Add points until each error is what ``wanted`` asks for, given the log evidences.

        An estimate that ends with up to twice that error still counts as sound.
        """
        most, n_points = min(max_points or MAX_POINTS, MAX_POINTS), 0
        rows = np.arange(len(self._settings))
        log_weights: dict[int, Array] = {}
        summaries: dict[int, tuple[float, float, Array, float]] = {}
        with np.errstate(all="ignore"):
            while len(rows):
                n_new = min(max(3 * n_points, FIRST_BATCH), most)
                n_points += n_new
                for row, new in zip(rows, self._weigh(rows, n_new), strict=True):
                    log_weights[row] = np.hstack([log_weights.get(row, new[:, :0]), new])
                    summaries[row] = _summarise(log_weights[row])
                value, mcse, deviations, risk = map(np.array, zip(*summaries.values(), strict=True))
                shortfall = np.maximum(mcse, risk) / wanted(value)
                # The error falls no faster than 1 / n, and far more slowly if it is large.
                has_hope = shortfall < 3 * np.sqrt(most / n_points)
                rows = rows[((shortfall > 1) & has_hope & (4 * n_points <= most))[rows]]
                log_weights = {row: log_weights[row] for row in rows}
        return Reweighted(value, mcse, deviations, shortfall <= 2)

    def _fit(self, source: Source, move: bool) -> tuple[AffineMaps, AffineMaps]:
        """Return the map that standardises the source, and one from there to each model."""
        d, rows = source.dimension, np.arange(len(self._settings))
        if not move:
            identity = AffineMaps(np.zeros((1, d)), np.eye(d)[None])
            return identity, identity.take(0 * rows)
        standard = AffineMaps.standardising(source.draw(2048, self._rng)[0].reshape(-1, d))
        points, log_proposal = source.draw(n_training_points(d), self._rng)
        points = points.reshape(-1, d)
        training = (
            standard.inverse(points)[0],
            log_proposal.ravel() + standard.log_volume,
            source.score(points) @ standard.matrix[0],
        )

        def fit(chunk: Array) -> AffineMaps:
            def evaluate(among: Array, moved: Array) -> tuple[Array, Array]:
                return self._evaluate(chunk[among], moved, gradient=True)

            return fit_maps(evaluate, standard.take(0 * chunk), *training)[0]

        fitted = [fit(chunk) for chunk in self._chunks(rows, len(points))]
        shifts, matrices = zip(*((each.shift, each.matrix) for each in fitted), strict=True)
        return standard, AffineMaps(np.concatenate(shifts), np.concatenate(matrices))

    def _weigh(self, rows: Array, n_points: int) -> Array:
        """Return (model, replicate, point) log weights, with equally many from each source."""
        sides = []
        for source, (standard, maps) in zip(self._sources, self._maps, strict=True):
            points, log_proposal = source.draw(n_points // len(self._sources), self._rng)
            z = standard.inverse(points.reshape(-1, source.dimension))[0]
            log_z = log_proposal.ravel() + standard.log_volume
            found = [
                self._log_weight(chunk, maps.take(chunk), z, log_z, source)
                for chunk in self._chunks(rows, len(z))
            ]
            sides.append(np.concatenate(found).reshape(len(rows), *log_proposal.shape))
        return np.concatenate(sides, axis=-1)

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
        size = max(BATCH_VALUES // (n_points * self._chunk_values), 1)
        return [rows[start : start + size] for start in range(0, len(rows), size)]


def _summarise(log_weight: Array) -> tuple[float, float, Array, float]:
    """Return the log mean weight, its error, each replicate's part in it, and the tail's risk."""
    value = float(logsumexp(log_weight) - np.log(log_weight.size))
    if not np.isfinite(value):
        return -np.inf, np.inf, np.zeros(len(log_weight)), np.inf
    weight, n_replicates = np.exp(log_weight - value), len(log_weight)
    deviations = (weight.mean(axis=1) - 1) / np.sqrt(n_replicates * (n_replicates - 1))
    independent = weight.std() / np.sqrt(weight.size)
    mcse = max(float(np.linalg.norm(deviations)), independent / MAX_QUASI_RANDOM_GAIN)
    # Under a heavy tail, as much again as the largest weight may be missing.
    largest = (weight.max() - 1) / weight.size
    risk = largest if largest > mcse / 2 and pareto_k(log_weight) > MAX_PARETO_K else 0.0
    return value, mcse, deviations, 2 * risk
