"""Label switching and sign changes: find the mirror modes, fold them into one, and count them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from pymc_hybrid.core.budget import Budget, OutOfEvaluations
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Correction, Density, Problem, WrappedDensity
from pymc_hybrid.model.draws import wrap_angles
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.priors.context import format_exp
from pymc_hybrid.model.symmetry.axes import (
    MAX_COMPONENTS,
    Components,
    candidates,
    find_axes,
    split_rows,
)
from pymc_hybrid.model.symmetry.invariance import (
    MIN_CLOSE_CHANGE,
    Reflection,
    SignChange,
    SymmetryTest,
    find_sign_changes,
    has_ring,
    spread_round_ring,
)
from pymc_hybrid.model.symmetry.shares import (
    Symmetry,
    find_features,
    fit_permutations,
    fit_sign_changes,
)

Workers = Callable[[Density], AbstractContextManager[Density]]

# The search for modes starts from the images under this many of the nearest symmetries.
_MAX_REFLECTIONS = 48


@dataclass(frozen=True, eq=False)
class FoldedDensity(WrappedDensity):
    """``density`` times the shares. Each group leaves the shares of those before it unchanged."""

    symmetries: tuple[Symmetry, ...]

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        values, gradients = self.density(points, gradient=gradient)
        shares = [each.log_share(points, gradients) for each in self.symmetries]
        return values + sum(shares), gradients


def symmetries_of(problem: Problem) -> tuple[Symmetry, ...]:
    return problem.density.symmetries if isinstance(problem.density, FoldedDensity) else ()


def fold(problem: Problem, symmetry: Symmetry, rng: np.random.Generator) -> Problem:
    """The problem on one labelling, whose integral is that of the whole over the group's order."""
    draws = symmetry.relabel(problem.draws.reshape(-1, problem.draws.shape[-1]), rng)
    is_angle, bounds = np.array(problem.transforms) == "circular", problem.bounds.copy()
    draws[:, is_angle], bounds[is_angle] = wrap_angles(draws[:, is_angle])
    whole = problem.density
    whole = whole.density if isinstance(whole, FoldedDensity) else whole
    density = FoldedDensity(whole, (*symmetries_of(problem), symmetry))
    draws = draws.reshape(problem.draws.shape)
    return replace(problem, density=density, draws=draws, bounds=bounds)


@dataclass(frozen=True, eq=False)
class ModelMirrors:
    """A ``core.modes.Mirrors`` for a problem that has been folded as far as it will be."""

    problem: Problem
    reflections: Sequence[Reflection]
    warnings: tuple[Finding, ...]

    @property
    def is_folded(self) -> bool:
        return bool(symmetries_of(self.problem))

    def images(self, point: Array) -> Array:
        images = [each.mirror(point[None])[0] for each in self.reflections]
        return self._wrapped(np.reshape(images, (-1, len(point))))

    def log_share(self, points: Array) -> Array:
        shares = (each.log_share(points, None) for each in symmetries_of(self.problem))
        return sum(shares, np.zeros(len(points)))

    def relabel(self, points: Array, rng: np.random.Generator) -> Array:
        for symmetry in symmetries_of(self.problem):
            points = symmetry.relabel(points, rng)
        return self._wrapped(points)

    def unfold(self, points: Array, rng: np.random.Generator) -> Array:
        for symmetry in reversed(symmetries_of(self.problem)):
            points = symmetry.unfold(points, rng)
        return self._wrapped(points)

    def _wrapped(self, points: Array) -> Array:
        is_angle = np.array(self.problem.transforms) == "circular"
        lower, points = self.problem.bounds[is_angle, 0], points.copy()
        points[:, is_angle] = lower + (points[:, is_angle] - lower) % (2 * np.pi)
        return points


@np.errstate(all="ignore")
def fold_mirror_modes(
    problem: Problem,
    model: pm.Model,
    blocks: Sequence[Block],
    rng: np.random.Generator,
    workers: Workers = nullcontext,
    max_evaluations: int | None = None,
) -> Problem:
    """Make the evidence right however many of its mirror modes the chains visited.

    A model with no such modes costs about one evaluation for each candidate symmetry. At most half
    of ``max_evaluations`` is spent.
    """
    pairs = candidates(problem, *find_axes(problem, model, blocks))
    if not pairs:
        return problem
    is_single = any(value.dtype == "float32" for value in model.value_vars)
    precision = float(np.finfo(np.float32 if is_single else float).eps)
    variables = np.repeat([block.name for block in blocks], [block.size for block in blocks])
    budget = Budget(max_evaluations / 2 if max_evaluations else math.inf)
    with workers(problem.density) as density:

        def test_of(problem: Problem) -> SymmetryTest:
            folded = FoldedDensity(density, symmetries_of(problem))
            return SymmetryTest(problem, folded, budget, precision, rng)

        try:
            problem = _fold_group(problem, pairs, variables, test_of, rng)
        except OutOfEvaluations:
            warning = Finding.warning(
                "symmetries-unchecked",
                "The evaluations ran out before the model's symmetries were all tried, so mirror "
                "modes may be left out. Raise max_evaluations.",
            )
            problem = replace(problem, findings=(*problem.findings, warning))
    return replace(problem, n_evaluations=problem.n_evaluations + budget.spent)


def _fold_group(
    problem: Problem,
    pairs: list[Components],
    variables: Array,
    test_of: Callable[[Problem], SymmetryTest],
    rng: np.random.Generator,
) -> Problem:
    """Fold the permutations, in a way that is blind to sign changes, and then the sign changes."""
    original = test = test_of(problem)
    changes = test.changes(pairs)
    exact = list(itertools.compress(pairs, changes == 0))
    flips = _sign_symmetries(test, exact, variables)
    findings, separate = [], []
    for components in _minimal_symmetries(original, exact):
        if has_ring(original, components, rng):
            problem, own_flips = spread_round_ring(problem, components, rng)
            flips = np.vstack([flips, own_flips])
            findings.append(_note_of_ring(components))
            separate.append(Components(components.layout, components.members[:2]))
        else:
            separate += _with_two_modes(original, components)
    folded: list[Components] = []
    for pair in separate:
        if _is_covered(original, pair, folded):
            continue
        # An earlier fold breaks a symmetry that does not commute with it.
        if len(pair.layout[0]) > MAX_COMPONENTS or not test.is_symmetry(pair):
            findings.append(_warning(pair, "mirror modes that could not all be counted"))
            break
        folded.append(_complete(test, pair))
        problem = fold(problem, fit_permutations(problem, folded[-1], flips, rng), rng)
        test = test_of(problem)
    intact = flips[[not folded or test.is_symmetry(SignChange(flip)) for flip in flips]]
    if len(intact) and (signs := fit_sign_changes(problem, intact, variables, rng)):
        problem = fold(problem, signs, rng)
        test = test_of(problem)

    nearest: list[Reflection] = [*map(SignChange, flips)]
    nearest += [pairs[k] for k in np.argsort(np.abs(changes), kind="stable")[:_MAX_REFLECTIONS]]
    changes = changes if test is original else test.changes(pairs)
    close, warnings = itertools.compress(pairs, changes > MIN_CLOSE_CHANGE), []
    if unvisited := next(filter(test.has_unvisited_image, close), None):
        members = range(min(len(unvisited.layout[0]), MAX_COMPONENTS))
        nearest += [Components(unvisited.layout, pair) for pair in itertools.pairwise(members)]
        cause = "a mode of similar height, in which the labels differ, that a chain never entered"
        warnings.append(_warning(unvisited, cause))
    return replace(
        problem,
        corrections=(*problem.corrections, *count_mirror_modes(symmetries_of(problem))),
        findings=(*problem.findings, *findings),
        mirrors=ModelMirrors(problem, nearest, tuple(warnings)),
    )


def _sign_symmetries(test: SymmetryTest, exact: list[Components], variables: Array) -> Array:
    """The (m, d) sign changes that are symmetries and may have two modes."""
    ones = np.ones((1, len(variables)))
    # Those of whole variables need no gradient.
    whole = [pair.mirror(ones) < 0 for pair in exact if pair.is_sign_change]
    owners = np.unique(variables, return_inverse=True)[1]
    flips = np.unique(np.vstack([find_sign_changes(test, owners), *whole]), axis=0)
    flips = flips[(flips & test.keeps_from_zero).any(axis=1)]
    return flips[[test.is_symmetry(SignChange(flip)) for flip in flips]]


def _minimal_symmetries(test: SymmetryTest, pairs: list[Components]) -> list[Components]:
    """The sets of components that can change places, less the products of smaller sets."""
    found: list[Components] = []
    for pair in pairs:
        is_known = pair.is_sign_change or any(
            set(known.layout) <= set(pair.layout) and set(pair.members) <= set(known.members)
            for known in found
        )
        if not is_known and test.is_symmetry(pair):
            found.append(_complete(test, pair))
    return found


def _with_two_modes(test: SymmetryTest, components: Components) -> Iterator[Components]:
    """A pair of these components whose modes lie apart: one a row, if rows switch separately."""
    first, *others = components.members
    pairs = (Components(components.layout, (first, other)) for other in others)
    if (separate := next(filter(test.has_two_modes, pairs), None)) is None:
        return
    for rows in split_rows(components.layout):
        if all(test.is_symmetry(Components(row, separate.members)) for row in rows):
            for row in rows:
                yield from _with_two_modes(test, Components(row, components.members))
            return
    yield separate


def _complete(test: SymmetryTest, pair: Components) -> Components:
    """All the components that can change places with those of a symmetric pair."""
    length = len(pair.layout[0])
    if length > MAX_COMPONENTS:
        return pair
    first = pair.members[0]
    trials = [Components(pair.layout, (first, k)) for k in range(length) if k not in pair.members]
    exact = itertools.compress(trials, test.changes(trials) == 0)
    others = [trial.members[1] for trial in exact if test.is_symmetry(trial)]
    return Components(pair.layout, tuple(sorted((*pair.members, *others))))


def _is_covered(test: SymmetryTest, pair: Components, folded: list[Components]) -> bool:
    """Whether the exchange is a product of those already folded."""

    def canonical(points: Array) -> Array:
        for components in folded:
            features = find_features(test.problem, components)(points)
            # Any rule that goes with the components will do, and an irrational mix breaks ties.
            key = features @ np.sqrt(np.arange(features.shape[-1]) + math.pi)
            points = components.permute(points, key.argsort(axis=1))
        return points

    image, reference = canonical(pair.mirror(test.points)), canonical(test.points)
    return bool(np.isclose(image, reference, rtol=1e-9, atol=0).all(axis=1).mean() > 0.5)


def count_mirror_modes(symmetries: Sequence[Symmetry]) -> Iterator[Correction]:
    log_orders: dict[str, float] = {}
    for each in symmetries:
        log_orders[each.description] = log_orders.get(each.description, 0) + each.log_order
    for description, log_order in log_orders.items():
        message = (
            f"{description} leaves the density as it is, so the draws were moved to one of "
            f"{format_exp(log_order, 6)} mirror modes and the log evidence was corrected by "
            f"{log_order:+.4f}."
        )
        yield Correction(log_order, Finding.note("mirror-modes", message))


def _note_of_ring(components: Components) -> Finding:
    return Finding.note(
        "continuous-symmetry",
        f"Any rotation of the components of {components.names} leaves the density as it is, so "
        "the draws were spread over all rotations. Fixing the rotation, as lower triangular "
        "loadings do, is easier to integrate but changes the prior.",
    )


def _warning(pair: Components, cause: str) -> Finding:
    return Finding.warning(
        "label-switching",
        f"The posterior of {pair.names} has {cause} (label switching), so the evidence may be too "
        "low. Make the labels identifiable, with `transform=pm.distributions.transforms.ordered` "
        "on one parameter of the components or a positive prior for a sign, and sample again.",
    )
