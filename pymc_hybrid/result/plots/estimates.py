"""Estimates with their error bars: the methods of one result, and the models of a comparison."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Overlap, Run
from pymc_hybrid.core.problem import Array
from pymc_hybrid.result.plots.canvas import PLAIN_TEXT, backdrop, ink, new_figure, record_of
from pymc_hybrid.result.printing import printable, verdict, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR_ERRORS = 2  # About a 95% interval.
# A bar is still visible on an axis that spans this many standard errors.
_VISIBLE_ERRORS = 25
# Methods within a tenth of a nat agree for any purpose, so they are always shown together.
_MIN_REACH = 0.1
# A method with an error bar is a real check, so it stays on the axis from farther away.
_REACH_WITH_ERROR = 1.0
# Beyond 5 nats (150 to 1) a model has lost, and by how much matters little.
_DECISIVE_LOG_BF = 5.0
_SMALLEST_PROBABILITY = 0.001
_OVERLAP_BINS = 50

_WIDTH, _ROW_HEIGHT, _FRAME_HEIGHT, _OVERLAP_HEIGHT = 7.5, 0.6, 1.2, 2.8  # inches


class _Row(NamedTuple):
    name: str
    value: float
    error: float
    flagged: bool
    caption: str


def plot_evidence(evidence: Any, *, ax: Axes | None = None, overlap_ax: Axes | None = None) -> Axes:
    """Plot each method's estimate with two standard errors, and the overlap behind the verdict.

    The axis is scaled to the error bars, and a method that lies far outside it is an arrow at the
    edge. The overlap is the ratio of the posterior to the proposal, at points from each. Two
    narrow histograms that coincide are good; wide or separate ones explain a large error or a flag.

    Parameters
    ----------
    evidence : Evidence, InferenceData or DataTree
        A result, or a fit that holds one.
    ax, overlap_ax : matplotlib Axes, optional
        Where to draw the estimates and the overlap. By default a new figure holds both. With
        ``ax`` alone, the overlap is left out.

    Returns
    -------
    matplotlib Axes
        The Axes of the estimates.
    """
    record = record_of(evidence)
    runs = record.runs
    overlaps = [(run.method, run.estimate.overlap) for run in runs if run.estimate.overlap]
    if overlap_ax is not None and not overlaps:
        raise EvidenceError(
            "No method in this result has an overlap to plot. Leave out overlap_ax, or compute the "
            'evidence with method="hybrid".'
        )
    if ax is None:
        heights = [_FRAME_HEIGHT + _ROW_HEIGHT * len(runs)]
        if overlaps and overlap_ax is None:
            heights.append(_OVERLAP_HEIGHT)
        panels = new_figure(_WIDTH, sum(heights)).subplots(
            len(heights), squeeze=False, height_ratios=heights
        )[:, 0]
        ax, overlap_ax = panels[0], panels[1] if len(panels) > 1 else overlap_ax

    rows = [_method_row(run, verdict(run, record)) for run in runs]
    ax.set_xlim(_window(rows))
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    ax.locator_params(axis="x", nbins=4)
    _draw_rows(ax, rows)
    ax.set_xlabel(f"log evidence (bars: ±{_BAR_ERRORS} mcse)")
    if overlap_ax is not None:
        _draw_overlap(overlap_ax, *overlaps[0])
    return ax


def plot_compare(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot each model's log Bayes factor against the best, with its error and its probability.

    Bars span two standard errors. If some model is far behind, the axis turns logarithmic beyond
    5 nats, so that the close ones stay apart.

    Parameters
    ----------
    table : DataFrame
        What :func:`compare` returned.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes
    """
    needed = {"log_bf", "log_bf_mcse", "mcse", "weight", "reliable"}
    if not isinstance(table, pd.DataFrame) or table.empty or not needed <= set(table.columns):
        raise EvidenceError(
            f"plot_compare needs a table with the columns {', '.join(sorted(needed))}. Pass what "
            "pymc_hybrid.compare returned; for a table of ArviZ's, use arviz.plot_compare."
        )
    table = table.sort_values("log_bf", ascending=False, kind="stable")
    if ax is None:
        ax = new_figure(_WIDTH, _FRAME_HEIGHT + _ROW_HEIGHT * len(table)).add_subplot()

    weight_errors = _weight_errors(table["weight"].to_numpy(), table["mcse"].to_numpy())
    rows = [
        _Row(
            str(name),
            row["log_bf"],
            row["log_bf_mcse"],
            not row["reliable"],
            _probability(row["weight"], error) + ("" if row["reliable"] else ", unreliable"),
        )
        for (name, row), error in zip(table.iterrows(), weight_errors, strict=True)
    ]
    low, high = _extent(rows, max_bar=math.inf)
    if low < -4 * _DECISIVE_LOG_BF:  # On a linear axis the contenders would share a quarter of it.
        ax.set_xscale("symlog", linthresh=_DECISIVE_LOG_BF)
        decades = int(math.log10(-low))
        ticks = [0, -5, -20, *(-(10**power) for power in range(2, decades + 1, 1 + decades // 5))]
        ax.set_xticks(ticks, [f"{tick:,}".replace("-", "−") for tick in ticks])
        ax.set_xlim(1.5 * low, high + 1)
    else:
        ax.set_xlim(_pad(low, high))
    _draw_rows(ax, rows)
    ax.set_xlabel(f"log Bayes factor (bars: ±{_BAR_ERRORS} mcse)")
    return ax


def _method_row(run: Run, word: str) -> _Row:
    value, error = run.estimate.log_evidence, run.estimate.mcse
    number = with_error(value, error)
    caption = {"reliable": number, "failed": word}.get(word, f"{number}, {word}")
    return _Row(run.method, value, error, word == "unreliable", caption)


def _window(rows: Sequence[_Row]) -> tuple[float, float]:
    """Choose limits around the main method that keep the error bars visible."""
    finite = [row for row in rows if math.isfinite(row.value)]
    if not finite:
        return -1.0, 1.0
    main = finite[0]
    if not math.isfinite(main.error):
        return _pad(*_extent(finite, max_bar=math.inf))
    reach = max(_VISIBLE_ERRORS * main.error, _MIN_REACH)
    far_reach = max(reach, _REACH_WITH_ERROR)
    near = [
        row
        for row in finite
        if abs(row.value - main.value) <= (far_reach if math.isfinite(row.error) else reach)
    ]
    return _pad(*_extent(near, max_bar=far_reach))


def _extent(rows: Sequence[_Row], max_bar: float) -> tuple[float, float]:
    values, errors = np.array([(row.value, row.error) for row in rows]).T
    bars = np.minimum(_BAR_ERRORS * np.where(np.isfinite(errors), errors, 0), max_bar)
    return (values - bars).min(), (values + bars).max()


def _pad(low: float, high: float) -> tuple[float, float]:
    margin = max(0.1 * (high - low), 0.001)
    return low - margin, high + margin


def _draw_rows(ax: Axes, rows: Sequence[_Row]) -> None:
    """Draw a marker and a caption for each row, within the limits already set."""
    to_fraction = ax.transScale + ax.transLimits
    across = ax.get_yaxis_transform()
    for y, row in enumerate(rows):
        color = "C1" if row.flagged else "C0"
        x = to_fraction.transform((row.value, y))[0] if math.isfinite(row.value) else 0.5
        if not 0 <= x <= 1:
            x, arrow = (0.02, "<") if x < 0 else (0.98, ">")
            ax.plot(x, y, arrow, color=color, markersize=9, transform=across)
        elif math.isfinite(row.value):
            bar = _BAR_ERRORS * row.error if math.isfinite(row.error) else None
            marker = "X" if row.flagged else "D" if bar is None else "o"
            ax.errorbar(row.value, y, xerr=bar, fmt=marker, color=color, markersize=7, capsize=3)
        align, nudge = ("left", 4) if x < 0.3 else ("right", -4) if x > 0.7 else ("center", 0)
        ax.annotate(
            row.caption.replace("-", "−"),
            (x, y),
            xycoords=across,
            xytext=(nudge, 7),
            textcoords="offset points",
            ha=align,
            va="bottom",
            fontsize=10,
            bbox=backdrop(ax),
        )
    if math.isfinite(rows[0].value):
        ax.axvline(rows[0].value, color=ink(), alpha=0.25, linewidth=1, linestyle="--", zorder=1)
    ax.set_yticks(range(len(rows)), [printable(row.name) for row in rows], **PLAIN_TEXT)
    ax.set_ylim(len(rows) - 0.6, -0.8)


def _draw_overlap(ax: Axes, method: str, overlap: Overlap) -> None:
    sides = {"posterior draws": overlap.at_draws, "proposal points": overlap.at_proposal}
    finite = np.concatenate([side[np.isfinite(side)] for side in sides.values()])
    # The far left is points of no weight. It is piled at the edge; the right tail is the danger.
    low, high = (np.quantile(finite, 0.01), finite.max()) if len(finite) else (0.0, 0.0)
    edges = np.linspace(min(low, -_MIN_REACH), max(high, _MIN_REACH), _OVERLAP_BINS + 1)
    for (label, side), color in zip(sides.items(), ("C0", "C2"), strict=True):
        if not len(side):
            continue
        if (outside := np.mean(side == -np.inf)) >= 0.01:
            label += f" ({outside:.0%} outside the support)"
        counts = np.histogram(np.clip(side[np.isfinite(side)], edges[0], edges[-1]), edges)[0]
        ax.stairs(counts / len(side), edges, fill=True, alpha=0.55, color=color, label=label)
    ax.set(xlabel=f"log(posterior / proposal) in {method}", ylabel="share of points")
    ax.margins(y=0.35)  # Room for the legend.
    ax.legend(fontsize=10, ncols=2, loc="upper center")


def _weight_errors(weights: Array, mcse: Array) -> Array:
    """The delta method's standard errors of softmax weights, for independent log evidences."""
    jacobian = np.diag(weights) - np.outer(weights, weights)
    return np.sqrt(jacobian**2 @ mcse**2)


def _probability(weight: float, error: float) -> str:
    if weight < _SMALLEST_PROBABILITY:
        return f"probability < {_SMALLEST_PROBABILITY}"
    if weight > 1 - _SMALLEST_PROBABILITY:
        return f"probability > {1 - _SMALLEST_PROBABILITY}"
    if error < _SMALLEST_PROBABILITY / 2:
        return f"probability {weight:.3f}"
    return f"probability {with_error(weight, error)}"
