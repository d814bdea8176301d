"""The evidence, or a Bayes factor, as a curve over a prior's settings or over the observations."""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.problem import Array, Provenance
from pymc_hybrid.result.comparability import check_improper_priors, check_order, check_same_data
from pymc_hybrid.result.plots import PLAIN_TEXT, ink, new_figure, record_of
from pymc_hybrid.result.printing import N_ERRORS, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Settings that span this ratio or more are read more easily on a logarithmic axis.
_MIN_LOG_RANGE = 20
# More markers than this run together.
_MAX_MARKED = 60
# Beyond e^±230 a Bayes factor cannot be labelled without overflow.
_MAX_LABELLED_LOG_BF = 230


def plot_sensitivity(table: pd.DataFrame, *, against: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the log evidence over a prior's settings, with a band of two standard errors.

    A dashed line marks the prior that was fitted, and a cross marks each unreliable row.

    Parameters
    ----------
    table : DataFrame
        What :func:`prior_sensitivity` returned.
    against : Evidence, InferenceData, DataTree or DataFrame, optional
        A second model, over which to plot the log Bayes factor. If the prior that varies is in that
        model too, pass its own table for the same settings.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    EvidenceError
        If ``against`` is a model of other data, or a table of other settings.
    """
    curve = _read_curve(table, against, "prior_sensitivity")
    ax = ax or new_figure().subplots()
    x, fitted = _lay_out_settings(ax, table)
    _draw_curve(ax, x, *curve, is_ratio=against is not None)
    if fitted is not None:
        ax.axvline(fitted, color=ink(), linestyle="--", linewidth=1, label="fitted prior")
    ax.legend()
    return ax


def plot_sequential(table: pd.DataFrame, *, against: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the log evidence as the observations come in, with a band of two standard errors.

    A cross marks each unreliable row.

    Parameters
    ----------
    table : DataFrame
        What :func:`sequential` returned.
    against : DataFrame, optional
        A second model's table for the same looks, over which to plot the log Bayes factor.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    EvidenceError
        If ``against`` is a table of other data, or of other looks.
    """
    if against is not None:
        _read_table(against, "against", "sequential")  # One result holds for no earlier look.
    curve = _read_curve(table, against, "sequential")
    ax = ax or new_figure().subplots()
    _draw_curve(ax, table.index.to_numpy(), *curve, is_ratio=against is not None)
    ax.set_xlabel("number of observations")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def _draw_curve(
    ax: Axes, x: Array, value: Array, error: Array, is_sound: Array, *, is_ratio: bool
) -> None:
    order, marker = np.argsort(x, kind="stable"), "o" if len(x) <= _MAX_MARKED else ""
    x, value, reach, is_sound = x[order], value[order], N_ERRORS * error[order], is_sound[order]
    (line,) = ax.plot(x, value, marker=marker, markersize=3, label=f"estimate ±{N_ERRORS} mcse")
    ax.fill_between(x, value - reach, value + reach, color=line.get_color(), alpha=0.3, linewidth=0)
    if not is_sound.all():
        ax.plot(x[~is_sound], value[~is_sound], "x", color=ink(), markersize=9, label="unreliable")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.set_ylabel("log Bayes factor" if is_ratio else "log evidence")
    if is_ratio:
        ax.axhline(0, color=ink(), linewidth=0.6, alpha=0.6)
        _label_factors(ax)


def _read_table(table: Any, argument: str, source: str) -> list[Array]:
    needed = ["log_evidence", "mcse", "reliable"]
    is_table = isinstance(table, pd.DataFrame) and not table.empty and {*needed} <= {*table.columns}
    if not is_table or "rank" in table.columns:
        raise EvidenceError(f"`{argument}` must be the table that {source} returns.")
    return [table[column].to_numpy() for column in needed]


def _read_curve(table: pd.DataFrame, against: Any, source: str) -> tuple[Array, Array, Array]:
    """Return each row's log evidence or log Bayes factor, its error and its verdict."""
    value, error, is_sound = _read_table(table, "table", source)
    if against is None:
        return value, error, is_sound
    if not isinstance(against, pd.DataFrame):
        record = record_of(against)
        against = record.tabulate().fillna({"mcse": 0}).iloc[[0] * len(table)].set_axis(table.index)
        against.attrs["provenance"] = vars(record.provenance)
    other, other_error, is_other_sound = _read_table(against, "against", source)
    if not against.index.equals(table.index):
        same = "`looks`" if source == "sequential" else "`scales` or `data`"
        raise EvidenceError(
            f"The two tables have different settings. Compute both with the same {same}."
        )
    # A table that was read back from a file has no provenance.
    both = {"table": table.attrs.get("provenance"), "against": against.attrs.get("provenance")}
    known = {name: Provenance(**each) for name, each in both.items() if each}
    doubts = check_same_data(known) | check_improper_priors(known, {})
    if source == "sequential" and check_order(known):
        raise EvidenceError(
            "The two tables have the observations in different orders, so their looks are at "
            "different data. Fit both models to the rows in one order."
        )
    for finding in doubts:
        warnings.warn(finding.message, EvidenceWarning, stacklevel=3)
    return value - other, np.hypot(error, other_error), is_sound & is_other_sound & (not doubts)


def _lay_out_settings(ax: Axes, table: pd.DataFrame) -> tuple[Array, float | None]:
    """Label the axis. Return where each row goes on it, and where the fitted prior does."""
    index, stretched = table.index, table.attrs.get("stretched")
    fitted = table.attrs.get("fitted_setting", [1.0] if index.name == "scale" else [None])
    name = ", ".join(str(each) for each in index.names)
    if stretched:
        name = f"width of the prior of {', '.join(stretched)}, relative to the fitted one"
    # Matplotlib's own wrapping would read the names as mathematics.
    ax.set_xlabel(textwrap.fill(printable(name)), **PLAIN_TEXT)
    if index.nlevels > 1:
        rows = np.arange(len(index))
        ax.set_xticks(rows, [", ".join(f"{x:.3g}" for x in row) for row in index], rotation=45)
        return rows, next((row for row in rows.tolist() if np.allclose(index[row], fitted)), None)
    x = index.to_numpy(dtype=float)
    if x.min() > 0 and x.max() >= _MIN_LOG_RANGE * x.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    return x, fitted[0] if len(fitted) == 1 and isinstance(fitted[0], float | int) else None


def _label_factors(ax: Axes) -> None:
    """Show the Bayes factor itself on the right, at round values."""
    from matplotlib.ticker import LogLocator

    low, high = ax.get_ylim()
    if not max(-low, high) < _MAX_LABELLED_LOG_BF:
        return
    subs = (1, 2, 5) if high - low < np.log(1000) else (1,)
    ticks = LogLocator(subs=subs, numticks=9).tick_values(np.exp(low), np.exp(high))
    factors = [each for each in ticks if each > 0]
    right = ax.secondary_yaxis("right")
    right.set_yticks(np.log(factors), [f"{each:g}" for each in factors])
    right.set_ylabel("Bayes factor")
