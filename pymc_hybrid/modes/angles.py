"""Coordinates in which the density is periodic."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Problem


def with_periodic(problem: Problem, periodic: Any) -> Problem:
    """Check the user's ``periodic`` argument, and declare those columns to be angles."""
    if periodic is None:
        return problem
    dimension = len(problem.bounds)
    columns = list(periodic) if np.iterable(periodic) else [periodic]
    for column in columns:
        is_index = isinstance(column, Integral) and not isinstance(column, bool)
        if not is_index or not -dimension <= column < dimension:
            raise EvidenceError(
                f"`periodic` has {column!r}, which is no column of the draws. Pass the indices of "
                f"the angles, from 0 to {dimension - 1}."
            )
        if not np.isfinite(problem.bounds[column]).all():
            raise EvidenceError(
                f"{problem.names[column]} is periodic but has an open side, so its period is "
                "unknown. Give it `bounds` that span one period, such as (0, 2π)."
            )
    return replace(problem, periodic=tuple(sorted({int(k) % dimension for k in columns})))
