"""How a model's variables are laid out along the coordinates of a point, and read from one."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation import Function, fixed_shape
from pymc_hybrid.model.evaluation.graphs import typed_like


@dataclass(frozen=True)
class Block:
    """One free variable. It holds nothing of the model, so that a cache may keep it."""

    name: str
    shape: tuple[int, ...]  # As the user sees it.
    value_shape: tuple[int, ...]  # In unconstrained space.
    dtype: str
    start: int

    @classmethod
    def of(cls, model: pm.Model, rv: Variable, start: int = 0) -> "Block":
        """A free variable at the shape that the data now give it."""
        shape = value_shape = fixed_shape(rv)
        if (transform := model.rvs_to_transforms[rv]) is not None:
            stand_in = typed_like(pt.tensor(dtype=rv.type.dtype, shape=shape), rv)
            value_shape = fixed_shape(transform.forward(stand_in, *rv.owner.inputs), rv.name)
        return cls(rv.name, shape, value_shape, model.rvs_to_values[rv].type.dtype, start)

    @property
    def size(self) -> int:
        return math.prod(self.value_shape)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def discrete(self) -> bool:
        return np.dtype(self.dtype).kind in "biu"

    def take(self, points: Array) -> Array:
        """This variable's (n, *value_shape) values at (n, d) points."""
        return as_type(points[:, self.columns].reshape(len(points), *self.value_shape), self.dtype)

    def dims(self, model: pm.Model) -> list[str | None]:
        dims = list(model.named_vars_to_dims.get(self.name) or ())
        return dims if len(dims) == len(self.shape) else [None] * len(self.shape)

    def labels(self, model: pm.Model) -> list[Sequence[Hashable] | None]:
        """The model's labels along each axis, where it has them."""
        found = zip(map(model.coords.get, self.dims(model)), self.shape, strict=True)
        return [axis if axis is not None and len(axis) == n else None for axis, n in found]

    def entry_names(self, model: pm.Model) -> list[str]:
        """Names such as "beta[age]", with plain positions along an axis that has no labels."""
        found = zip(self.labels(model), self.shape, strict=True)
        return self._names([range(n) if axis is None else axis for axis, n in found])

    def coordinate_names(self, model: pm.Model) -> list[str]:
        # Where a transform drops an entry, the coordinates no longer stand for the labels.
        is_whole = self.value_shape == self.shape
        return self.entry_names(model) if is_whole else self._names([*map(range, self.value_shape)])

    def _names(self, axes: Sequence[Sequence[Hashable]]) -> list[str]:
        keys = (", ".join(map(str, key)) for key in itertools.product(*axes))
        return [f"{self.name}[{key}]" for key in keys] if axes else [self.name]


def lay_out(model: pm.Model, variables: Sequence[Variable] = ()) -> tuple[Block, ...]:
    blocks: list[Block] = []
    for rv in variables or model.free_RVs:
        blocks.append(Block.of(model, rv, blocks[-1].columns.stop if blocks else 0))
    return tuple(blocks)


def take(blocks: Sequence[Block], points: Array) -> list[Array]:
    """The arguments, at (n, d) points, of a function of these blocks."""
    return [block.take(points) for block in blocks] or [np.zeros(len(points))]


def reader(
    model: pm.Model, blocks: Sequence[Block], variables: Sequence[Variable], n_points: int = 0
) -> Callable[[Array], list[Array]]:
    """Expressions of a model's variables, as a function from (n, d) points to (n, ...) arrays."""
    shapes = {v: b.value_shape for v, b in zip(model.value_vars, blocks, strict=True)}
    function = Function.of(shapes, model.replace_rvs_by_values(variables))
    function.n_points, dtypes = n_points, [variable.dtype for variable in variables]
    return lambda points: list(map(as_type, function(*take(blocks, points)), dtypes))


def as_type(values: Array, dtype: str) -> Array:
    """Floats as they are, or rounded to an integer type."""
    if np.dtype(dtype).kind == "f":
        return values
    with np.errstate(invalid="ignore"):
        return np.rint(np.nan_to_num(values)).astype(dtype)
