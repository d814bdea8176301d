"""Points at which the density was NaN. They count as zero, which is safe only far from the mass."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Target

# Twelve halvings come near enough to an edge to see a density vanish there, as a gamma's does.
N_PATHS, N_HALVINGS, N_TYPICAL = 4, 12, 16
DRAWS_READ = 1000
# Where a normal's log density is this far below its median, under 0.2% of its mass lies beyond.
# The root of the dimension is added, since the draws' own log densities spread by about that.
NEGLIGIBLE_DROP = 4.0


def report_undefined(target: Target, evaluator: Evaluator, allowance: float) -> list[Finding]:
    """A note if the density is seen to have fallen away where it turns NaN, and else a warning."""
    if not evaluator.n_undefined:
        return []
    draws = target.problem.draws.reshape(-1, len(target.problem.names))
    draws = draws[:: -(-len(draws) // DRAWS_READ)]
    points, spread = np.vstack(evaluator.undefined), draws.std(axis=0) + np.finfo(float).tiny
    distances = cdist(points / spread, draws / spread, "cityblock")
    nearest = np.argsort(distances.min(axis=1))[:N_PATHS]
    counted = (
        f"log_density was NaN at {evaluator.n_undefined:,} of the {target.n_evaluations:,} points "
        f"tried, such as {np.array2string(points[nearest[0]], precision=4, threshold=8)}"
    )
    # Their number says nothing: a proposal that has learnt a wall seldom crosses it.
    is_harmless = False
    if allowance >= N_PATHS * N_HALVINGS + N_TYPICAL:
        typical = target.evaluate(draws[np.arange(N_TYPICAL) * len(draws) // N_TYPICAL])
        limit = np.median(typical.log_density) - NEGLIGIBLE_DROP - np.sqrt(len(spread))
        inner = draws[distances[nearest].argmin(axis=1)]
        is_harmless = _density_at_edge(target, inner, points[nearest], spread) < limit
    if is_harmless:
        return [
            Finding.note(
                "nan-density-in-tail",
                f"{counted}. They count as zero density, and lie beyond the posterior's mass.",
            )
        ]
    return [
        Finding.warning(
            "nan-density",
            f"{counted}. They count as zero density, which may cut off part of the posterior. If "
            "the support does end there, pass bounds or return -inf; if not, mend log_density.",
        )
    ]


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
