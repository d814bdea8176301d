"""Estimates with their error bars: a result's methods, a comparison's models, a model's terms."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Overlap
from pymc_hybrid.core.problem import Array
from pymc_hybrid.result.plots import (
    LEAST_PROBABILITY,
    PLAIN_TEXT,
    backdrop,
    ink,
    new_figure,
    record_of,
)
from pymc_hybrid.result.printing import N_ERRORS, printable, verdict, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bar is still visible on an axis that spans this many standard errors.
_VISIBLE_ERRORS = 25
# Values within a tenth of a nat agree for any purpose, so they are always shown together.
_MIN_REACH = 0.1
# Beyond 5 nats (150 to 1) a model has lost, and by how much matters little.
_DECISIVE_LOG_BF = 5.0
_ROW_HEIGHT = 0.6  # In inches: a marker, with a line of text above it.
_TERM_HEIGHT = 0.3  # A marker alone.
# A smaller error of a term's probability leaves its first two digits as they are.
_LEAST_SHOWN_ERROR = 0.002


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
        ax, *below = _new_panels(len(runs), 2 if overlaps and overlap_ax is None else 1)
        overlap_ax = below[0] if below else overlap_ax
    table, words = record.tabulate(), [verdict(run, record) for run in runs]
    values, errors = table["log_evidence"].to_numpy(), table["mcse"].to_numpy()
    captions = [
        {"reliable": number, "failed": word}.get(word, f"{number}, {word}")
        for number, word in zip(map(with_error, values, errors), words, strict=True)
    ]
    reach = np.maximum(_VISIBLE_ERRORS * np.fmax(errors, errors[0]), _MIN_REACH)
    table = table.assign(reliable=[word != "unreliable" for word in words], caption=captions)
    _draw_rows(ax, table.assign(is_far=abs(values - values[0]) > reach), "log_evidence", "mcse")
    ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    ax.locator_params(axis="x", nbins=4)
    ax.set_xlabel(f"log evidence (bars: ±{N_ERRORS} mcse)")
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
    ax = ax or _new_panels(len(table), 1)[0]
    errors = _weight_errors(table["weight"].to_numpy(), table["mcse"].to_numpy())
    captions = [
        f"probability {_probability(weight, error)}" + ("" if reliable else ", unreliable")
        for weight, error, reliable in zip(table["weight"], errors, table["reliable"], strict=True)
    ]
    _compress_far(ax, table["log_bf"])
    _draw_rows(ax, table.assign(caption=captions, is_far=False), "log_bf", "log_bf_mcse")
    ax.set_xlabel(f"log Bayes factor (bars: ±{N_ERRORS} mcse)")
    return ax


def plot_inclusion(result: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each term's log inclusion Bayes factor, with its error and its probabilities.

    Bars span two standard errors. If some factor is overwhelming, the axis turns logarithmic beyond
    5 nats, so that the others stay apart.

    Parameters
    ----------
    result : Inclusion
        What :func:`inclusion` returned.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(table := getattr(result, "terms", None), pd.DataFrame):
        raise EvidenceError("plot_inclusion needs what pymc_hybrid.inclusion returned.")
    ax = ax or _new_panels(len(table) * _TERM_HEIGHT / _ROW_HEIGHT, 1)[0]
    _compress_far(ax, table["log_bf"])
    _draw_rows(ax, table.assign(caption="", is_far=False), "log_bf", "mcse", mark=0)
    errors = table["probability"] * (1 - table["probability"]) * table["mcse"]
    captions = [
        f"{row.prior_probability:.2f} → "
        + _probability(row.probability, error * (error > _LEAST_SHOWN_ERROR))
        + ("" if row.reliable else ", unreliable")
        for row, error in zip(table.itertuples(), errors, strict=True)
    ]
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(table)), captions)
    right.tick_params(length=0)
    ax.set_title("prior → posterior probability", loc="right", fontsize="medium")
    ax.grid(axis="y", alpha=0.3)
    ax.set_xlabel(f"log inclusion Bayes factor (bars: ±{N_ERRORS} mcse)")
    return ax


def _compress_far(ax: Axes, log_bf: pd.Series) -> None:
    from matplotlib.ticker import FixedLocator

    # On a linear axis the contenders would share a quarter of it.
    if log_bf.abs().max() > 4 * _DECISIVE_LOG_BF:
        ax.set_xscale("symlog", linthresh=_DECISIVE_LOG_BF)
        ticks = np.r_[2, _DECISIVE_LOG_BF, 20, 10 ** np.arange(2, 9)]
        ax.xaxis.set_major_locator(FixedLocator(np.r_[-ticks, 0, ticks].tolist()))
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("-", "−"))


def _new_panels(n_rows: float, n_panels: int) -> Array:
    """A panel that fits the rows and its axis, and below it maybe another, half a usual figure."""
    figure = new_figure()
    heights = [_ROW_HEIGHT * (n_rows + 2), figure.get_figheight() / 2][:n_panels]
    figure.set_figheight(sum(heights))
    return figure.subplots(n_panels, squeeze=False, height_ratios=heights)[:, 0]


def _draw_rows(
    ax: Axes, table: pd.DataFrame, column: str, error_column: str, mark: float | None = None
) -> None:
    """Draw each row's ``caption`` and its value, or an arrow at the edge if it ``is_far``."""
    across, first = ax.get_yaxis_transform(), table[column].iloc[0] if mark is None else mark
    for y, (_, row) in enumerate(table.iterrows()):
        value, bar = row[column], N_ERRORS * row[error_column]
        style: dict[str, Any] = {"color": "C0" if row["reliable"] else "C1", "markersize": 7}
        if row["is_far"]:
            x, arrow = (0.02, "<") if value < first else (0.98, ">")
            ax.plot(x, y, arrow, transform=across, **style)
        elif math.isfinite(value):
            bar = bar if math.isfinite(bar) else None
            marker = "X" if not row["reliable"] else "D" if bar is None else "o"
            ax.errorbar(value, y, xerr=bar, fmt=marker, capsize=3, **style)
        caption = row["caption"].replace("-", "−")
        ax.text(0.01, y - 0.2, caption, transform=across, fontsize=10, bbox=backdrop(ax))
    if math.isfinite(first):
        ax.axvline(first, color=ink(), alpha=0.25, linewidth=1, linestyle="--", zorder=1)
    ax.margins(x=0.1)
    ax.set_yticks(range(len(table)), [printable(str(name)) for name in table.index], **PLAIN_TEXT)
    ax.set_ylim(len(table) - 0.6, -0.8)


def _draw_overlap(ax: Axes, method: str, overlap: Overlap) -> None:
    sides = {"posterior draws": overlap.at_draws, "proposal points": overlap.at_proposal}
    finite = np.concatenate([side[np.isfinite(side)] for side in sides.values()])
    # The far left is points of no weight. It is piled at the edge; the right tail is the danger.
    low, high = (np.quantile(finite, 0.01), finite.max()) if len(finite) else (0.0, 0.0)
    edges = np.linspace(min(low, -_MIN_REACH), max(high, _MIN_REACH), math.isqrt(len(finite)) + 2)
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
    if weight < LEAST_PROBABILITY:
        return f"< {LEAST_PROBABILITY}"
    if weight > 1 - LEAST_PROBABILITY:
        return f"> {1 - LEAST_PROBABILITY}"
    if error < LEAST_PROBABILITY / 2:
        return f"{weight:.3f}"
    return with_error(weight, error)
