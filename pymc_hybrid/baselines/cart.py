"""The paper's partition: a regression tree of Ψ on the draws, with rpart's default settings."""

from collections.abc import Iterator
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


def cart_cells(draws: Array, psi: Array, *, look_ahead: bool = True) -> Iterator[Cell]:
    """Cut the bounding box of the (n, d) draws along a regression tree of ``psi``.

    rpart keeps a weak split if the splits below it make up for it, which only growing the whole
    tree can tell. ``look_ahead=False`` stops at the first weak split, in a fraction of the time.
    """
    from sklearn.tree import DecisionTreeRegressor  # Its import takes about a second.

    # scikit-learn works in float32, which merges close draws. Ranks give the same tree unharmed.
    ranks = np.empty(draws.shape, dtype=np.float32, order="F")
    for column, values in enumerate(draws.T):
        ranks[:, column] = np.unique(values, return_inverse=True)[1]
    regressor = DecisionTreeRegressor(
        min_samples_split=MIN_SPLIT,
        min_samples_leaf=MIN_LEAF,
        max_depth=MAX_DEPTH,
        ccp_alpha=COMPLEXITY,
        min_impurity_decrease=0.0 if look_ahead else COMPLEXITY,
        random_state=0,  # It only breaks ties.
    )
    tree = regressor.fit(ranks, (psi - psi.mean()) / (psi.std() or 1.0)).tree_

    def descend(node: int, cell: Cell) -> Iterator[Cell]:
        if tree.children_left[node] < 0:
            yield cell
            return
        column = tree.feature[node]
        is_left = ranks[cell.rows, column] <= tree.threshold[node]
        left, right = cell.rows[is_left], cell.rows[~is_left]
        left_upper, right_lower = cell.upper.copy(), cell.lower.copy()
        cut = (draws[left, column].max() + draws[right, column].min()) / 2
        left_upper[column] = right_lower[column] = cut
        yield from descend(tree.children_left[node], Cell(cell.lower, left_upper, left))
        yield from descend(tree.children_right[node], Cell(right_lower, cell.upper, right))

    return descend(0, Cell(draws.min(axis=0), draws.max(axis=0), np.arange(len(draws))))
