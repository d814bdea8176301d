"""The evidence, or a Bayes factor, as a curve over the settings of a prior."""

from __future__ import annotations

import textwrap
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.problem import Array, Provenance
from pymc_hybrid.core.same_data import refuse_different_data, wrong_jacobians
from pymc_hybrid.result.plots.canvas import PLAIN_TEXT, ink, new_figure, record_of
from pymc_hybrid.result.printing import printable
from pymc_hybrid.result.record import is_reliable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_ERRORS = 2  # About a 95% interval.
# Settings that span this ratio or more are read more easily on a logarithmic axis.
_MIN_LOG_RANGE = 20
# Beyond e^±230 a Bayes factor cannot be labelled without overflow.
_MAX_LABELLED_LOG_BF = 230
_WIDTH, _HEIGHT = 7.0, 4.2  # inches
_LABEL_CHARACTERS = 80  # In a line that fits that width.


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
    _check_table(table, "table")
    value, error, is_sound = (table[c].to_numpy() for c in ("log_evidence", "mcse", "reliable"))
    if against is not None:
        other, other_error, is_other_sound = _read_against(against, table)
        value, error = value - other, np.hypot(error, other_error)
        is_sound = is_sound & is_other_sound
    ax = ax or new_figure(_WIDTH, _HEIGHT).subplots()

    x, fitted = _lay_out_settings(ax, table)
    order = np.argsort(x, kind="stable")
    x, value, reach, is_sound = x[order], value[order], _BAND_ERRORS * error[order], is_sound[order]
    (line,) = ax.plot(x, value, marker="o", markersize=3, label=f"estimate ±{_BAND_ERRORS} mcse")
    ax.fill_between(x, value - reach, value + reach, color=line.get_color(), alpha=0.3, linewidth=0)
    if not is_sound.all():
        ax.plot(x[~is_sound], value[~is_sound], "x", color=ink(), markersize=9, label="unreliable")
    if fitted is not None:
        ax.axvline(fitted, color=ink(), linestyle="--", linewidth=1, label="fitted prior")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.set_ylabel("log evidence" if against is None else "log Bayes factor")
    if against is not None:
        ax.axhline(0, color=ink(), linewidth=0.6, alpha=0.6)
        _label_factors(ax)
    ax.legend()
    return ax


def _check_table(table: Any, argument: str) -> None:
    needed = {"log_evidence", "mcse", "reliable"}
    is_table = isinstance(table, pd.DataFrame) and not table.empty and needed <= set(table.columns)
    if not is_table or "rank" in table.columns:
        raise EvidenceError(f"`{argument}` must be the table that prior_sensitivity returns.")


def _read_against(against: Any, table: pd.DataFrame) -> tuple[Any, Any, Any]:
    """Return the other model's log evidence, error and verdict, for all rows or for each."""
    if isinstance(against, pd.DataFrame):
        _check_table(against, "against")
        if not against.index.equals(table.index):
            raise EvidenceError(
                "The two tables have different settings. Compute both with the same `scales` or "
                "`data`."
            )
        is_comparable = _are_comparable(_provenance_of(table), _provenance_of(against))
        value, error, is_sound = (
            against[c].to_numpy() for c in ("log_evidence", "mcse", "reliable")
        )
        return value, error, is_sound & is_comparable
    record = record_of(against)
    estimate = record.runs[0].estimate
    is_comparable = _are_comparable(_provenance_of(table), record.provenance)
    return (
        estimate.log_evidence,
        np.nan_to_num(estimate.mcse),
        is_reliable(estimate) & is_comparable,
    )


def _provenance_of(table: pd.DataFrame) -> Provenance | None:
    recorded = table.attrs.get("provenance")  # A table read back from a file has none.
    return None if recorded is None else Provenance(**recorded)


def _are_comparable(own: Provenance | None, other: Provenance | None) -> bool:
    if own is None or other is None:
        return True
    both = {"table": own, "against": other}
    refuse_different_data(both)
    doubts = [finding.message for finding, _ in wrong_jacobians(both)]
    if set(own.improper_priors) != set(other.improper_priors):
        doubts.append(
            "The two models do not share their improper priors, so the Bayes factor is arbitrary. "
            "Give those variables proper priors."
        )
    for message in doubts:
        warnings.warn(message, EvidenceWarning, stacklevel=4)
    return not doubts


def _lay_out_settings(ax: Axes, table: pd.DataFrame) -> tuple[Array, float | None]:
    """Label the axis. Return where each row goes on it, and where the fitted prior does."""
    index, stretched = table.index, table.attrs.get("stretched")
    fitted = table.attrs.get("fitted_setting", [1.0] if index.name == "scale" else [None])
    name = ", ".join(str(each) for each in index.names)
    if stretched:
        name = f"width of the prior of {', '.join(stretched)}, relative to the fitted one"
    ax.set_xlabel(textwrap.fill(printable(name), _LABEL_CHARACTERS), **PLAIN_TEXT)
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
    low, high = ax.get_ylim()
    if not max(-low, high) < _MAX_LABELLED_LOG_BF:
        return
    decades = np.arange(np.floor(low / np.log(10)), np.ceil(high / np.log(10)) + 1)
    steps = [1, 2, 5] if len(decades) <= 3 else [1, 3] if len(decades) <= 6 else [1]
    decades = decades[decades % np.ceil(len(decades) / 8) == 0]
    factors = np.outer(10**decades, steps).ravel()
    right = ax.secondary_yaxis("right")
    right.set_yticks(np.log(factors), [f"{each:g}" for each in factors])
    right.set_ylabel("Bayes factor")
