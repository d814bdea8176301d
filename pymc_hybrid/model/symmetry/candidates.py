"""Exchanges of two components to try on the density."""

import itertools
import math
from collections.abc import Iterator

from pymc_hybrid.core.problem import Problem
from pymc_hybrid.model.symmetry.axes import Axis, Components, Layout, split_rows

# Combinations of axes to try for each length. It covers all those of nine axes, and beyond that
# the smallest and the largest.
_MAX_LAYOUTS = 512
# Two signs change together in a product, such as loadings times factors.
_MAX_SIGN_PAIRS = 66
# Every row of a batch up to this long is tried alone. Of a longer one, the first and the last.
_MAX_ROWS = 8
_N_AVERAGED = 250


def candidates(
    problem: Problem, axes: dict[int, list[Axis]], signs: list[Axis]
) -> list[Components]:
    """Pairs of components: on the longest axes first, and there in the fewest variables."""
    found = []
    for length in sorted({*axes, 2}, reverse=True):
        pool = axes.get(length, [])
        layouts = list(_combine(pool))
        if length == 2:
            layouts += [(sign,) for sign in signs]
            layouts += itertools.islice(itertools.combinations(signs, 2), _MAX_SIGN_PAIRS)
        for layout in sorted(dict.fromkeys(layouts), key=len):
            parts = [layout]
            for rows in split_rows(layout):
                parts += rows if len(rows) <= _MAX_ROWS else [rows[0], rows[-1]]
            pairs = _pairs(problem, layout[0])
            found += [Components(part, pair) for part in parts for pair in pairs]
    return found


def _combine(pool: list[Axis]) -> Iterator[Layout]:
    n, budget = len(pool), _MAX_LAYOUTS
    layouts: list[Layout] = []
    for size in sorted(range(1, n + 1), key=lambda size: math.comb(n, size)):
        budget -= math.comb(n, size)
        if budget >= 0 or size in (1, n):
            layouts += itertools.combinations(pool, size)
    for dim in dict.fromkeys(axis.dim for axis in pool if axis.dim):
        layouts.append(tuple(axis for axis in pool if axis.dim == dim or axis.role == "labels"))
    for layout in layouts:
        if not any(a.clashes_with(b) for a, b in itertools.combinations(layout, 2)):
            yield layout


def _pairs(problem: Problem, axis: Axis) -> list[tuple[int, ...]]:
    """One pair reveals a symmetry among many, but not all components need take part in it."""
    length = len(axis)
    if length <= 4:
        return list(itertools.combinations(range(length), 2))
    entries = problem.draws[0][:_N_AVERAGED, axis.columns].mean(axis=0)
    entries = entries if axis.lift is None else entries @ axis.lift
    centres = entries[axis.slots.reshape(length, -1)[:, 0]]
    low, *_, high = map(int, centres.argsort())
    return sorted({(0, 1), (1, 2), (length - 2, length - 1), (min(low, high), max(low, high))})
