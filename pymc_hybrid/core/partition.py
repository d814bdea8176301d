"""The leaves of a fitted tree, as users see them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array


class Leaf(NamedTuple):
    """One box of a partition."""

    lower: Array
    upper: Array
    mass: float
    value: float


@dataclass(frozen=True, eq=False)
class Partition:
    """Boxes that tile the region of integration, in the coordinates of the draws.

    Attributes
    ----------
    lower, upper : ndarray of shape (leaf, d)
        Each leaf's corners, infinite on open sides.
    mass : ndarray of shape (leaf,)
        Each leaf's share of the evidence.
    value : ndarray of shape (leaf,)
        Each leaf's representative value of Ψ.
    """

    lower: Array
    upper: Array
    mass: Array
    value: Array

    def __post_init__(self) -> None:
        for field in fields(self):
            frozen = np.array(getattr(self, field.name), dtype=float)
            frozen.flags.writeable = False
            object.__setattr__(self, field.name, frozen)

    def __reduce__(self) -> tuple[type, tuple[Array, ...]]:
        # Unpickled arrays are writeable, so go through the constructor.
        return Partition, (self.lower, self.upper, self.mass, self.value)

    def __len__(self) -> int:
        return len(self.mass)

    def __getitem__(self, index: int) -> Leaf:
        return Leaf(
            self.lower[index], self.upper[index], float(self.mass[index]), float(self.value[index])
        )

    def __iter__(self) -> Iterator[Leaf]:
        return (self[index] for index in range(len(self)))
