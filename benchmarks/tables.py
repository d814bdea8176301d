"""Summaries, and their form in Markdown."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

MISSING = "–"


def rms(values: Iterable[float]) -> float:
    """The root mean square of the values that are not NaN."""
    return math.sqrt((pd.Series(values, dtype=float) ** 2).mean())


def geometric_mean(values: Sequence[float]) -> float:
    """NaN if any value is, so that no case drops out unnoticed."""
    return float(np.exp(np.log(values).mean())) if len(values) else math.nan


def number(value: float) -> str:
    """Two significant digits, or all the digits before the point."""
    if not math.isfinite(value):
        return MISSING
    if 0 < abs(value) < 1e-5:
        return f"{value:.0e}".replace("-", "−")
    decimals = max(1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:,.{decimals}f}".replace("-", "−")


def percent(share: float, decimals: int = 0) -> str:
    return f"{share:.{decimals}%}" if math.isfinite(share) else MISSING


def title(name: str) -> str:
    return name.replace("_", " ").replace("wishart", "Wishart")


def print_table(heading: str, caption: str, rows: Sequence[Mapping[str, str]]) -> None:
    """The columns are the rows' keys, in order of first appearance."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else "Not run."
    print(f"## {heading}\n\n{caption}\n\n{table}\n", flush=True)
