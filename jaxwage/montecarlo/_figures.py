"""Figures of a sweep's tables: one line for each term and each setting of the other columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, suggest
from jaxwage.reports.figures import new_axes, plain, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 24
_BARS = "bars: ±2 Monte Carlo errors"


def plot_measure(
    table: pd.DataFrame, measure: str, x: str | None, nominal: float, label: str, ax: "Axes | None"
) -> "Axes":
    """One performance measure against a column of the grid, with its nominal value."""
    rows = table[table["measure"] == measure]
    if rows.empty:
        raise InputError(
            f"The sweep has no {measure}. It needs the outputs estimate and std_error, or "
            "conf_low and conf_high; coverage also needs truth, and a test may give p_value."
        )
    keys = list(table.columns[: list(table.columns).index("measure")])
    ax = _draw(rows, keys, _choose_x(rows, keys, x), "estimate", ax)
    ax.axhline(nominal, color="0.4", linewidth=0.8, zorder=1, label=f"nominal {nominal:g}")
    return _finish(ax, f"{label}, share of replications\n({_BARS})")


def plot_size(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    keys = list(table.columns[: list(table.columns).index("alpha")])
    rows = table.assign(rejection_rate=table["rejection_rate"] - table["alpha"])
    ax = _draw(rows, keys, "alpha", "rejection_rate", ax)
    reference_line(ax, y=0)
    ax.set_xlabel("Nominal level")
    return _finish(ax, f"Rejection rate minus nominal level\n({_BARS})")


def plot_means(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """The first output alone, since different outputs share no scale."""
    if table.empty:
        raise InputError("The sweep holds no replications to draw. Run it first.")
    term = table["term"].iloc[0]
    rows = table[table["term"] == term]
    keys = list(table.columns[: list(table.columns).index("term") + 1])
    ax = _draw(rows, keys, _choose_x(rows, keys, None), "mean", ax)
    return _finish(ax, f"Mean of {plain(term)}\n({_BARS})")


def _choose_x(rows: pd.DataFrame, keys: Sequence[str], x: str | None) -> str | None:
    """By default the column with the most values."""
    if x is None:
        return max(keys, key=lambda key: rows[key].nunique(dropna=False), default=None)
    if f"grid_{x}" not in keys and x not in keys:
        raise InputError(f"x={x!r} is not a column of the grid. {suggest(x, keys)}")
    return f"grid_{x}" if f"grid_{x}" in keys else x


def _draw(
    rows: pd.DataFrame, keys: Sequence[str], x: str | None, y: str, ax: "Axes | None"
) -> "Axes":
    varying = [key for key in keys if key != x and rows[key].nunique(dropna=False) > 1]
    labels = [
        ", ".join(plain(v if k == "term" else f"{k} = {v}") for k, v in row.items())
        for row in rows[varying].to_dict("index").values()
    ]
    if len(set(labels)) > _MOST_LINES:
        raise InputError(
            f"The figure would have {len(set(labels))} lines, and {_MOST_LINES} is the most that "
            "can be read. Choose another x, or draw a part of the table yourself."
        )
    ax = new_axes(ax)
    rows = rows.assign(**{" x": _positions(rows, x, ax), " line": labels or ""})
    for number, (label, line) in enumerate(rows.groupby(" line", sort=False)):
        line = line.sort_values(" x")
        style = series_style(number, markers=True)
        style.update(markersize=4, elinewidth=0.8)
        bars = 2 * line["mc_error"].fillna(0)
        ax.errorbar(line[" x"], line[y], bars, label=label or None, **style)
    return ax


def _positions(rows: pd.DataFrame, x: str | None, ax: "Axes") -> np.ndarray:
    """Numbers stand where they belong, on a log scale if they span decades; others in a row."""
    values = rows[x].to_numpy() if x else np.full(len(rows), "all")
    ax.set_xlabel(plain(x or "Cell"))
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        distinct = np.unique(values)
        if x != "alpha" and len(distinct) <= 10:
            if distinct[0] > 0 and distinct[-1] >= 20 * distinct[0]:
                ax.set_xscale("log")
                ax.minorticks_off()
            ax.set_xticks(distinct, [f"{value:g}" for value in distinct])
        return values
    codes, names = pd.factorize(np.array([plain(value) for value in values]))
    ax.set_xticks(range(len(names)), list(names))
    return codes


def _finish(ax: "Axes", label: str) -> "Axes":
    ax.set_ylabel(label)
    ax.autoscale_view()  # A reference line just inside the limits would get no margin.
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
