"""Rounds of starts and climbs, for as long as they find new mass."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.modes import starts
from pymc_hybrid.modes.catalogue import MAJOR_SHARE, MAX_MODES, VOLUME_DOUBT, Catalogue
from pymc_hybrid.modes.climbing import Climbs, climb, continuous_axes
from pymc_hybrid.modes.mode import Mode, shares_of
from pymc_hybrid.modes.scans import Scan, scan_lines
from pymc_hybrid.modes.space import OutOfEvaluations
from pymc_hybrid.modes.starts import Prior
from pymc_hybrid.modes.visited import are_fairly_sampled


@dataclass(frozen=True)
class Effort:
    """The size of a round."""

    n_prior_draws: int
    n_scattered: int  # Evaluations that screen scattered starts,
    n_scanned: int  # that scan lines coarsely,
    n_refined: int  # that resolve one rugged line,
    n_climbing: int  # and that climb from one set of starts.
    n_climbs: int
    max_steps: int

    @property
    def max_line_points(self) -> int:
        return max(self.n_scanned // 8, MIN_LINE_POINTS)

    def scaled(self, factor: float) -> "Effort":
        sizes = (self.n_scattered, self.n_scanned, self.n_refined, self.n_climbing)
        scattered, scanned, refined, climbing = (int(factor * size) for size in sizes)
        n_climbs = max(round(factor**0.5 * self.n_climbs), 2)
        return Effort(
            self.n_prior_draws, scattered, scanned, refined, climbing, n_climbs, self.max_steps
        )


# About a tenth of the evaluations and the time that the estimate takes on an easy model.
FIRST_LOOK = Effort(48, 448, 288, 0, 400, 12, 30)
FURTHER = Effort(256, 1536, 512, 24_000, 6_000, 32, 100)
THOROUGH = Effort(1024, 12_288, 2048, 60_000, 30_000, 96, 200)

# A round is dry if it adds less of the mass than this.
DRY_SHARE = 0.002
# Each such factor in the number of modes calls for another dry round.
MANY = 3
# A scan may leave so much of a prior unresolved: a frequency's long tail never ends.
MAX_UNRESOLVED_SHARE = 0.02
# Twelve points of noise nearly always have three peaks.
MIN_LINE_POINTS = 12
MAX_PARENTS = 8
# Steps that refit the other coordinates at a point of a scan, before it is let go.
N_REFITTING_STEPS = 8
# Climbs that did not converge mostly run down a funnel's neck, so only the best is examined.
MAX_UNCONVERGED = 1


def search(catalogue: Catalogue, first: Effort, further: Effort) -> bool:
    """Add modes to the catalogue, and say whether the search ran dry.

    A round that finds nothing new is the stopping rule of Boender and Rinnooy Kan (1987) in its
    simplest form, applied to mass. A first look that shows no sign of other modes is the last.
    """
    try:
        state = _Search(catalogue)
        is_dry = state.run_round(first)
        if is_dry and first is not further and not state.suspects_more:
            return True
        n_dry = int(is_dry and first is further)
        while n_dry < 1 + (first is further) + math.log(len(catalogue.modes), MANY) // 1:
            if len(catalogue.modes) > MAX_MODES:
                return False
            n_dry = n_dry + 1 if state.run_round(further) else 0
        return state.unresolved_share < MAX_UNRESOLVED_SHARE
    except OutOfEvaluations:
        return False


@dataclass(eq=False)
class _Search:
    catalogue: Catalogue
    prior: Prior | None = None
    parents: list[Mode] = field(default_factory=list)  # Modes that have given starts.
    scanned: Mode | None = None  # The mode through which rugged lines were last resolved,
    extremes: dict[int, Array] = field(default_factory=dict)  # and their starts not yet tried.
    unresolved_share: float = 0.0
    is_rugged: bool = False

    @property
    def suspects_more(self) -> bool:
        return self.is_rugged or not are_fairly_sampled(self.catalogue.space, self.catalogue.modes)

    def run_round(self, effort: Effort) -> bool:
        catalogue, space, rng = self.catalogue, self.catalogue.space, self.catalogue.rng
        catalogue.log_added = -np.inf
        if self.prior is None or len(self.prior.draws) < effort.n_prior_draws:
            self.prior = Prior.of(space.torus, catalogue.modes[0], effort.n_prior_draws, rng)
        # The first look starts from the heaviest mode alone.
        most = MAX_PARENTS if effort.n_refined else 1
        if effort.n_refined and self.scanned is not catalogue.modes[0]:
            self._resolve_rugged_lines(self.prior, effort)
        self._climb_from_extremes(effort)

        parents = self._unused_parents()[:most]
        for parent in parents:
            stated = starts.component_peaks(space, parent)
            self._climb_from(stated, effort, is_stated=True)
        self.parents += parents
        nearby = [self._nearby_starts(self.prior, parent, effort) for parent in parents]
        # What few lines leave over goes to the scattered starts. A slope costs an evaluation.
        spare = max(effort.n_scanned - effort.max_line_points * space.dimension, 0)
        n_scattered = (effort.n_scattered + spare) // (1 if space.has_gradient else 2)
        scattered = space.relabel(
            starts.scatter(self.prior, self._major_modes(), n_scattered, rng), rng
        )
        chosen = starts.screen(space, catalogue.modes, scattered, effort.n_climbs, rng)
        self._climb_from(np.vstack([*nearby, chosen]), effort)
        catalogue.add_crossings()

        is_stale = (
            effort.n_refined > 0 and self.is_rugged and self.scanned is not catalogue.modes[0]
        )
        has_found = catalogue.log_added > catalogue.log_mass + np.log(DRY_SHARE)
        return not (has_found or is_stale or (most > 1 and self._unused_parents()))

    def _major_modes(self) -> list[Mode]:
        modes = self.catalogue.modes
        return modes[: max(int((shares_of(modes) > MAJOR_SHARE).sum()), 1)]

    def _unused_parents(self) -> list[Mode]:
        return [
            mode
            for mode in self._major_modes()
            if not any(mode.shape is used.shape for used in self.parents)
        ]

    def _nearby_starts(self, prior: Prior, parent: Mode, effort: Effort) -> Array:
        """The best peaks on lines through a mode, and the best of its mirror images."""
        space, rng = self.catalogue.space, self.catalogue.rng
        scans = self._scan(prior, parent, effort)
        peaks = [scan.peaks()[0] for scan in scans if len(scan.peaks()[0]) > 1]
        images = starts.mirror_images(space, parent)[: effort.n_scanned // 4]
        found = []
        # An image is also tried as it is, since folding may leave a mode in two pieces.
        for group in (space.relabel(np.vstack([*peaks, images]), rng), images):
            if len(group) and (group is not images or space.is_folded):
                points = space.evaluate(group)
                points = points.take(
                    np.isfinite(points.log_density) & ~self.catalogue.is_known(points)
                )
                found.append(
                    points.position[np.argsort(-points.log_density)[: effort.n_climbs // 2]]
                )
        return np.vstack([images[:0], *found])

    def _scan(self, prior: Prior, parent: Mode, effort: Effort) -> list[Scan]:
        """Scan as many coordinates as the effort allows, those of the smallest variables first."""
        space, rng = self.catalogue.space, self.catalogue.rng
        variables = [name.partition("[")[0] for name in space.problem.names]
        sizes = Counter(variables)
        order = np.argsort([sizes[variable] for variable in variables] + rng.random(len(variables)))
        columns = order[: max(effort.n_scanned // MIN_LINE_POINTS, 1)]
        n_points = int(
            np.clip(effort.n_scanned // len(columns), MIN_LINE_POINTS, effort.max_line_points)
        )
        scans = scan_lines(space, prior, parent.top, columns, n_points, rng)
        self.is_rugged |= any(scan.is_rugged for scan in scans)
        return scans

    def _resolve_rugged_lines(self, prior: Prior, effort: Effort) -> None:
        space, rng = self.catalogue.space, self.catalogue.rng
        self.scanned = self.catalogue.modes[0]
        rugged = [scan for scan in self._scan(prior, self.scanned, effort) if scan.is_rugged]
        self.extremes, self.unresolved_share = {}, 0.0
        for scan in rugged:
            scan = scan.refined(space, min(effort.n_refined, space.remaining / 3), rng)
            self.extremes[scan.column] = scan.extremes()
            self.unresolved_share = max(self.unresolved_share, scan.unresolved_share)

    def _climb_from_extremes(self, effort: Effort) -> None:
        """Take the next starts of each rugged line, and refit the other coordinates first."""
        catalogue, space = self.catalogue, self.catalogue.space
        for column, waiting in self.extremes.items():
            if self.scanned is None or not len(waiting):
                continue
            position, self.extremes[column] = np.split(waiting, [effort.n_climbs])
            position = space.relabel(position, catalogue.rng)
            held = space.problem.discrete | (np.arange(space.dimension) == column)
            if not held.all():
                axes = continuous_axes(self.scanned.shape, held)
                refitted = catalogue.climb(position, axes, N_REFITTING_STEPS)
                position = refitted.position[np.argsort(-refitted.log_density)]
            self._climb_from(position[: effort.n_climbs // 2], effort)

    def _climb_from(self, position: Array, effort: Effort, *, is_stated: bool = False) -> None:
        catalogue, space = self.catalogue, self.catalogue.space
        # A climb may end in a mirror image that has little weight, so it goes on from the heaviest.
        for _ in range(1 + space.is_folded):
            if not len(position):
                return
            axes = continuous_axes(catalogue.modes[0].shape, space.problem.discrete)
            allowance = min(effort.n_climbing, space.remaining // 2)
            climbs = climb(
                catalogue.evaluate, position, axes, effort.max_steps, allowance, catalogue.is_known
            )
            self._examine(climbs, axes, is_stated=is_stated)
            ends = climbs.position[climbs.has_converged & ~climbs.was_stopped]
            position = space.relabel(ends, catalogue.rng)
            position = position[np.abs(space.torus.difference(position, ends)).max(axis=1) > 1e-6]

    def _examine(self, climbs: Climbs, axes: Array, *, is_stated: bool) -> None:
        catalogue = self.catalogue
        rows = np.flatnonzero(~climbs.was_stopped & np.isfinite(climbs.log_density))
        variances, directions = np.linalg.eigh(climbs.covariance[rows])
        scales = np.sqrt(np.abs(variances).clip(1e-12, 1e12))
        log_masses = climbs.log_density[rows] + np.log(scales).sum(axis=1)
        log_masses += catalogue.modes[0].shape.log_volume
        n_unconverged = MAX_UNCONVERGED
        for k in np.argsort(-log_masses):
            row, is_rough = rows[k], not climbs.has_converged[rows[k]]
            point = climbs.points(row)
            if (
                log_masses[k] + VOLUME_DOUBT < catalogue.log_floor
                or len(catalogue.modes) > MAX_MODES
            ):
                return
            if catalogue.is_known(point)[0] or (is_rough and not n_unconverged):
                continue
            # The curvature is too costly to measure for a climb that merely ran out.
            if is_rough and not catalogue.stands_apart(point):
                continue
            before, own_axes = catalogue.log_added, (directions[k] * scales[k]).T @ axes
            catalogue.examine(
                point.position[0], point.log_density[0], own_axes, is_stated=is_stated
            )
            n_unconverged -= is_rough and catalogue.log_added == before
