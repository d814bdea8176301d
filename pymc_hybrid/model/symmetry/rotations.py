"""Rotations among components, such as those of a factor model's loadings."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import ortho_group

from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.symmetry.axes import Components
from pymc_hybrid.model.symmetry.invariance import SymmetryTest


@dataclass(frozen=True, eq=False)
class Rotation:
    columns: Array  # (K, P)
    matrix: Array  # (K, K), or one for each point

    def mirror(self, points: Array) -> Array:
        points = points.copy()
        points[:, self.columns] = self.matrix @ points[:, self.columns]
        return points


def has_ring(test: SymmetryTest, components: Components, rng: np.random.Generator) -> bool:
    """Whether every orthogonal map of the components is a symmetry, about a hollow centre."""
    columns = components.member_columns
    if columns is None:
        return False
    rotation = Rotation(columns, ortho_group.rvs(len(columns), random_state=rng))
    return (
        test.changes([rotation])[0] == 0
        and test.is_symmetry(rotation)
        and test.has_valley(Rotation(columns, -np.eye(len(columns))))
    )


def spread_round_ring(
    problem: Problem, components: Components, rng: np.random.Generator
) -> tuple[Problem, Array]:
    """Turn each draw at random, which keeps it a draw. Also return each member's sign change."""
    draws, columns = problem.draws.reshape(-1, problem.draws.shape[-1]), components.member_columns
    assert columns is not None
    matrices = ortho_group.rvs(len(columns), size=len(draws), random_state=rng)
    draws = Rotation(columns, matrices).mirror(draws)
    flips = np.zeros((len(columns), draws.shape[1]), dtype=bool)
    np.put_along_axis(flips, columns, True, axis=1)
    return replace(problem, draws=draws.reshape(problem.draws.shape)), flips
