"""Find the symmetries of a density, fold those with separate modes, and flag the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Correction, Problem
from pymc_hybrid.model.symmetry.axes import (
    MAX_COMPONENTS,
    Components,
    find_axes,
    split_rows,
)
from pymc_hybrid.model.symmetry.folded import find_features, fold
from pymc_hybrid.model.symmetry.search import Prober, candidates

_REMEDY = (
    "Make the labels identifiable, with `transform=pm.distributions.transforms.ordered` on one "
    "parameter of the components or a positive prior for a sign, and sample again."
)


def fold_mirror_modes(
    problem: Problem, model: pm.Model, slices: dict[str, slice], rng: np.random.Generator
) -> Problem:
    """Make the evidence right however many of its mirror modes the chains visited.

    ``slices`` gives each free variable's coordinates. A model with no such modes costs one
    evaluation for each candidate symmetry, and comes back as it was.
    """
    pairs = candidates(problem, *find_axes(problem, model, slices))
    if not pairs:
        return problem
    is_single = any(value.dtype == "float32" for value in model.value_vars)
    precision = float(np.finfo(np.float32 if is_single else float).eps)
    original = current = Prober(problem, precision, rng)
    exact, close = original.screen(pairs)
    folded: list[Components] = []
    for pair in _minimal_symmetries(original, exact):
        if _is_covered(original, pair, folded):
            continue
        # An earlier fold breaks a symmetry that does not commute with it.
        if len(pair.layout[0]) > MAX_COMPONENTS or not current.is_symmetry(pair):
            return _flag(
                current.problem, folded, pair, "mirror modes that could not all be counted"
            )
        folded.append(_complete(current, pair))
        current = Prober(fold(current.problem, folded[-1], rng), precision, rng)
    for pair in current.screen(pairs)[1] if folded else close:
        if current.has_unvisited_image(pair):
            cause = (
                "a mode of similar height, in which the labels differ, that a chain never entered"
            )
            return _flag(current.problem, folded, pair, cause)
    return _with_corrections(current.problem, folded)


def _minimal_symmetries(prober: Prober, pairs: list[Components]) -> Iterator[Components]:
    """The symmetries with two modes among ``pairs``, less the products of smaller ones."""
    seen: list[Components] = []
    for pair in pairs:
        is_known = any(
            set(known.layout) <= set(pair.layout) and set(pair.members) <= set(known.members)
            for known in seen
        )
        if not is_known and prober.is_symmetry(pair):
            seen.append(_complete(prober, pair))
            yield from _with_two_modes(prober, seen[-1])


def _with_two_modes(prober: Prober, components: Components) -> Iterator[Components]:
    """A pair of these components whose modes lie apart: one a row, if rows switch separately."""
    first, *others = components.members
    pairs = (Components(components.layout, (first, other)) for other in others)
    if (separate := next(filter(prober.has_two_modes, pairs), None)) is None:
        return
    for rows in split_rows(components.layout):
        if all(prober.is_symmetry(Components(row, separate.members)) for row in rows):
            for row in rows:
                yield from _with_two_modes(prober, Components(row, components.members))
            return
    yield separate


def _complete(prober: Prober, pair: Components) -> Components:
    """All the components that can change places with those of a symmetric pair."""
    length = len(pair.layout[0])
    if length > MAX_COMPONENTS:
        return pair
    first = pair.members[0]
    trials = [Components(pair.layout, (first, k)) for k in range(length) if k not in pair.members]
    others = [trial.members[1] for trial in prober.screen(trials)[0] if prober.is_symmetry(trial)]
    return Components(pair.layout, tuple(sorted((*pair.members, *others))))


def _is_covered(prober: Prober, pair: Components, folded: list[Components]) -> bool:
    """Whether the exchange is a product of those already folded."""

    def canonical(points: Array) -> Array:
        for components in folded:
            features = find_features(prober.problem, components)(points)
            # Any rule that goes with the components will do, and an irrational mix breaks ties.
            key = features @ np.sqrt(np.arange(features.shape[-1]) + math.pi)
            points = components.permute(points, key.argsort(axis=1))
        return points

    points = prober.points
    image, reference = canonical(pair.mirror(points)), canonical(points)
    return bool(np.isclose(image, reference, rtol=1e-9, atol=0).all(axis=1).mean() > 0.5)


def _with_corrections(problem: Problem, folded: list[Components]) -> Problem:
    log_counts: dict[str, float] = {}
    for components in folded:
        log_count = math.lgamma(len(components.members) + 1)
        log_counts[components.names] = log_counts.get(components.names, 0) + log_count
    corrections = [
        Correction(
            log_count,
            Finding.note(
                "mirror-modes",
                f"Relabelling the components of {names} leaves the density as it is, so the draws "
                f"were moved to one of its {math.exp(log_count):.6g} mirror modes and the log "
                f"evidence was corrected by {log_count:+.4f}.",
            ),
        )
        for names, log_count in log_counts.items()
    ]
    return replace(problem, corrections=(*problem.corrections, *corrections)) if folded else problem


def _flag(problem: Problem, folded: list[Components], pair: Components, cause: str) -> Problem:
    warning = Finding.warning(
        "label-switching",
        f"The posterior of {pair.names} has {cause} (label switching), so the evidence may be too "
        f"low. {_REMEDY}",
    )
    return replace(_with_corrections(problem, folded), findings=(*problem.findings, warning))
