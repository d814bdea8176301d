"""A density restricted, smoothly, to one labelling of its components."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_hybrid.core.problem import Array, Density, Problem
from pymc_hybrid.model.support import wrap_angles
from pymc_hybrid.model.symmetry.axes import Components
from pymc_hybrid.model.symmetry.labelling import Templates, fit_templates, separation

# Enough to tell any two components apart; more only cost time.
_MAX_FEATURES = 32
_ROWS_PER_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Features:
    """Numbers that go with a component when it is relabelled."""

    columns: Array
    is_rounded: Array  # One for each column.
    matrix: sparse.csr_array  # (columns, K × P)
    length: int
    labels: Array | None = None  # If the components are only values of labels: those K values.

    def __call__(self, points: Array) -> Array:
        values = points[:, self.columns]
        values = np.where(self.is_rounded, np.rint(values), values)
        features = (values @ self.matrix).reshape(len(points), self.length, -1)
        return features if self.labels is None else 1.0 * (features == self.labels[:, None])

    def uses(self, is_marked: Array) -> Array:
        """Which of the P features read a marked coordinate."""
        return (is_marked[self.columns] @ abs(self.matrix)).reshape(self.length, -1)[0] > 0


@dataclass(frozen=True, eq=False)
class FoldedDensity:
    """``density`` times the share φ of each mixture's present labelling."""

    density: Density
    mixtures: tuple[tuple[Features, Templates], ...]

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    @property
    def min_chunk(self) -> int:
        return getattr(self.density, "min_chunk", 1)

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        values, gradients = self.density(points, gradient=gradient)
        for features, templates in self.mixtures:
            log_share, slopes = templates.log_share(features(points), gradient=gradient)
            values = values + log_share
            if gradients is not None and slopes is not None:
                by_column = slopes.reshape(len(points), -1) @ features.matrix.T
                gradients[:, features.columns] += np.where(features.is_rounded, 0, by_column)
        return values, gradients


def fold(problem: Problem, components: Components, rng: np.random.Generator) -> Problem:
    """The problem on one labelling, whose integral is that of the whole over K!."""
    draws = problem.draws.reshape(-1, problem.draws.shape[-1])
    is_angle = np.array(problem.transforms) == "circular"
    features = _best_features(problem, components, draws)
    values = features(draws)
    templates = fit_templates(values, features.uses(is_angle), features.uses(problem.discrete), rng)
    chunks = [
        slice(start, start + _ROWS_PER_CHUNK) for start in range(0, len(draws), _ROWS_PER_CHUNK)
    ]
    draws = np.concatenate(
        [components.permute(draws[rows], templates.pick(values[rows], rng)) for rows in chunks]
    )
    bounds = problem.bounds.copy()
    draws[:, is_angle], bounds[is_angle] = wrap_angles(draws[:, is_angle])
    density = problem.density
    if not isinstance(density, FoldedDensity):
        density = FoldedDensity(density, ())
    return replace(
        problem,
        density=replace(density, mixtures=(*density.mixtures, (features, templates))),
        draws=draws.reshape(problem.draws.shape),
        bounds=bounds,
    )


def find_features(problem: Problem, components: Components) -> Features:
    members, d = list(components.members), problem.draws.shape[-1]
    by_variable = {axis.names: axis for axis in components.layout if axis.role != "labels"}
    labels = None
    if not by_variable:
        axis = components.layout[0]
        by_variable, labels = {axis.names: axis}, axis.lowest_label + np.array(members)
    blocks, owners = [], []
    for axis in by_variable.values():
        slots = [axis.slots[member].ravel() for member in members]
        # Of a matrix with components along both axes, only the diagonal follows a component.
        for other in components.layout:
            if other.names == axis.names and other is not axis:
                slots = [
                    np.intersect1d(s, other.slots[m]) for s, m in zip(slots, members, strict=True)
                ]
        lift = sparse.eye_array(d, format="csc")[:, axis.columns]
        lift = lift if axis.lift is None else lift @ axis.lift
        blocks.append(lift[:, np.concatenate(slots)])
        owners.append(np.repeat(np.arange(len(members)), len(slots[0])))
    matrix = sparse.csr_array(sparse.hstack(blocks))
    matrix = matrix[:, np.concatenate(owners).argsort(kind="stable")]
    columns = np.unique(matrix.nonzero()[0])
    return Features(columns, problem.discrete[columns], matrix[columns], len(members), labels)


def _best_features(problem: Problem, components: Components, draws: Array) -> Features:
    features = find_features(problem, components)
    scores = separation(features(draws[:: -(-len(draws) // _ROWS_PER_CHUNK)]))
    kept = np.arange(features.matrix.shape[1]).reshape(features.length, -1)
    return replace(
        features, matrix=features.matrix[:, kept[:, scores.argsort()[-_MAX_FEATURES:]].ravel()]
    )
