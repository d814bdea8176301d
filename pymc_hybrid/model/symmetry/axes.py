"""The ways in which a model's variables could hold a mixture's components, and exchanges to try."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.draws import N_PROBES
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.graph_tools import op_name
from pymc_hybrid.model.layout import Block

# Sharing the mass out among labellings costs K² for each point.
MAX_COMPONENTS = 32
# The basis of a zero-sum axis is dense. No mixture has anywhere near so many components.
_MAX_ZERO_SUM_LENGTH = 256
# Up to this many like variables, any two may be a pair of components, whatever their priors.
_MAX_PAIRED = 4

# Combinations of axes to try for each length. It covers all those of nine axes, and beyond that
# the smallest and the largest.
_MAX_LAYOUTS = 512
# Two signs change together in a product, such as loadings times factors.
_MAX_SIGN_PAIRS = 66
# Every row of a batch up to this long is tried alone. Of a longer one, the first and the last.
_MAX_ROWS = 8


@dataclass(frozen=True, eq=False)
class Axis:
    """K interchangeable groups of entries, or K values of a discrete label.

    The entries are ``points[:, columns] @ lift``: a simplex has one more of them than it has
    coordinates, and ``drop`` goes back. Every permutation keeps volumes as they are.
    """

    names: tuple[str, ...]
    role: int | str  # The position of a real axis, "whole" variables, a "sign" or "labels".
    columns: Array
    slots: Array  # (K, ...): each component's entries. Labels share theirs.
    lift: sparse.csr_array | None = None
    drop: sparse.csr_array | None = None
    lowest_label: int = 0
    dim: str | None = None

    def __len__(self) -> int:
        return len(self.slots)

    def clashes_with(self, other: "Axis") -> bool:
        """Whether the two could fail to commute. A transition matrix's two axes do not."""
        if set(self.names).isdisjoint(other.names):
            return False
        return self.role == other.role or isinstance(self.role, str) or isinstance(other.role, str)

    def permute(self, points: Array, orders: Array) -> None:
        """In place, give place k of each of n points its component ``orders[:, k]``."""
        slots = self.slots.reshape(len(self), -1)
        if self.role == "labels":
            columns = self.columns[slots[0]]
            labels = np.rint(points[:, columns]).astype(int) - self.lowest_label
            known = labels.clip(0, len(self) - 1)
            renamed = np.take_along_axis(orders.argsort(axis=1), known, axis=1)
            points[:, columns] += np.where(labels == known, renamed - labels, 0)
            return
        entries = points[:, self.columns]
        entries = entries if self.lift is None else entries @ self.lift
        entries[:, slots] = np.take_along_axis(entries[:, slots], orders[:, :, None], axis=1)
        points[:, self.columns] = entries if self.drop is None else entries @ self.drop


Layout = tuple[Axis, ...]  # Axes of one length that are permuted together.


@dataclass(frozen=True, eq=False)
class Components:
    """Some of the components along a layout."""

    layout: Layout
    members: tuple[int, ...]

    @property
    def names(self) -> str:
        names = dict.fromkeys(name for axis in self.layout for name in axis.names)
        return ", ".join(f"'{name}'" for name in names)

    @property
    def is_sign_change(self) -> bool:
        return all(axis.role == "sign" for axis in self.layout)

    @property
    def member_columns(self) -> Array | None:
        """The (K, P) coordinates of each member, if members are plain sets of coordinates."""
        if any(axis.lift is not None or axis.role == "labels" for axis in self.layout):
            return None
        members = list(self.members)
        columns = np.hstack(
            [axis.columns[axis.slots[members].reshape(len(members), -1)] for axis in self.layout]
        )
        return columns if len(np.unique(columns)) == columns.size else None

    def permute(self, points: Array, orders: Array) -> Array:
        """A copy of (n, d) points with the members in (n, K) or (K,) ``orders``."""
        members = np.array(self.members)
        whole = np.tile(np.arange(len(self.layout[0])), (len(points), 1))
        whole[:, members] = members[orders]
        points = points.copy()
        for axis in self.layout:
            axis.permute(points, whole)
        return points

    def mirror(self, points: Array) -> Array:
        """The points with the first member and the last exchanged, and so on inwards."""
        return self.permute(points, np.arange(len(self.members))[::-1])


def split_rows(layout: Layout) -> Iterator[list[Layout]]:
    """Each way to read a layout as a batch of separate mixtures, one for each row."""
    names = [name for axis in layout for name in axis.names]
    if len(set(names)) < len(names):
        return
    for length in sorted(set.intersection(*({*axis.slots.shape[1:]} for axis in layout)) - {1}):
        places = [1 + axis.slots.shape[1:].index(length) for axis in layout]
        yield [
            tuple(
                replace(axis, slots=axis.slots.take(row, place))
                for axis, place in zip(layout, places, strict=True)
            )
            for row in range(length)
        ]


def find_axes(
    problem: Problem, model: pm.Model, blocks: Sequence[Block]
) -> tuple[dict[int, list[Axis]], list[Axis]]:
    """Return the candidates for a component axis by length, and each variable's change of sign."""
    axes: list[Axis] = []
    signs: list[Axis] = []
    alike: dict[tuple[Any, ...], dict[str, Array]] = defaultdict(dict)
    discrete: dict[str, Array] = {}
    for rv, block in zip(model.free_RVs, blocks, strict=True):
        columns = block.start + np.arange(block.size)
        if not len(columns):
            continue
        entries, lift, drop = _entries(rv, model.rvs_to_transforms[rv], block)
        dims = dict(enumerate(model.named_vars_to_dims.get(rv.name) or ()))
        axes += [
            Axis((rv.name,), i, columns, np.moveaxis(entries, i, 0), lift, drop, dim=dims.get(i))
            for i in range(entries.ndim)
        ]
        transform = problem.transforms[columns[0]]
        family = op_name(rv.owner)
        # Each CustomDist is a class of its own, named after its variable.
        kind = family.partition("_")[0], transform, entries.shape
        alike[kind][rv.name] = alike[*kind, _parameters(model, rv)][rv.name] = columns
        if problem.discrete[columns[0]]:
            discrete[rv.name] = columns.reshape(entries.shape)
        elif lift is None and transform != "log":
            signs.append(_sign((rv.name,), columns.reshape(entries.shape)))
            # Negating its log odds turns a weight p into 1 − p.
            axes += signs[-1:] if transform in ("logodds", "interval") else []
    axes += _whole_variables(alike.values())
    lengths = {len(axis) for axis in axes}
    # Weights may have one more entry than the rest, for a background component at either end.
    axes += [
        replace(axis, slots=slots)
        for axis in axes
        if axis.lift is not None and isinstance(axis.role, int) and len(axis) - 1 in lengths
        for slots in (axis.slots[1:], axis.slots[:-1])
    ]
    for name, columns in discrete.items():
        axes += _labels(problem, name, columns, lengths)
    by_length = defaultdict(list)
    for axis in axes:
        if len(axis) > 1:
            by_length[len(axis)].append(axis)
    return dict(by_length), signs


def _entries(
    rv: Variable, transform: Any, block: Block
) -> tuple[Array, sparse.csr_array | None, sparse.csr_array | None]:
    """The positions of a variable's entries, in its shape, and the maps to and from them."""
    shape, size = block.shape, block.size
    if math.prod(shape) == size:
        return np.arange(size).reshape(shape), None, None
    dims = getattr(rv.type, "dims", ())
    kind, tied = type(transform).__name__, []
    if kind == "SimplexTransform":
        tied = [dims.index(transform.core_dim) if dims else -1]
    elif kind == "ZeroSumTransform":
        tied = [dims.index(dim) for dim in transform.dims] if dims else transform.zerosum_axes
    if not tied or (kind == "ZeroSumTransform" and max(shape) > _MAX_ZERO_SUM_LENGTH):
        batch = shape[:-2] if size % math.prod(shape[:-2]) == 0 else ()
        return np.arange(size).reshape(*batch, -1), None, None
    lifts, drops = ([sparse.eye_array(length) for length in shape] for _ in range(2))
    for i in tied:
        k = shape[i]
        if kind == "SimplexTransform":  # Centred logs, of which the last is left out.
            lifts[i] = sparse.hstack([sparse.eye_array(k - 1), -np.ones((k - 1, 1))])
            drops[i] = sparse.eye_array(k, k - 1)
        else:  # PyMC's orthonormal basis of the vectors that sum to zero.
            basis = np.eye(k - 1, k) - 1 / (k + math.sqrt(k))
            basis[:, -1] = -1 / math.sqrt(k)
            lifts[i], drops[i] = basis, basis.T
    lift, drop = (reduce(sparse.kron, map(sparse.csr_array, x)).tocsr() for x in (lifts, drops))
    return np.arange(math.prod(shape)).reshape(shape), lift, drop


def _sign(names: tuple[str, ...], columns: Array) -> Axis:
    """A change of sign, as the exchange of these coordinates with their negatives."""
    size, entries = columns.size, np.arange(columns.size).reshape(columns.shape)
    drop = sparse.eye_array(2 * size, size, format="csr")
    lift = sparse.csr_array(drop.T - sparse.eye_array(size, 2 * size, k=size))
    return Axis(names, "sign", columns.ravel(), np.stack([entries, entries + size]), lift, drop)


def _parameters(model: pm.Model, rv: Variable) -> str:
    """What is equal for two variables of one family if they have the same prior."""
    parameters = [each for each in rv.owner.inputs if not isinstance(each.type, RandomType)]
    return str(Graph(model.basic_RVs, parameters).signature()[len(model.basic_RVs) :])


def _whole_variables(groups: Iterable[dict[str, Array]]) -> Iterator[Axis]:
    """Components written one variable each: all of a group of like variables, or a pair."""
    teams: dict[tuple[str, ...], list[Array]] = {}
    for group in groups:
        pairs = itertools.combinations(group, 2) if len(group) <= _MAX_PAIRED else ()
        teams |= {team: [group[name] for name in team] for team in (tuple(group), *pairs)}
    for team, parts in teams.items():
        columns = np.concatenate(parts)
        yield Axis(team, "whole", columns, np.arange(len(columns)).reshape(len(team), -1))


def _labels(problem: Problem, name: str, columns: Array, lengths: set[int]) -> Iterator[Axis]:
    lower, upper = problem.bounds[columns.flat[0]]
    lowest = round(lower + 0.5) if math.isfinite(lower) else 0
    if math.isfinite(upper - lower):
        n_values = round(upper - lower)
        fitting = {n_values} if n_values <= MAX_COMPONENTS or n_values in lengths else set()
    else:
        n_values = round(problem.draws[..., columns].max()) - lowest + 1
        fitting = {length for length in lengths if n_values <= length <= MAX_COMPONENTS}
    entries = np.arange(columns.size).reshape(columns.shape)
    for length in sorted(fitting):
        slots = np.broadcast_to(entries, (length, *entries.shape))
        yield Axis((name,), "labels", columns.ravel(), slots, lowest_label=lowest)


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
    entries = thin(problem.draws[0], N_PROBES)[:, axis.columns].mean(axis=0)
    entries = entries if axis.lift is None else entries @ axis.lift
    centres = entries[axis.slots.reshape(length, -1)[:, 0]]
    low, *_, high = map(int, centres.argsort())
    return sorted({(0, 1), (1, 2), (length - 2, length - 1), (min(low, high), max(low, high))})
