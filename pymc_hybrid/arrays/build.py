"""A problem from plain arrays and functions, with every input checked."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid.arrays.columns import check_columns, rounding_warnings, without_far_bounds
from pymc_hybrid.arrays.density import Function, FunctionDensity
from pymc_hybrid.arrays.reading import read_bounds, read_draws
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Problem


def build_problem(
    draws: ArrayLike,
    log_density: Function,
    *,
    gradient: Function | None = None,
    bounds: ArrayLike | None = None,
    vectorized: bool = False,
) -> Problem:
    """Check the arguments of ``estimate_log_evidence`` and gather them. Nothing is evaluated."""
    if not callable(log_density):
        raise EvidenceError(
            f"log_density is a {type(log_density).__name__}. Pass the function that gives "
            "log(likelihood × prior) at a point; it is needed at new points too."
        )
    if gradient is not None and not callable(gradient):
        raise EvidenceError(
            f"gradient is a {type(gradient).__name__}. Pass the function that gives the gradient "
            "of log_density at a point, or None."
        )
    chains, names = read_draws(draws)
    box = read_bounds(bounds, names, chains[..., 0].size)
    check_columns(chains, box, names)
    near = without_far_bounds(chains, box)
    return Problem(
        density=FunctionDensity(log_density, gradient, bool(vectorized), box),
        draws=chains,
        bounds=near,
        discrete=np.zeros(len(names), dtype=bool),
        names=names,
        transforms=("",) * len(names),
        findings=rounding_warnings(chains, near, names),
    )
