"""The modes found so far, and the one test that a peak must pass to join them.

All modes end in one mixture proposal, so one that is listed twice costs time but no accuracy.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes import climbing
from pymc_hybrid.modes.crossing import MIN_WIDTH_RATIO, crossings, is_like_any, is_spike_on
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.mode import (
    MAJOR_SHARE,
    MIN_SHARE,
    Mode,
    has_hidden_valley,
    height,
    is_connected,
    responsibility,
    shares_of,
)
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.modes.visited import stray_draws
from pymc_hybrid.modes.weighing import N_CHAINS, adapt_mode, spread_over, weigh

# Fair draws may well leave so small a part of an irregular mode empty.
CHANCE_SHARE = 0.005
# In nats: how far Laplace's estimate may fall short at a peak, and on the way up to one.
LAPLACE_MARGIN, LOG_VOLUME_MARGIN = 2.0, 10.0
# A place is covered if the known modes' draws give it a quarter of the mass that it has.
MIN_COVERAGE = 0.25
# A peak's core leaves out this share of its normal, so that it is little of anything else.
CORE_TAIL = 0.2
# Each mode costs as much again in every evaluation of the proposal.
MAX_MODES = 128
# Chains that enter a mode this often have measured its share to about a quarter.
MIN_ENTRIES = 20


@dataclass(eq=False)
class Catalogue:
    space: SearchSpace
    modes: list[Mode]  # The heaviest first.
    rng: np.random.Generator
    has_many_peaks: Array  # (d,): the coordinates along which they are too many to be listed.
    peaks: list[Ellipsoid] = field(default_factory=list)  # All that were examined.
    crossed: list[Ellipsoid] = field(default_factory=list)  # All crossings that were tried.
    log_added: float = -np.inf  # The mass that has joined since this was last reset.
    has_spike: bool = False  # Whether one mode stands on another.

    @property
    def log_mass(self) -> float:
        return float(logsumexp([mode.log_mass for mode in self.modes]))

    @property
    def log_floor(self) -> float:
        """A peak whose Laplace estimate is below this is negligible."""
        # A normal that is fitted to draws of another shape has too much mass, by up to d / 2 nats.
        excess = any(mode.variance is None for mode in self.modes) * (self.space.dimension / 2 + 1)
        return float(self.log_mass + np.log(MIN_SHARE) - LAPLACE_MARGIN - excess)

    def is_known(self, points: Points) -> Array:
        """Which points are at a peak that was examined, or are typical of a mode."""
        found = [mode.explains(points) for mode in self.modes]
        found += [peak.squared_distance(points.position) < 1 for peak in self.peaks]
        return np.asarray(np.any(found, axis=0))

    def stands_apart(self, point: Points) -> bool:
        """Whether one point is about as high as the nearest mode's draws, but beyond a valley."""
        host = self._nearest(point.position[0])
        is_high = point.log_density[0] > host.probes.log_density.min() - self.space.dimension / 2
        return bool(is_high) and not is_connected(self.space, host, point)

    def settle(self, cut: list[Mode]) -> None:
        """Give new draws to the visited modes that a circle's cut held back, and weigh them all."""
        for mode in cut:
            self._put(spread_over(self.space, mode, self._others(mode), self.rng), mode)
        for mode in self.modes if cut else ():
            self._merge(mode)
        if len(self.modes) > 1:
            self._weigh()
        # Chains that are stuck understate their mode, which a climb from them reveals.
        starts = [m.top for m in self.modes if m.is_visited and m.variance and not m.is_regular]
        axes = climbing.continuous_axes(self.modes[0].shape, self.space.plain.discrete)
        stray = stray_draws(self.space, self.modes)
        starts += [
            x for k, x in enumerate(stray.position) if self.stands_apart(stray.take(np.r_[k]))
        ]
        for start in starts:
            top = climbing.climb_in(self.space, start[None], axes, climbing.N_POLISHING_STEPS)
            self.examine(top.position[0], top.log_density[0], axes)

    def homes(self) -> Array:
        """Give each (chain, draw) to a mode with the chance of its share, as its region has it."""
        draws, known = self.space.problem.draws, responsibility(self.modes)
        if len(self.modes) == 1:
            return np.zeros(draws.shape[:2], int)
        position = self.space.integrand.from_problem(draws.reshape(-1, draws.shape[2]))
        # By mass alone, even the draws in a negligible mode would belong to another.
        level = np.maximum(known.log_masses, known.log_masses.max() + np.log(MAJOR_SHARE))
        odds = replace(known, log_masses=level).log_shares(position)
        odds += self.rng.gumbel(size=odds.shape)
        return np.reshape(odds.argmax(axis=0), draws.shape[:2])

    def is_well_sampled(self) -> bool:
        """Whether the chains found every mode, and enter each so often that none holds them."""
        homes = self.homes()
        entries = np.bincount(homes[:, 1:][np.diff(homes) != 0], minlength=len(self.modes))
        is_mixed = len(self.modes) == 1 or entries.min() >= MIN_ENTRIES
        return bool(is_mixed) and all(mode.is_visited for mode in self.modes)

    def examine(self, start: Array, value: float, axes: Array) -> None:
        """Add the peak at or near ``start``, if its core has mass that the known draws lack."""
        n_known = len(self.peaks)
        for _ in range(3):
            axes = climbing.measure_curvature(self.space, start, value, axes)
            self.peaks.append(climbing.normal_at(self.space, start, axes))
            top = climbing.climb_in(self.space, start[None], axes, climbing.N_POLISHING_STEPS)
            start, value = top.position[0], float(top.log_density[0])
            is_peak = bool(self.peaks[-1].squared_distance(start[None])[0] < 1)
            # Away from its peak, a curved ridge looks far narrower than it is.
            margin = 0 if is_peak else LOG_VOLUME_MARGIN
            if value + self.peaks[-1].log_volume + margin < self.log_floor:
                return
            if is_peak:
                break
        shape = climbing.normal_at(self.space, start, axes)
        if self._is_peak_of(self._nearest(start), shape):
            return
        self._weigh()
        host = self._nearest(start)
        log_core, log_covered = self._core_masses(shape)
        if is_peak and abs(log_core - value - shape.log_volume) > LAPLACE_MARGIN:
            # Its curvature was measured over other peaks, so it may be tried again.
            del self.peaks[n_known:]
        # The absence of draws says little of a small place that is no peak, or is among many.
        is_telling = is_peak and (host.is_regular or not host.reaches(start[None])[0])
        least = self.log_floor if is_telling else host.log_mass + np.log(CHANCE_SHARE)
        if log_core > max(self.log_floor, least, log_covered - np.log(MIN_COVERAGE)):
            self._add(shape, value + shape.log_volume)

    def add_crossings(self) -> None:
        """If one mode stands on another, add the combinations of their widths that hold mass."""
        pending, torus = list(self.modes) * self.has_spike, self.space.torus
        while pending and len(self.modes) <= MAX_MODES:
            for shape in crossings(torus, pending.pop(0).shape, [m.shape for m in self.modes]):
                if is_like_any(shape, [*self.crossed, *(mode.shape for mode in self.modes)]):
                    continue
                self.crossed.append(shape)
                # The median of nine points gives its height to about a nat.
                log_mass = height(shape, self.space.evaluate(shape.draw(9, self.rng)[0]))
                if (log_mass := log_mass + shape.log_volume) < self.log_floor:
                    continue
                if mode := adapt_mode(self.space, shape, log_mass, self.modes, self.rng):
                    self.log_added = float(np.logaddexp(self.log_added, mode.log_mass))
                    self._put(mode)
                    pending += [mode] * (mode in self.modes)

    def _weigh(self) -> None:
        for mode in [mode for mode in self.modes if mode.variance is None]:
            others, moved = self._others(mode), None
            # A bridge to draws that follow another density can make a heavy mode look negligible.
            if self.space.problem.draws_are_starts:
                moved = adapt_mode(self.space, mode.shape, mode.log_mass, others, self.rng)
            weighed = moved or weigh(self.space, mode, others, self.rng)
            self._put(replace(weighed, is_visited=mode.is_visited), mode)

    def _put(self, new: Mode, *old: Mode) -> None:
        modes = sorted([*self._others(*old), new], key=lambda mode: -mode.log_mass)
        pairs = zip(modes, shares_of(modes), strict=True)
        self.modes = [mode for mode, share in pairs if mode.is_visited or share > MIN_SHARE]

    def _nearest(self, point: Array) -> Mode:
        return self.modes[int(responsibility(self.modes).log_shares(point[None]).argmax())]

    def _others(self, *modes: Mode) -> list[Mode]:
        return [other for other in self.modes if other not in modes]

    def _is_peak_of(self, mode: Mode, peak: Ellipsoid) -> bool:
        """A skewed mode's draws shun its own peak in many dimensions, yet lie all around it."""
        is_central = mode.shape.holds(peak.centre[None], 0.5)[0]
        is_spike = (mode.shape.widths > MIN_WIDTH_RATIO * peak.widths).any()
        if is_spike or not is_central:
            return False
        return is_connected(self.space, mode, self.space.evaluate(peak.centre[None]))

    def _core_masses(self, shape: Ellipsoid) -> tuple[float, float]:
        """The log mass of an ellipsoid about a peak: by its density, and by the draws in it."""
        position, log_q = shape.draw(N_CHAINS, self.rng)
        is_inside = shape.holds(position, CORE_TAIL)
        log_weights = self.space.evaluate(position[is_inside]).log_density - log_q[is_inside]
        shares = [shape.holds(mode.draws, CORE_TAIL).mean() for mode in self.modes]
        covered = logsumexp([mode.log_mass for mode in self.modes] + np.log(shares))
        return float(logsumexp(log_weights) - np.log(len(position))), float(covered)

    def _add(self, shape: Ellipsoid, log_mass: float) -> None:
        if (mode := adapt_mode(self.space, shape, log_mass, self.modes, self.rng)) is None:
            return
        before = self.log_mass
        self._put(mode)
        # A mode that is not nearly normal may be far heavier than it seems, as an arc of a ring is.
        is_doubtful = not mode.is_regular or (len(self.modes) <= 4 and not mode.is_nearly_normal)
        if is_doubtful and mode.log_mass > before + np.log(3 * MIN_SHARE):
            explored = self._explored(mode, self._others(mode))
            has_grown = explored.log_mass > mode.log_mass - np.log(1 - MIN_COVERAGE)
            has_left = has_hidden_valley(self.space, mode, explored)  # For a heavier mode.
            if (has_grown or not mode.is_regular) and not has_left:
                self._put(explored, mode)
                mode = explored
        if self._merge(mode) or self.log_mass > before - np.log(1 - MIN_COVERAGE):
            self.log_added = float(np.logaddexp(self.log_added, mode.log_mass))

    def _explored(self, mode: Mode, others: list[Mode]) -> Mode:
        # Chains need thousands of values, and a costly integrand has an adaptation of its own.
        # Among many peaks they would roam, and no one shape would fit where they went.
        move = weigh if self.space.plain.is_reduced or self.has_many_peaks.any() else spread_over
        return move(self.space, mode, others, self.rng)

    def _merge(self, mode: Mode) -> bool:
        """Join a mode to any that it runs into, as arcs of a ring do. Say if it stood alone."""
        is_alone = True
        while mode in self.modes and (other := self._adjoining(mode)):
            is_alone, (light, heavy) = False, sorted([mode, other], key=lambda m: m.log_mass)
            is_tail = light.log_mass < heavy.log_mass + np.log(MIN_COVERAGE)
            # The checks of the draws cover a tail of their own mode, and stuck draws need no more.
            if is_tail and (heavy.is_visited or light.is_visited):
                self.modes = self._others(light)
                continue
            counts = self.rng.multinomial(
                len(heavy.draws), softmax([light.log_mass, heavy.log_mass])
            )
            draws = np.vstack([*map(self.rng.choice, (light.draws, heavy.draws), counts)])
            log_mass = float(np.logaddexp(light.log_mass, heavy.log_mass))
            mode = replace(Mode.of(self.space, draws), log_mass=log_mass)
            mode = self._explored(mode, self._others(light, heavy))
            self._put(mode, light, heavy)
        return is_alone

    def _adjoining(self, mode: Mode) -> Mode | None:
        high = mode.probes.take(mode.probes.log_density >= np.median(mode.probes.log_density))
        for other in self._others(mode):
            if not other.reaches(high.position, 2).any():
                continue
            has_spike = is_spike_on(mode, other) or is_spike_on(other, mode)
            self.has_spike |= has_spike
            if not (has_spike or has_hidden_valley(self.space, mode, other)):
                nearest = high.take(np.r_[other.shape.squared_distance(high.position).argmin()])
                if is_connected(self.space, other, nearest):
                    return other
        return None
