"""Rounds of starts and climbs, for as long as they find new mass."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.modes import starts
from pymc_hybrid.modes.catalogue import LOG_VOLUME_MARGIN, MAX_MODES, Catalogue
from pymc_hybrid.modes.climbing import Climbs, climb_in, continuous_axes
from pymc_hybrid.modes.mode import MAJOR_SHARE, Mode, shares_of
from pymc_hybrid.modes.scans import Scan, scan_lines
from pymc_hybrid.modes.starts import PriorTable

# The starts that a round scatters. The first look takes about a tenth of the evaluations and the
# time that the estimate does on an easy model.
FIRST_LOOK, FURTHER, THOROUGH = 448, 1536, 12_288


class RoundSize:
    """All else that a round does grows with the root of the number of its scattered starts."""

    def __init__(self, n_scattered: float, *, is_first_look: bool = False) -> None:
        root, self.is_first_look = math.sqrt(n_scattered), is_first_look
        self.n_scattered = int(n_scattered)
        self.n_prior_draws = int(np.clip(n_scattered // 9, 48, 1024))
        self.n_climbs, self.max_steps = max(round(0.7 * root), 2), max(round(2 * root), 30)
        # The evaluations that scan lines coarsely, that resolve a rugged one, and that climb.
        self.n_scanned = min(int(14 * root), self.n_scattered)
        self.n_refined = 600 * root
        self.n_climbing = self.n_scattered * (1 if is_first_look else 4)
        self.max_line_points = max(self.n_scanned // 8, MIN_LINE_POINTS)


# A round has found no new mass if it adds less than half of what the estimate may neglect.
NEW_SHARE = Settings.negligible_mass / 2
# The chance of missing a mode like those found, at which the search stops.
MISS_CHANCE = 0.01
# A scan may leave so much of a prior unresolved: a frequency's long tail never ends.
MAX_UNRESOLVED_SHARE = 0.02
# Twelve points of noise nearly always have three peaks.
MIN_LINE_POINTS = 12
# The modes that give starts in one round, each of which costs as much as the scattered ones.
MAX_PARENTS = 8
# Steps that refit the other coordinates at a point of a scan: enough for a quadratic in a few.
N_REFITTING_STEPS = 6
# So many peaks that are each too light to be listed stay within the default error.
MAX_NEGLECTED_PEAKS = 20


@dataclass(eq=False)
class Search:
    catalogue: Catalogue
    is_scanned: Array  # (d,)
    n_starts: int = 0
    prior: PriorTable | None = None
    parents: list[Mode] = field(default_factory=list)  # Modes that have given starts.
    scanned: Mode | None = None  # The mode through which rugged lines were last resolved.
    unresolved_share: float = 0.0
    is_rugged: bool = False

    @classmethod
    def of(cls, catalogue: Catalogue) -> "Search":
        return cls(catalogue, np.zeros(catalogue.space.dimension, bool))

    def run(self, first: RoundSize, further: RoundSize) -> bool:
        """Add modes to the catalogue, and say whether the search came to its end.

        A first look that shows no sign of other modes is the last. Otherwise, with K modes known,
        n climbs all miss another whose basin is as large with chance (K / (K + 1))ⁿ. Rounds go on
        until that is small for the climbs since the last find.
        """
        catalogue, n_climbs = self.catalogue, 0
        has_signs = self._run_round(first) or self.is_rugged
        if first.is_first_look and not has_signs and catalogue.is_well_sampled():
            return True
        chance = MISS_CHANCE if first.is_first_look else MISS_CHANCE**2
        while (k := len(catalogue.modes)) <= MAX_MODES and (k / (k + 1)) ** n_climbs > chance:
            n_climbs = 0 if self._run_round(further) else n_climbs + further.n_climbs
        return k <= MAX_MODES and self.unresolved_share < MAX_UNRESOLVED_SHARE

    def _run_round(self, size: RoundSize) -> bool:
        """Say whether it found new mass, or left a new mode unexplored."""
        catalogue, space, rng = self.catalogue, self.catalogue.space, self.catalogue.rng
        catalogue.log_added = -np.inf
        if self.prior is None or len(self.prior.draws) < size.n_prior_draws:
            self.prior = PriorTable.of(space, catalogue.modes[0], size.n_prior_draws, rng)
        most = 1 if size.is_first_look else MAX_PARENTS
        if not size.is_first_look and self.scanned is not catalogue.modes[0]:
            self._search_rugged_lines(self.prior, size)

        parents = self._unused_parents()[:most]
        for parent in parents:
            self._climb_from(starts.component_peaks(space, parent), size, np.inf)
        self.parents += parents
        nearby = [self._nearby_starts(self.prior, parent, size) for parent in parents]
        # What few lines leave over goes to the scattered starts. A slope costs an evaluation.
        spare = max(size.n_scanned - size.max_line_points * space.dimension, 0)
        n_scattered = (size.n_scattered + spare) // (1 if space.plain.uses_gradient else 2)
        scattered = space.relabel(
            starts.scatter(self.prior, self._major_modes(), n_scattered, rng), rng
        )
        self.n_starts += n_scattered
        chosen = starts.screen(space, catalogue.modes, scattered, size.n_climbs, rng)
        self._climb_from(np.vstack([*nearby, chosen]), size)
        catalogue.add_crossings()

        is_stale = (
            not size.is_first_look and self.is_rugged and self.scanned is not catalogue.modes[0]
        )
        has_found = catalogue.log_added > catalogue.log_mass + np.log(NEW_SHARE)
        return bool(has_found or is_stale or (most > 1 and self._unused_parents()))

    def _major_modes(self) -> list[Mode]:
        modes = self.catalogue.modes
        return modes[: max(int((shares_of(modes) > MAJOR_SHARE).sum()), 1)]

    def _unused_parents(self) -> list[Mode]:
        return [
            mode
            for mode in self._major_modes()
            if not any(mode.shape is used.shape for used in self.parents)
        ]

    def _nearby_starts(self, prior: PriorTable, parent: Mode, size: RoundSize) -> Array:
        """Climb from the best peaks on lines through a mode, and return its best mirror images."""
        space, rng = self.catalogue.space, self.catalogue.rng
        scans = self._scan(prior, parent, size)
        peaks = [scan.peaks()[0] for scan in scans if len(scan.peaks()[0]) > 1]
        images = starts.mirror_images(space, parent)[: size.n_scanned // 4]
        on_lines = self._best_unknown(space.relabel(np.vstack([*peaks, images[:0]]), rng), size)
        found = [self._best_unknown(space.relabel(images, rng), size)]
        if (
            space.is_folded
        ):  # Folding may leave a mode in two pieces, so each is tried as it is too.
            found.append(self._best_unknown(images, size))
        # A second peak on a line is a sure sign, so its climb is not left to share an allowance.
        self._climb_from(on_lines, size, np.inf)
        return np.vstack(found)

    def _best_unknown(self, position: Array, size: RoundSize) -> Array:
        if not len(position):
            return position
        points = self.catalogue.space.evaluate(position)
        points = points.take(np.isfinite(points.log_density) & ~self.catalogue.is_known(points))
        return points.position[np.argsort(-points.log_density)[: size.n_climbs // 2]]

    def _scan(self, prior: PriorTable, parent: Mode, size: RoundSize) -> list[Scan]:
        """Scan as many coordinates as the round allows, those of the smallest variables first."""
        space, rng = self.catalogue.space, self.catalogue.rng
        variables = space.problem.variables[space.plain.columns]
        sizes = Counter(variables)
        order = np.argsort([sizes[variable] for variable in variables] + rng.random(len(variables)))
        columns = order[: max(size.n_scanned // MIN_LINE_POINTS, 1)]
        n_points = int(
            np.clip(size.n_scanned // len(columns), MIN_LINE_POINTS, size.max_line_points)
        )
        scans = scan_lines(space, prior, parent.top, columns, n_points, rng)
        self.is_scanned[columns] = True
        self.is_rugged |= any(scan.is_rugged for scan in scans)
        return scans

    def _search_rugged_lines(self, prior: PriorTable, size: RoundSize) -> None:
        """Resolve every peak along a rugged coordinate, and refit the others at each of them."""
        catalogue, space, rng = self.catalogue, self.catalogue.space, self.catalogue.rng
        self.scanned, self.unresolved_share = (parent := catalogue.modes[0]), 0.0
        for scan in [scan for scan in self._scan(prior, parent, size) if scan.is_rugged]:
            scan = scan.refined(space, min(size.n_refined, space.plain.remaining / 3), rng)
            self.unresolved_share = max(self.unresolved_share, scan.unresolved_share)
            catalogue.has_many_peaks[scan.column] |= len(scan.peaks()[1]) > MAX_NEGLECTED_PEAKS
            position = space.relabel(scan.extremes(), rng)
            held = space.plain.discrete | (np.arange(space.dimension) == scan.column)
            axes, n_steps = continuous_axes(parent.shape, held), N_REFITTING_STEPS
            # Successive halving: the better quarter goes on, for twice as many steps.
            while len(position) > size.n_climbs and len(axes):
                refitted = climb_in(space, position, axes, n_steps)
                best = np.argsort(-refitted.log_density)[: max(len(position) // 4, size.n_climbs)]
                position, n_steps = refitted.position[best], 2 * n_steps
            self._climb_from(position[: 4 * size.n_climbs], size)

    def _climb_from(self, position: Array, size: RoundSize, n_climbing: float = 0) -> None:
        catalogue, space = self.catalogue, self.catalogue.space
        # A climb may end in a mirror image that has little weight, so it goes on from the heaviest.
        for _ in range(1 + space.is_folded):
            if not len(position):
                return
            axes = continuous_axes(catalogue.modes[0].shape, space.plain.discrete)
            allowance = min(n_climbing or size.n_climbing, space.plain.remaining // 2)
            climbs = climb_in(space, position, axes, size.max_steps, allowance, catalogue.is_known)
            self._examine(climbs, axes)
            ends = climbs.position[climbs.has_converged & ~climbs.was_stopped]
            position = space.relabel(ends, catalogue.rng)
            position = position[np.abs(space.torus.difference(position, ends)).max(axis=1) > 1e-6]

    def _examine(self, climbs: Climbs, axes: Array) -> None:
        catalogue = self.catalogue
        rows = np.flatnonzero(~climbs.was_stopped & np.isfinite(climbs.log_density))
        variances, directions = np.linalg.eigh(climbs.covariance[rows])
        scales = np.sqrt(np.abs(variances).clip(1e-12, 1e12))
        log_masses = climbs.log_density[rows] + np.log(scales).sum(axis=1)
        log_masses += catalogue.modes[0].shape.log_volume
        # Climbs that did not converge mostly run down a funnel's neck, so one failure is enough.
        n_unconverged = 1
        for k in np.argsort(-log_masses):
            row, is_rough = rows[k], not climbs.has_converged[rows[k]]
            point = climbs.points(row)
            if (
                log_masses[k] + LOG_VOLUME_MARGIN < catalogue.log_floor
                or len(catalogue.modes) > MAX_MODES
            ):
                return
            if catalogue.is_known(point)[0] or (is_rough and not n_unconverged):
                continue
            # The curvature is too costly to measure for a climb that merely ran out.
            if is_rough and not catalogue.stands_apart(point):
                continue
            before, own_axes = catalogue.log_added, (directions[k] * scales[k]).T @ axes
            catalogue.examine(point.position[0], point.log_density[0], own_axes)
            n_unconverged -= is_rough and catalogue.log_added == before
