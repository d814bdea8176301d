"""The search for modes sees only θ, so the latent variables are scanned for further peaks here."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.latent.groups.curvature import GroupDensity, Normals, fit_normals
from pymc_hybrid.sampling.integrand import Unsuitable

# Standard deviations out to a million, each a fifth beyond the last: any basin of a polynomial's
# width holds some. A spike that holds a tenth of the prior is hit by one of so many of its draws.
GRID, N_PRIOR_NODES = np.sinh(np.linspace(-15, 15, 151)), 24
# The rules reach so many standard deviations, and resolve a peak that is so many times narrower.
REACH = 5.0
# A line with more peaks of weight has others that so coarse a scan cannot show.
MAX_PEAKS = 6


class SeveralPeaks(Unsuitable):
    def __init__(self) -> None:
        message = (
            "Some latent variables have a second mode each, and there were too many parameters to "
            "search for their combinations, so the evidence may be too low. Give them priors with "
            "one mode, or write the choice of mode as a discrete variable."
        )
        warning = Finding.warning("latent-modes", message)
        super().__init__("a latent variable has two modes", warning)


def other_peaks(density: GroupDensity, normals: Normals, of_prior: Array) -> list[Normals]:
    """Find where groups have mass beyond ``normals``, at the one θ to which those belong.

    ``of_prior`` holds (k, node, group) draws of the prior. A group with fewer peaks than another
    repeats its first.
    """
    rows, found = np.arange(1), []

    def log_mass(peak: Normals) -> Array:
        return np.asarray(density(rows, peak.mean[:, :, None])[:, 0] + peak.log_determinant)

    for axis in range(len(normals.mean)):
        mean, sd = normals.mean[axis], normals.root[axis, axis]
        nodes = np.sort(np.vstack([mean + sd * GRID[:, None], of_prior[axis]]), axis=0)
        values = (on_line := partial(_on_line, density, normals, axis))(nodes)
        is_peak = (values[1:-1] > values[:-2]) & (values[1:-1] > values[2:])
        heights = np.where(is_peak & (np.abs(nodes[1:-1] - mean) > sd / 2), values[1:-1], -np.inf)
        for rank, best in enumerate(np.argsort(-heights, axis=0)[:, None]):
            has_peak = np.isfinite(np.take_along_axis(heights, best, 0))
            if not has_peak.any():
                break
            bracket = np.take_along_axis(nodes, best + np.c_[0:3], 0)
            low, top, high = _narrowed(on_line, np.where(has_peak, bracket, mean), sd)
            start = Normals(normals.mean.copy(), normals.root.copy())
            start.mean[axis], start.root[axis, axis] = top, np.clip((high - low) / 2, sd / 1e4, sd)
            other = fit_normals(density, rows, start.where(has_peak, normals))
            is_apart = np.abs(normals.standardise(other.mean)).max(axis=0) > REACH
            is_apart |= normals.log_determinant - other.log_determinant > np.log(REACH)
            mass = np.where(is_apart & has_peak, np.exp(log_mass(other) - log_mass(normals)), 0)
            if np.nansum(mass) <= Settings.negligible_mass:
                break
            if rank + 1 == MAX_PEAKS:
                raise SeveralPeaks
            # A peak that is light at this θ may be heavy at another.
            found.append(other.where(mass > 0, normals))
    return found


def spanning(peaks: list[Normals]) -> Normals:
    """The normal with all of a group's peaks within a standard deviation, or NaN for one."""
    means = np.array([peak.mean for peak in peaks])
    sds = np.array([np.sqrt((peak.root**2).sum(axis=1)) for peak in peaks])
    low, high = (means - sds).min(axis=0), (means + sds).max(axis=0)
    centre = np.where(np.ptp(means, axis=0).any(axis=0), (low + high) / 2, np.nan)
    return Normals(centre, np.eye(len(low))[:, :, None, None] * (high - low) / 2)


def _on_line(density: GroupDensity, normals: Normals, axis: int, nodes: Array) -> Array:
    line = np.repeat(normals.mean[:, :, None], len(nodes), axis=2)
    line[axis] = nodes
    return np.asarray(density(np.arange(1), line)[0])


def _narrowed(function: Callable[[Array], Array], bracket: Array, sd: Array) -> Array:
    """Close (3, group) brackets in on their peaks, until Newton's steps can reach those."""
    while (bracket[2] - bracket[0] > REACH * sd).any():
        low, top, high = bracket
        nodes = np.vstack([np.linspace(low, top, 5)[:-1], np.linspace(top, high, 5)])
        best = np.nan_to_num(function(nodes[1:-1]), nan=-np.inf).argmax(axis=0)
        narrower = np.take_along_axis(nodes, best + np.c_[0:3], 0)
        if np.array_equal(narrower, bracket):  # Rounding allows no more.
            break
        bracket = narrower
    return bracket
