"""How a model's free variables are laid out along the coordinates of a point."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.problem import Array


@dataclass(frozen=True)
class Block:
    """One free variable. It holds nothing of the model, so that a cache may keep it."""

    name: str
    shape: tuple[int, ...]  # As the user sees it.
    value_shape: tuple[int, ...]  # In unconstrained space.
    dtype: str
    start: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.value_shape))

    @property
    def discrete(self) -> bool:
        return np.dtype(self.dtype).kind in "biu"

    def take(self, points: Array) -> Array:
        """This variable's (n, *value_shape) values at (n, d) points."""
        values = points[:, self.columns].reshape(len(points), *self.value_shape)
        if not self.discrete:
            return values
        with np.errstate(invalid="ignore"):
            return np.rint(values).astype(self.dtype)

    def coordinate_names(self, labels: Sequence[Sequence[object] | None]) -> list[str]:
        """Names such as "beta[age]", with plain positions along an axis that has no labels."""
        if not self.value_shape:
            return [self.name]
        # Where a transform drops an entry, the coordinates no longer stand for the labels.
        if self.value_shape != self.shape:
            labels = [None] * len(self.value_shape)
        axes = [
            range(length) if axis is None else axis
            for axis, length in zip(labels, self.value_shape, strict=True)
        ]
        return [f"{self.name}[{', '.join(map(str, key))}]" for key in itertools.product(*axes)]
