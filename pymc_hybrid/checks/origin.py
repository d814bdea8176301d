"""Draws that are known to come from another posterior need no test."""

from collections.abc import Iterator

import numpy as np

from pymc_hybrid.checks.base import Diagnosis, Fault, State


def check_origin(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    if state.problem.draws_are_starts:
        yield Diagnosis(Fault.WRONG, "come from a related posterior")
