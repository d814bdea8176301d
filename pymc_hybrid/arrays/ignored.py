"""Columns on which the density does not depend: derived quantities, or uniform parameters."""

import numpy as np
from scipy import stats

from pymc_hybrid.arrays.probe import N_STARTS, Probe
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.sampling.autocorrelation import effective_sample_size

# Above the rounding of a float32 density, and too little to show in the draws.
FLAT = 1e-3
# Kolmogorov distances from the uniform: that of a variational fit to one, with room for chance up
# to the second, which no sample worth the name reaches.
MIN_DISTANCE, MAX_DISTANCE = 0.05, 0.6


def check_ignored_columns(probe: Probe) -> list[Finding]:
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
    if not uniform:
        return []
    return [
        Finding.note(
            "uniform-column",
            f"log_density does not depend on {', '.join(uniform)}, which is integrated over its "
            "range as a uniform parameter. If it is no parameter, drop it from the draws.",
        )
    ]


def _refuse_unless_uniform(probe: Probe, column: int) -> None:
    values = probe.problem.draws[..., column]
    least, width = values.min(), np.ptp(values)
    n_effective = min(effective_sample_size(values), values.size)
    # Uniform draws leave a gap this wide at an end with a chance of about exp(-10).
    gap = width * max(0.25, 10 / n_effective)
    beyond = probe.drops(np.array(0), np.array(column), least + np.array([-gap, width + gap]))
    distance = stats.ks_1samp(values.ravel(), stats.uniform(least, width).cdf, method="asymp")
    limit = min(MIN_DISTANCE + 1.6 / np.sqrt(n_effective), MAX_DISTANCE)
    if (np.abs(beyond) < FLAT).any() or distance.statistic > limit:
        raise EvidenceError(
            f"log_density does not depend on {probe.problem.names[column]}, yet the draws of that "
            "column are not uniform between its bounds. If it is a derived quantity or a sampler's "
            "statistic, drop it from the draws; if it is a parameter, add its prior to log_density."
        )
