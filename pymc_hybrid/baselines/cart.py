"""The paper's partition: a regression tree of Ψ on the draws, with rpart's default settings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array

MIN_SPLIT = 20  # rpart's minsplit
MIN_LEAF = 7  # minbucket
MAX_DEPTH = 30  # maxdepth
COMPLEXITY = 0.01  # cp: the share of Ψ's variance that a split must explain to be kept


class Cell(NamedTuple):
    """A leaf's box, and the rows of the draws that lie in it."""

    lower: Array
    upper: Array
    rows: Array


def cart_cells(draws: Array, psi: Array, *, look_ahead: bool = True) -> list[Cell]:
    """Cut the bounding box of the (n, d) draws along a regression tree of ``psi``.

    rpart keeps a weak split if the splits below it make up for it (cost-complexity pruning; Breiman
    et al., 1984). ``look_ahead=False`` stops at the first weak split, in a fraction of the time.
    """
    columns = np.ascontiguousarray(draws.T)
    # In these units a split is worth keeping if it lowers the sum of squares by more than 1.
    scaled = (psi - psi.mean()) / (psi.std() * np.sqrt(COMPLEXITY * len(psi)) or 1.0)
    order = np.argsort(columns, axis=1)
    root = Cell(columns.min(axis=1), columns.max(axis=1), order[0])
    return _Grower(columns, scaled, look_ahead).grow(root, order, MAX_DEPTH, 0.0)[1]


@dataclass(frozen=True, eq=False)
class _Grower:
    columns: Array  # (d, n)
    psi: Array
    look_ahead: bool

    def grow(self, cell: Cell, order: Array, depth: int, need: float) -> tuple[float, list[Cell]]:
        """The best subtree's net gain, and its leaves. ``order`` sorts the rows by each column.

        A gain of no more than ``need`` would be pruned with the splits above, so is not sought.
        """
        need = max(need, 0.0)
        if not depth or self._most_gain(cell.rows) <= need:
            return 0.0, [cell]
        gain, column, size = self._best_split(order)
        if gain <= (0 if self.look_ahead else 1):
            return 0.0, [cell]
        left_rows, right_rows = order[column, :size].copy(), order[column, size:].copy()
        left_upper, right_lower = cell.upper.copy(), cell.lower.copy()
        cut = self.columns[column, order[column, size - 1 : size + 1]].mean()
        left_upper[column] = right_lower[column] = cut
        is_left = (self.columns[column] <= self.columns[column, left_rows[-1]])[order].ravel()

        gain -= 1
        leaves: list[Cell] = []
        for child, is_inside, gain_to_come in (
            (Cell(cell.lower, left_upper, left_rows), is_left, self._most_gain(right_rows)),
            (Cell(right_lower, cell.upper, right_rows), ~is_left, 0.0),
        ):
            inner = np.compress(is_inside, order).reshape(len(order), -1)
            more, below = self.grow(child, inner, depth - 1, need - gain - gain_to_come)
            gain, leaves = gain + more, leaves + below
        return (gain, leaves) if gain > 0 else (0.0, [cell])

    def _most_gain(self, rows: Array) -> float:
        """That of a single split which explained everything."""
        return max(len(rows) * self.psi[rows].var() - 1, 0.0) if len(rows) >= MIN_SPLIT else 0.0

    def _best_split(self, order: Array) -> tuple[float, int, int]:
        """The fall in the sum of squares, the column, and the number of rows to the left."""
        n_rows = order.shape[1]
        sizes = np.arange(MIN_LEAF, n_rows - MIN_LEAF + 1)
        sums = (self.psi - self.psi[order[0]].mean()).take(order)
        gains = np.cumsum(sums, axis=1, out=sums)[:, MIN_LEAF - 1 : n_rows - MIN_LEAF]
        gains *= gains
        gains *= n_rows / (sizes * (n_rows - sizes))
        best, is_checked = gains.max(axis=1), np.zeros(len(order), dtype=bool)
        while True:
            # Of columns that give the same split, rpart takes the first.
            column = int(np.argmax(best >= best.max() * (1 - 1e-10)))
            if is_checked[column]:
                return float(best[column]), column, int(sizes[gains[column].argmax()])
            # No cut passes between equal values. Only a column that might win is searched for them.
            values = self.columns[column, order[column]]
            gains[column, values[sizes - 1] == values[sizes]] = 0
            best[column], is_checked[column] = gains[column].max(), True
