"""Sound how much mass lies in the necks of funnels that the draws did not enter.

NUTS can shun a tenth of a centred hierarchy's posterior without a single divergence. The draws then
look sound, and so does a q fitted to them. But the density itself can be asked.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_hybrid.checks import funnel_shape
from pymc_hybrid.checks.funnel_shape import MOUTH_SHARE
from pymc_hybrid.checks.vetting import MIN_OPEN_MASS, unreached_level
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.space import Space
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.sample import Sample
from pymc_hybrid.transport.non_centring import (
    Funnel,
    NonCentring,
    are_independent,
    fit_non_centrings,
)
from pymc_hybrid.transport.proposal import Proposal

# A sounding costs a few hundred evaluations, so stop after this many vain candidates in a row.
MAX_DUDS = 4
N_SOUNDINGS, N_DEPTHS = 32, 4
# A copy that outweighs its original by more than this does not decide alone.
MAX_LOG_WEIGHT = 1.0
# A bent neck is extrapolated from the draws between these shares, which reach it and are enough.
INNER_SHARE, OUTER_SHARE = 0.005, 0.1
# There the mass below a scale s grows like s if the neck is open, and like s⁴ or more if not.
MAX_OPEN_POWER = 3.0


class Sounding(NamedTuple):
    """Points in a neck beyond every draw, and the posterior mass that each stands for."""

    neck: Funnel
    points: Points
    mass: Array


class Survey(NamedTuple):
    soundings: list[Sounding]  # Of the necks that hold more than chance would leave, fullest first.
    bent: list[Funnel]  # Soundings leave such a neck, and so cannot tell what it holds.


def survey(space: Space, sample: Sample) -> Survey:
    points = space.keep_sound_gradients(sample.points)
    if points.gradient is None or len(points.position) < N_SOUNDINGS / MOUTH_SHARE:
        return Survey([], [])
    # A tight budget must go mostly to the estimate itself.
    reserve = space.remaining * 3 // 4 + N_SOUNDINGS * N_DEPTHS
    soundings, bent, n_duds = [], [], 0
    for parent, side in funnel_shape.find_scale_parents(points, sample.autocorrelation_time):
        nearest_first = points.take(np.argsort(-side * points.position[:, parent]))
        n_duds += 1
        # A parent that is no scale at all can leave the fits singular.
        with suppress(np.linalg.LinAlgError):
            budget = space.remaining - reserve
            if shape := funnel_shape.fit_shape(space, nearest_first, parent, side, budget):
                if shape.is_bent:
                    bent.append(shape.neck)
                sounding = _sound(space, nearest_first, shape.neck)
                # The mass beyond n independent draws exceeds 5 / n less than one time in 100.
                if sounding.mass.sum() > 5 / len(sample):
                    soundings.append(sounding)
                    n_duds = 0
        if n_duds > MAX_DUDS + len(soundings):
            break
    # Local scales can have a neck each, too small to matter alone.
    if sum(sounding.mass.sum() for sounding in soundings) < MIN_OPEN_MASS:
        return Survey([], bent)
    return Survey(sorted(soundings, key=lambda sounding: -sounding.mass.sum()), bent)


def widen(space: Space, sample: Sample, soundings: list[Sounding]) -> list[NonCentring]:
    """Return maps for as many of the necks as can be widened together."""
    necks: list[Funnel] = []
    for sounding in soundings:
        if not necks or are_independent([*necks, sounding.neck]):
            necks.append(sounding.neck)
    return fit_non_centrings(space.keep_sound_gradients(sample.points), necks) if necks else []


def seed(
    space: Space, starts: Points, soundings: Sequence[Sounding], rng: np.random.Generator
) -> Points:
    """Move the necks' share of the chains' starts into them, so that q is refitted there too."""
    if not soundings:
        return starts
    mass = np.concatenate([sounding.mass for sounding in soundings])
    n_seeds = int(np.ceil(len(starts.position) * min(mass.sum() / (1 + mass.sum()), 0.5)))
    position = np.vstack([sounding.points.position for sounding in soundings])
    seeds = space.evaluate(rng.choice(position, n_seeds, p=mass / mass.sum()), gradient=True)
    return starts.take(slice(-n_seeds)).join(seeds)


def measure_unreached(
    found: Survey, sample: Sample, proposal: Proposal, at_draws: Array
) -> dict[int, float]:
    """Return the mass that the estimate leaves out in each neck, by the neck's parent."""
    unreached = {neck.parent: _extrapolate(neck, sample.points) for neck in found.bent}
    for neck, points, mass in found.soundings:
        missed = mass[proposal.log_ratio(points) > unreached_level(at_draws)].sum()
        unreached[neck.parent] = max(float(missed), unreached.get(neck.parent, 0.0))
    return unreached


def _sound(space: Space, points: Points, neck: Funnel) -> Sounding:
    """Weigh copies of the neck's mouth, laid end to end beyond the last draw."""
    (widening,) = fit_non_centrings(points, [neck])
    values = points.position[:, neck.parent]
    width = values[0] - values[int(MOUTH_SHARE * len(values))]
    mouth = widening.forward(funnel_shape.at_mouth(points, N_SOUNDINGS)._replace(gradient=None))
    depths = width * np.arange(1, N_DEPTHS + 1)
    copies = [funnel_shape.shift(mouth.position, neck.parent, depth) for depth in depths]
    position, log_jacobian = widening.inverse(np.vstack(copies))
    deeper = space.evaluate(position)
    log_weight = deeper.log_density + log_jacobian - np.tile(mouth.log_density, N_DEPTHS)
    weight = np.nan_to_num(np.exp(np.minimum(log_weight, MAX_LOG_WEIGHT)))
    return Sounding(neck, deeper, weight * MOUTH_SHARE / N_SOUNDINGS)


def _extrapolate(neck: Funnel, points: Points) -> float:
    """Return the mass beyond the draws, if that below a scale s goes on as a power of s.

    The power is the mean gradient in log s, which stays true where draws are too scarce.
    """
    assert points.gradient is not None
    log_scale = -neck.rate / 2 * points.position[:, neck.parent]
    inner, outer = np.quantile(log_scale, [INNER_SHARE, OUTER_SHARE])
    power = -2 / neck.rate * np.nanmean(points.gradient[log_scale <= outer, neck.parent])
    if not (power < MAX_OPEN_POWER and inner < outer):
        return 0.0
    share_between = -np.expm1(max(power, 1.0) * (inner - outer))
    mass = (OUTER_SHARE - INNER_SHARE) / share_between - OUTER_SHARE
    return float(mass) if mass > MIN_OPEN_MASS else 0.0
