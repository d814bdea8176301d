"""Label switching."""

import numpy as np
import pymc as pm

from pymc_hybrid.problem import Problem


def fold_mirror_modes(
    problem: Problem, model: pm.Model, slices: dict[str, slice], rng: np.random.Generator
) -> Problem:
    return problem
