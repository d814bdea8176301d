"""The modes found so far, and the tests that a peak must pass to join them."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri, logsumexp, softmax

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.climbing import Climbs, climb, continuous_axes, measure_curvature, normal_at
from pymc_hybrid.modes.crossing import crossings, is_like_any
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.mode import Mode, height, is_among, is_connected, regions_of, shares_of
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.modes.weighing import adapt, bridge_mass, explore

# A mode with less of the mass is left out. Twenty such stay within the default error.
MIN_SHARE = 1e-4
# A mode with more is worth the user's attention, and is a source of starts.
MAJOR_SHARE = 0.01
# Fair draws may well leave so small a part of their own mode empty.
CHANCE_SHARE = 0.005
# In nats: how far Laplace's estimate may fall short, and how far a normal's mass may exceed that of
# the draws that it was fitted to, for each dimension.
LAPLACE_ERROR, NORMAL_EXCESS = 2.0, 1.0
# In nats: an estimate of a peak's volume that is made on the way up can be this far off.
VOLUME_DOUBT = 10.0
# A peak is covered if the known modes' draws give its core a quarter of the mass that it has.
MIN_COVERAGE = 0.25
# A part with less of its mode's mass than this hardly changes the mode's shape.
SLIVER_SHARE = 0.05
N_CORE_POINTS, CORE_TAIL = 64, 0.2
# Modes that lie farther apart are not even tested for a valley.
MAX_REACHES_APART = 2.0
# Each mode costs as much again in every evaluation of the regions.
MAX_MODES = 128
# The median of so many points gives a mode's height to about a nat.
N_HEIGHTS = 9
# Two rounds of measuring a curvature can undo as much.
SHRINKAGE = 25.0
MAX_POLISHES, POLISH_STEPS, N_OWN_CLIMBS = 3, 30, 3


@dataclass(eq=False)
class Catalogue:
    space: SearchSpace
    modes: list[Mode]  # The heaviest first.
    rng: np.random.Generator
    peaks: list[Ellipsoid] = field(default_factory=list)  # All that were examined.
    crossed: list[Ellipsoid] = field(default_factory=list)  # All crossings that were tried.
    log_added: float = -np.inf  # The mass that has joined since this was last reset.

    @property
    def log_mass(self) -> float:
        return float(logsumexp([mode.log_mass for mode in self.modes]))

    @property
    def log_floor(self) -> float:
        """A peak whose Laplace estimate is below this is negligible."""
        is_rough = not all(mode.is_weighed for mode in self.modes)
        doubt = LAPLACE_ERROR + is_rough * NORMAL_EXCESS * self.space.dimension**0.75
        return float(self.log_mass + np.log(MIN_SHARE) - doubt)

    def is_known(self, points: Points) -> Array:
        """Which points are at a peak that was examined, or are typical of a mode."""
        found = [mode.explains(points) for mode in self.modes]
        found += [peak.squared_distance(points.position) < 1 for peak in self.peaks]
        return np.asarray(np.any(found, axis=0))

    def stands_apart(self, point: Points) -> bool:
        """Whether one point is about as high as the nearest mode's draws, but beyond a valley."""
        host = self._nearest(point.position[0])
        is_high = point.log_density[0] > host.probes.log_density.min() - self.space.dimension / 2
        return bool(is_high) and not is_connected(self.space, host, point.position[0])

    def weigh(self) -> None:
        for mode in [mode for mode in self.modes if not mode.is_weighed]:
            self.replace(mode, bridge_mass(self.space, mode, self._others(mode), self.rng))

    def settle(self, unsettled: list[Mode]) -> None:
        """Give new draws to some of the visited modes, and weigh them all if there are several."""
        for mode in unsettled:
            self.explore(mode)
        for mode in self.modes if unsettled else ():
            self._merge(mode)
        if len(self.modes) > 1:
            self.weigh()
            # Chains that are stuck understate their mode, which a climb from them reveals.
            for mode in [mode for mode in self.modes if mode.is_sampled and not mode.is_regular]:
                axes = continuous_axes(mode.shape, self.space.problem.discrete)
                top = self.climb(mode.top[None], axes, POLISH_STEPS)
                self.examine(top.position[0], top.log_density[0], axes, is_stated=False)

    def explore(self, mode: Mode) -> None:
        self.replace(mode, explore(self.space, mode, self._others(mode), self.rng))

    def replace(self, old: Mode | None, new: Mode) -> None:
        modes = sorted([*self._others(old), new], key=lambda mode: -mode.log_mass)
        shares = shares_of(modes)
        self.modes = [
            m for m, s in zip(modes, shares, strict=True) if m.is_visited or s > MIN_SHARE
        ]

    def examine(
        self, start: Array, value: float, axes: Array, *, is_stated: bool, may_shrink: bool = True
    ) -> None:
        """Add the peak at or near ``start``, if it has mass that the known modes' draws lack."""
        for _ in range(MAX_POLISHES):
            axes = measure_curvature(self.space, start, value, axes)
            shape = normal_at(self.space, start, axes)
            self.peaks.append(shape)
            top = self.climb(start[None], axes, POLISH_STEPS)
            start, value = top.position[0], float(top.log_density[0])
            is_peak = bool(shape.squared_distance(start[None])[0] < 1)
            # Away from its peak, a curved ridge looks far narrower than it is.
            if value + shape.log_volume + (not is_peak) * VOLUME_DOUBT < self.log_floor:
                return
            if is_peak:
                break
        self.weigh()
        shape = replace(shape, centre=np.where(self.space.problem.discrete, shape.centre, start))
        if value + shape.log_volume < self.log_floor:
            return
        log_core, log_covered = self._core_masses(shape)
        if log_core < self.log_floor:
            return
        host = self._nearest(start)
        if log_covered > log_core + np.log(MIN_COVERAGE):
            is_new = may_shrink and not host.surrounds(start[None])[0]
            if is_new and not is_connected(self.space, host, start):
                # The steps that measured its curvature landed on other peaks.
                self.peaks.pop()
                self.examine(start, value, axes / SHRINKAGE, is_stated=is_stated, may_shrink=False)
            return
        is_small = log_core < host.log_mass + np.log(CHANCE_SHARE)
        # Draws that roam over a great many peaks need not have met this one.
        if is_small and not host.is_regular and host.surrounds(start[None])[0]:
            return
        # No peak, and little mass: a place in a funnel's neck.
        if is_small and not is_peak and value > host.probes.log_density.max():
            return
        log_mass = value + shape.log_volume
        if not is_connected(self.space, host, start):
            self._add(shape, log_mass)
        elif is_small:
            return
        elif not (is_stated or host.is_sampled or host.is_regular):
            # More of a ring or ridge, which the chains that explored it had yet to reach.
            self._add(shape, log_mass)
        elif is_peak and (is_stated or not self._climbs_to(host, shape)):
            self._add(shape, log_mass, is_nested=True)
        elif log_core > host.log_mass - np.log(MIN_COVERAGE) and not _fills(host, shape, value):
            # The host's draws lie on the slope of this peak, and hold little of its mass.
            self._add(shape, log_mass, in_place_of=host)

    def add_crossings(self) -> None:
        """If one mode stands on another, add the combinations of their widths that hold mass."""
        pending = list(self.modes) if any(mode.is_nested for mode in self.modes) else []
        while pending and len(self.modes) <= MAX_MODES:
            for shape in crossings(pending.pop(0).shape, [mode.shape for mode in self.modes]):
                if is_like_any(shape, [*self.crossed, *(mode.shape for mode in self.modes)]):
                    continue
                self.crossed.append(shape)
                log_mass = height(shape, self.space.evaluate(shape.draw(N_HEIGHTS, self.rng)[0]))
                if (log_mass := log_mass + shape.log_volume) < self.log_floor:
                    continue
                if mode := adapt(self.space, shape, log_mass, self.modes, self.rng):
                    self.log_added = float(np.logaddexp(self.log_added, mode.log_mass))
                    self.replace(None, mode := replace(mode, is_nested=True))
                    pending += [mode] * (mode in self.modes)

    def climb(self, starts: Array, axes: Array, max_steps: int) -> Climbs:
        return climb(self.evaluate, starts, axes, max_steps)

    def evaluate(self, position: Array, gradient: bool) -> Points:
        return self.space.evaluate(position, gradient=gradient)

    def _nearest(self, point: Array) -> Mode:
        return self.modes[int(regions_of(self.modes).log_shares(point[None]).argmax())]

    def _others(self, mode: Mode | None) -> list[Mode]:
        return [other for other in self.modes if other is not mode]

    def _core_masses(self, shape: Ellipsoid) -> tuple[float, float]:
        """The log mass of an ellipsoid about a peak: by its density, and by the draws in it."""
        limit = chdtri(shape.dimension, CORE_TAIL)
        position, log_q = shape.draw(N_CORE_POINTS, self.rng)
        is_inside = shape.squared_distance(position) < limit
        log_weights = self.space.evaluate(position[is_inside]).log_density - log_q[is_inside]
        shares = [_share_in_core(shape, mode) for mode in self.modes]
        covered = logsumexp([mode.log_mass for mode in self.modes] + np.log(shares))
        return float(logsumexp(log_weights) - np.log(N_CORE_POINTS)), float(covered)

    def _climbs_to(self, mode: Mode, peak: Ellipsoid) -> bool:
        """Whether a peak is the mode's own, as the top of a funnel is."""
        starts = mode.draws[self.rng.integers(len(mode.draws), size=N_OWN_CLIMBS)]
        axes = continuous_axes(mode.shape, self.space.problem.discrete)
        ends = self.climb(starts, axes, 3 * POLISH_STEPS).position
        return bool(np.median(peak.squared_distance(ends)) < peak.dimension + 4)

    def _add(
        self,
        shape: Ellipsoid,
        log_mass: float,
        *,
        is_nested: bool = False,
        in_place_of: Mode | None = None,
    ) -> None:
        others = self._others(in_place_of)
        mode = adapt(self.space, shape, log_mass, others, self.rng)
        if mode is None:
            return
        # Where its t fits poorly, a mode may be far heavier than it seems.
        if not mode.is_regular and mode.log_mass > self.log_mass + np.log(3 * MIN_SHARE):
            sampled = [other for other in others if other.is_sampled and not is_nested]
            mode = explore(self.space, mode, others, self.rng, keep_off=sampled)
            # Its chains drifted in among the user's draws, so it was never apart from them.
            has_met = any(mode.surrounds(other.draws).mean() > MAJOR_SHARE for other in sampled)
            if has_met or is_among(mode.draws, sampled):
                return
            # A spike lies among its slab's draws too, but holds hardly any of them.
            held = [_share_in_core(mode.shape, other) for other in others if other.is_sampled]
            if is_nested and max(held, default=0) > MAJOR_SHARE:
                return
        is_visited = in_place_of is not None and in_place_of.is_visited
        mode = replace(mode, is_nested=is_nested, is_visited=is_visited)
        host = None if in_place_of else self._adjoining(mode)
        is_part = host is not None and mode.log_mass < host.log_mass + np.log(MIN_COVERAGE)
        # A mere tail of the user's own mode is the inner estimator's to cover.
        if host and is_part and host.is_sampled:
            return
        self.replace(in_place_of, mode)
        if not is_part:
            self.log_added = float(np.logaddexp(self.log_added, mode.log_mass))
        # Merging explores the whole again, which a sliver is not worth.
        if not host or mode.log_mass > host.log_mass + np.log(SLIVER_SHARE):
            self._merge(mode)

    def _merge(self, mode: Mode) -> None:
        """Join a mode to any other that it runs into, as two arcs of one ring do."""
        while mode in self.modes and (other := self._adjoining(mode)):
            self.modes.remove(other)
            pooled = explore(self.space, self._pool(mode, other), self._others(mode), self.rng)
            self.replace(mode, pooled)
            mode = pooled

    def _adjoining(self, mode: Mode) -> Mode | None:
        high = mode.probes.position[mode.probes.log_density >= np.median(mode.probes.log_density)]
        for other in self._others(mode):
            if mode.is_nested or other.is_nested or (mode.is_regular and other.is_regular):
                continue
            distances = other.shape.squared_distance(high)
            is_near = distances.min() < (MAX_REACHES_APART * other.shape.reach) ** 2
            if is_near and is_connected(self.space, other, high[distances.argmin()]):
                return other
        return None

    def _pool(self, one: Mode, other: Mode) -> Mode:
        size = max(len(one.draws), len(other.draws))
        counts = self.rng.multinomial(size, softmax([one.log_mass, other.log_mass]))
        draws = np.vstack(
            [self.rng.choice(m.draws, n) for m, n in zip((one, other), counts, strict=True)]
        )
        return Mode(
            shape=Ellipsoid.fit(self.space.torus, draws),
            draws=draws,
            probes=one.probes.join(other.probes),
            log_mass=float(np.logaddexp(one.log_mass, other.log_mass)),
            is_visited=one.is_visited or other.is_visited,
        )


def _share_in_core(shape: Ellipsoid, mode: Mode) -> float:
    return float((shape.squared_distance(mode.draws) < chdtri(shape.dimension, CORE_TAIL)).mean())


def _fills(mode: Mode, peak: Ellipsoid, top: float) -> bool:
    """Whether the user's draws are as wide as their own peak, and no lower than draws should be.

    In many dimensions their rough mass can be far too low. A normal's lie d / 2 below its top.
    """
    is_high = top - np.median(mode.probes.log_density) < peak.dimension
    return bool(mode.is_sampled and is_high and mode.shape.log_volume > peak.log_volume)
