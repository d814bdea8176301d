"""The permutations of a mixture's components, and the share of each of its labellings."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.symmetry.axes import Components
from pymc_hybrid.model.symmetry.labelling import References, fit_references, separation
from pymc_hybrid.model.symmetry.signs import echelon

# Enough to tell any two components apart; more only cost time.
_MAX_FEATURES = 32
_ROWS_PER_CHUNK = 4096
# Each sign change of one component doubles the cost of its share. A hidden unit has one.
_MAX_SIGN_PATTERNS = 4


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
        reads = is_marked[self.columns] @ abs(self.matrix)
        return np.asarray(reads.reshape(self.length, -1).any(axis=0))


@dataclass(frozen=True, eq=False)
class Permutations:
    """A ``Symmetry``: all K! orders of some components."""

    components: Components
    features: Features
    references: References

    @property
    def log_order(self) -> float:
        return math.lgamma(self.features.length + 1)

    @property
    def description(self) -> str:
        return f"Relabelling the components of {self.components.names}"

    def log_share(self, points: Array, gradients: Array | None) -> Array:
        features = self.features
        values, slopes = self.references.log_share(features(points), gradient=gradients is not None)
        if gradients is not None and slopes is not None:
            by_column = slopes.reshape(len(points), -1) @ features.matrix.T
            gradients[:, features.columns] += np.where(features.is_rounded, 0, by_column)
        return values

    def relabel(self, points: Array, rng: np.random.Generator) -> Array:
        chunks = np.array_split(points, range(_ROWS_PER_CHUNK, len(points), _ROWS_PER_CHUNK))
        orders = (self.references.pick(self.features(chunk), rng) for chunk in chunks)
        return np.concatenate(list(map(self.components.permute, chunks, orders)))

    def unfold(self, points: Array, rng: np.random.Generator) -> Array:
        orders = rng.random((len(points), self.features.length)).argsort(axis=1)
        return self.components.permute(points, orders)


def fit_permutations(
    problem: Problem, components: Components, flips: Array, rng: np.random.Generator
) -> Permutations:
    """Fit shares to the draws that the (m, d) sign changes ``flips`` leave as they are."""
    draws = problem.draws.reshape(-1, problem.draws.shape[-1])
    thinned = draws[:: -(-len(draws) // _ROWS_PER_CHUNK)]
    features = find_features(problem, components)
    is_flipped = features.uses(flips.any(axis=0))
    scores = separation(np.where(is_flipped, np.abs(features(thinned)), features(thinned)))
    chosen, signs = _choose_features(features, scores, flips)
    kept = np.arange(features.matrix.shape[1]).reshape(features.length, -1)
    features = replace(features, matrix=features.matrix[:, kept[:, chosen].ravel()])
    references = fit_references(
        features(thinned),
        features.uses(np.array(problem.transforms) == "circular"),
        features.uses(problem.discrete),
        signs,
        rng,
    )
    return Permutations(components, features, references)


def _choose_features(features: Features, scores: Array, flips: Array) -> tuple[list[int], Array]:
    """The best features, and the small group of sign changes that ``flips`` generate on them."""
    reads = (flips[:, features.columns] @ abs(features.matrix) > 0).reshape(-1, len(scores))
    chosen: list[int] = []
    for feature in np.argsort(-scores, kind="stable")[: 2 * _MAX_FEATURES].tolist():
        generators = echelon(reads[:, [*chosen, feature]], np.ones(len(chosen) + 1))
        if len(chosen) < _MAX_FEATURES and 2 ** len(generators) <= _MAX_SIGN_PATTERNS:
            chosen.append(feature)
    signs = np.ones((1, len(chosen)))
    for generator in echelon(reads[:, chosen], np.ones(len(chosen))):
        signs = np.vstack([signs, np.where(generator, -signs, signs)])
    return chosen, signs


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
