"""Walls and wrong gradients break Stein's identities just as wrong draws do; this tells which."""

from dataclasses import replace

import numpy as np

from pymc_hybrid.checks.base import Diagnosis, State
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.sampling.sample import Sample
from pymc_hybrid.sampling.space import keep_sound_gradients

N_PROBES = 64
# Far-out probes may overflow now and then. A wall turns away more than this share.
MAX_REJECTED_PROBES = 0.03


def without_misleading_gradient(state: State, rng: np.random.Generator) -> State | None:
    """Return a fresh state that has no gradient, if the gradient would mislead the fit."""
    if (cause := _find_fault(state, rng)) is None:
        return None
    note = Finding.note("gradient-unused", f"The gradient was not used, since {cause}.")
    return replace(
        state,
        space=replace(state.space, uses_gradient=False),
        sample=Sample(state.sample.points._replace(gradient=None), state.sample.n_runs),
        diagnoses=(Diagnosis(finding=note),),
    )


def _find_fault(state: State, rng: np.random.Generator) -> str | None:
    space, points = state.space, keep_sound_gradients(state.sample.points)
    if points.gradient is None or space.remaining < 4 * N_PROBES:
        return None
    normal = state.fitter.normal(state.sample, rng)
    leaves = np.zeros(N_PROBES, dtype=int)
    probes = normal.from_normal(rng.standard_normal((N_PROBES, normal.dimension)), leaves)[0]
    if np.isinf(space.evaluate(probes).log_density).mean() > MAX_REJECTED_PROBES:
        return "the density drops to zero at walls, which no gradient shows"

    # Central differences along random directions, a fiftieth of the posterior's width long.
    start = points.take(rng.integers(len(points.position), size=8))
    step = 0.02 * (probes[:8] - probes[8:16]) / np.sqrt(normal.dimension)
    ends = space.evaluate(np.vstack([start.position + step, start.position - step])).log_density
    predicted = 2 * np.einsum("ij,ij->i", start.gradient, step)  # type: ignore[arg-type]
    error = np.nan_to_num(np.abs(ends[:8] - ends[8:] - predicted), nan=np.inf)
    # Rounding, even in single precision, stays far below a tenth.
    if np.median(error) > 0.1 * np.median(np.abs(predicted)) + 1e-6:
        return "it does not match the density's own slope"
    return None
