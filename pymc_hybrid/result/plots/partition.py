"""The draws among the cells of a tree, as in Figure 1 of Chuu, Pati and Bhattacharya (2021)."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.partition import Partition
from pymc_hybrid.core.problem import Array
from pymc_hybrid.result.plots.canvas import PLAIN_TEXT, backdrop, ink, new_figure, record_of
from pymc_hybrid.result.printing import printable
from pymc_hybrid.result.record import Draws, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = (6.0, 4.8)  # inches
_MAX_SHADE = 0.25  # Any darker, and the draws are lost in the cell.
_MIN_LABELLED_SIDE = 0.08  # The share of each axis that a cell needs to hold its label.
_MAX_NAMES_SHOWN = 8
_MIN_MARKED_MASS = 0.001  # Lighter modes would only stretch the axes.


def plot_partition(
    evidence: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    method: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the draws among the tree's cells, each shaded by its share of the evidence.

    The axes are in the coordinates that the tree works in, such as the logarithm of a scale, and
    their labels say so. With more parameters than are plotted, each cell is the shadow of one or
    more leaves, and cells may overlap. Unbounded cells run to the edge of the plot. If there are
    several modes, each is marked, whether or not any draw is in it.

    Parameters
    ----------
    evidence : Evidence, InferenceData or DataTree
        A result, or a fit that holds one.
    var_names : str or sequence of str, optional
        One or two parameters, such as ``["beta[age]", "sigma"]``. By default, the two that the
        tree cuts most.
    method : str, optional
        Whose tree to draw, such as ``"hybrid_constant"``. By default, that of the first method in
        the result that has one.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes
    """
    record = record_of(evidence)
    method, partition = _choose_tree(record, method)
    sample = record.sample
    columns = _most_cut(partition) if var_names is None else _find_columns(sample, var_names)
    if ax is None:
        ax = new_figure(*_SIZE).add_subplot()

    points = sample.points[:, columns]
    lower, upper = partition.lower[:, columns], partition.upper[:, columns]
    centres, masses = _visible_modes(record, method, columns)
    # A mode in a corner needs room beside its cell's label.
    view = _view(points, np.concatenate([lower, upper, centres]), 0.15 if len(centres) else 0.04)
    if len(columns) == 1:
        ax.hist(points[:, 0], bins=30, density=True, color=ink(), histtype="step", zorder=3)
        ax.set_ylabel("density of the draws")
        ax.margins(y=0.15)  # Room for the cells' labels.
        view = np.column_stack([view, ax.get_ylim()])
        lower = np.column_stack([lower, np.full(len(lower), -np.inf)])
        upper = np.column_stack([upper, np.full(len(upper), np.inf)])
    else:
        x, y = points.T
        ax.scatter(x, y, s=6, color=ink(), alpha=0.45, linewidths=0, zorder=3)
        ax.set_ylabel(_axis_label(sample, columns[1]), **PLAIN_TEXT)
    _draw_cells(ax, np.clip(lower, *view), np.clip(upper, *view), partition.mass, view)
    _mark_modes(ax, centres, masses)
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    ax.set_xlabel(_axis_label(sample, columns[0]), **PLAIN_TEXT)
    ax.grid(False)  # Grid lines would pass for cuts.

    d, n_leaves = len(sample.names), len(partition)
    title = f"{method}: {n_leaves} {'leaf' if n_leaves == 1 else 'leaves'}"
    title += f" in {d:,} dimensions" if d > len(columns) else ""
    ax.set_title(title + ("; diamonds are modes" if len(centres) else ""), fontsize="medium")
    return ax


def _choose_tree(record: Record, method: str | None) -> tuple[str, Partition]:
    trees = {
        run.method: run.estimate.partition
        for run in record.runs
        if run.estimate.partition is not None
    }
    chosen = next(iter(trees), "hybrid") if method is None else method
    if chosen not in trees:
        remedy = (
            f"Pass one of {', '.join(map(repr, trees))} as the method."
            if trees
            else 'Compute the evidence with method="hybrid" or "hybrid_constant".'
        )
        raise EvidenceError(f"This result has no tree from {chosen!r}. {remedy}")
    return chosen, trees[chosen]


def _visible_modes(record: Record, method: str, columns: list[int]) -> tuple[Array, Array]:
    """The centres and masses of the modes that matter, if there are several."""
    modes = next(run.estimate.modes for run in record.runs if run.method == method)
    if modes is None or len(modes) < 2:
        return np.empty((0, len(columns))), np.empty(0)
    rows = np.flatnonzero(modes.mass >= _MIN_MARKED_MASS)
    return modes.centre[rows][:, columns], modes.mass[rows]


def _mark_modes(ax: Axes, centres: Array, masses: Array) -> None:
    if not len(centres):
        return
    heights = centres[:, 1] if centres.shape[1] == 2 else np.zeros(len(centres))
    style: dict[str, Any] = {"marker": "D", "color": "C1", "edgecolors": ink(), "clip_on": False}
    ax.scatter(centres[:, 0], heights, s=25 + 100 * masses, zorder=5, **style)


def _most_cut(partition: Partition) -> list[int]:
    n_edges = np.array([len(set(edges)) for edges in partition.lower.T])
    return sorted(np.argsort(-n_edges, kind="stable")[:2].tolist())


def _find_columns(sample: Draws, var_names: str | Sequence[str]) -> list[int]:
    """Look parameters up by name; the name of a vector stands for all its elements."""
    wanted = (
        list(var_names)
        if np.iterable(var_names) and not isinstance(var_names, str)
        else [var_names]
    )
    columns: list[int] = []
    for name in map(str, wanted):
        found = [column for column, each in enumerate(sample.names) if each == name] or [
            column for column, each in enumerate(sample.names) if each.startswith(f"{name}[")
        ]
        if not found:
            close = difflib.get_close_matches(name, sample.names, _MAX_NAMES_SHOWN, cutoff=0)
            raise EvidenceError(
                f"The result has no free parameter named {name!r}. Choose among names such as "
                f"{', '.join(map(repr, close))}."
            )
        columns += found
    if len(columns) not in (1, 2) or len(set(columns)) < len(columns):
        example = [sample.names[column] for column in dict.fromkeys(columns or [0])][:2]
        raise EvidenceError(
            f"plot_partition shows one parameter or two different ones, but {var_names!r} names "
            f"{len(columns)}. Pass single elements, such as {example}."
        )
    return columns


def _view(points: Array, corners: Array, share: float) -> Array:
    """The (2, k) limits that hold the draws and every finite corner, with this share as margin."""
    shown = np.concatenate([points, np.where(np.isfinite(corners), corners, points[0])])
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = np.where(high > low, share * (high - low), 1.0)
    return np.stack([low - margin, high + margin])


def _draw_cells(ax: Axes, lower: Array, upper: Array, mass: Array, view: Array) -> None:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Rectangle

    # Leaves that differ only in parameters that are not plotted cast the same shadow.
    boxes, cell_of_leaf = np.unique(np.hstack([lower, upper]), axis=0, return_inverse=True)
    shares = np.bincount(cell_of_leaf.ravel(), weights=mass)
    lower, upper = boxes[:, :2], boxes[:, 2:]
    crossing = np.minimum(upper[:, None], upper) > np.maximum(lower[:, None], lower)
    overlapped = crossing.all(axis=2).sum(axis=1) > 1
    roomy = ((upper - lower) / (view[1] - view[0]) > _MIN_LABELLED_SIDE).all(axis=1)
    darkest = 1.0 if overlapped.any() else shares.max()  # Shades that overlap add up.

    for low, high, share, labelled in zip(lower, upper, shares, roomy & ~overlapped, strict=True):
        shade = to_rgba("C0", _MAX_SHADE * share / darkest)
        ax.add_patch(Rectangle(tuple(low), *(high - low), facecolor=shade, edgecolor="C0", lw=1.2))
        if labelled:
            ax.annotate(
                f"{share:.0%}" if share >= 0.01 else "<1%",
                (low[0], high[1]),
                xytext=(3, -3),
                textcoords="offset points",
                va="top",
                fontsize=9,
                bbox=backdrop(ax),
                annotation_clip=False,
                zorder=4,
            )


def _axis_label(sample: Draws, column: int) -> str:
    name, transform = printable(sample.names[column]), sample.transforms[column]
    return f"{transform}({name})" if transform else name
