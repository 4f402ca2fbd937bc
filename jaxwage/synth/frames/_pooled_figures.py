"""Figures of a pooled study."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports.figures import new_axes, new_panels, plain, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _ACCENT = series_style(0)["color"], series_style(1)["color"]
_MOST_LABELS = 80


def _heading(label: str) -> str:
    return plain(label[:1].upper() + label[1:])


def _legend_above(ax: "Axes", columns: int) -> None:
    ax.legend(frameon=False, ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1))


def _view(*values: Any) -> tuple[float, float]:
    """Limits that hold zero and every finite value. An unbounded interval runs to their edge."""
    known = np.concatenate([[0.0], *map(np.ravel, values)]).astype(float)
    known = known[np.isfinite(known)]
    margin = 0.06 * (np.ptp(known) or 1)
    return known.min() - margin, known.max() + margin


def draw_events(
    ax: "Axes | None",
    events: pd.DataFrame,
    pooled: pd.Series,
    levels: tuple[float, float],
    label: str,
) -> "Axes":
    """A forest plot, with the pooled estimate at its foot."""
    count = len(events)
    ax = new_axes(ax, size=(6.8, 1.8 + 0.19 * min(count, _MOST_LABELS)))
    ends, foot = ["conf_low", "conf_high"], count + 0.6
    view = _view(events[["elasticity", *ends]], pooled[["estimate", *ends]])
    reference_line(ax, x=0)
    ax.hlines(range(count), *np.clip(events[ends].to_numpy().T, *view), color=_INK, linewidth=1)
    own, joint = (f"{100 * level:g}% interval" for level in levels)
    ax.plot(events["elasticity"], range(count), "o", color=_INK, ms=4, label=f"Event, {own}")
    ax.hlines(foot, *np.clip(pooled[ends].to_numpy(float), *view), color=_ACCENT, linewidth=2.5)
    ax.plot(pooled["estimate"], foot, "D", color=_ACCENT, label=f"Hodges-Lehmann, {joint}")
    shown = range(0, count, -(-count // _MOST_LABELS))
    names = [plain(f"{events['unit'][row]} {events['start'][row]}") for row in shown]
    ax.set_yticks([*shown, foot], [*names, "Pooled"], fontsize=8)
    ax.set(xlim=view, ylim=(foot + 1, -1), xlabel=_heading(label), ylabel="Event")
    _legend_above(ax, 2)
    return ax


def _draw_band(ax: "Axes", places: Any, table: pd.DataFrame, level: float) -> None:
    ends = table[["conf_low", "conf_high"]].to_numpy().T
    view = _view(ends, table["mean"], table["hodges_lehmann"])
    reference_line(ax, y=0)
    band = f"{100 * level:g}% interval"
    ax.fill_between(places, *np.clip(ends, *view), color="0.87", label=band, zorder=-1)
    for number, (term, name) in enumerate(
        {"hodges_lehmann": "Hodges-Lehmann", "mean": "Mean"}.items()
    ):
        ax.plot(places, table[term], label=name, ms=4, **series_style(number, markers=True))
    ax.set_ylim(view)


def draw_event_time(ax: "Axes | None", table: pd.DataFrame, level: float, label: str) -> "Axes":
    """The pooled path, with the number of events behind each point."""
    ax = new_axes(ax)
    _draw_band(ax, (table["first"] + table["last"]) / 2, table, level)
    reference_line(ax, x=-0.5)
    shown = table.iloc[:: -(-len(table) // 12)]
    runs = shown[["first", "last", "events"]].itertuples(index=False)
    names = [(f"{a}" if a == b else f"{a} to {b}") + f"\n({count})" for a, b, count in runs]
    ax.set_xticks((shown["first"] + shown["last"]) / 2, names, fontsize=7)
    ax.set(xlabel="Periods from the start (number of events)", ylabel=_heading(label))
    _legend_above(ax, 3)
    return ax


def draw_trimming(ax: Any, table: pd.DataFrame, level: float, label: str) -> "list[Axes]":
    """A panel for the effect after the start, and one for the bias before it."""
    panels = new_panels(ax, 2, sharex=True)
    for panel, window, name in zip(panels, ("post", "pre"), ("After", "Before"), strict=True):
        rows = table.loc[table["window"] == window]
        _draw_band(panel, rows["dropped"], rows, level)
        panel.set_ylabel(f"{_heading(label)}\n{name.lower()} the start")
        panel.locator_params(axis="x", integer=True)
    panels[1].set_xlabel("Events dropped, worst fit first")
    _legend_above(panels[0], 3)
    return panels


def draw_ranks(ax: "Axes | None", ranks: Mapping[str, np.ndarray]) -> "Axes":
    """Empirical distribution functions against the uniform one."""
    ax = new_axes(ax, size=(5.2, 4.6))
    ax.plot([0, 1], [0, 1], color="0.55", linewidth=0.8, label="Uniform")
    for number, (null, values) in enumerate(ranks.items()):
        shares = np.r_[np.arange(len(values) + 1) / len(values), 1]
        places, name = np.r_[0, np.sort(values), 1], f"Ranks under a {null} effect"
        ax.step(places, shares, where="post", label=name, **series_style(number))
    ax.set(xlabel="Percentile rank among the placebos", ylabel="Share of events at or below")
    ax.legend(frameon=False)
    return ax


def draw_placebos(ax: "Axes | None", placebos: np.ndarray, own: np.ndarray, label: str) -> "Axes":
    """A histogram, the normal density with its mean and variance, and a rug of the events."""
    ax = new_axes(ax)
    bins = int(np.clip(1.5 * len(placebos) ** 0.5, 5, 80))
    ax.hist(placebos, bins, density=True, color="0.8", label=f"{len(placebos):,} placebos")
    if (scale := placebos.std()) > 0:
        grid = np.linspace(placebos.min(), placebos.max(), 300)
        density = np.exp(-0.5 * ((grid - placebos.mean()) / scale) ** 2) / (2 * np.pi) ** 0.5
        ax.plot(grid, density / scale, label="Normal", **series_style(0))
    ax.plot(own, np.zeros_like(own), "|", color=_ACCENT, ms=14, clip_on=False, label="Events")
    ax.set(xlabel=_heading(label), ylabel="Density")
    ax.legend(frameon=False)
    return ax


def draw_against(
    ax: "Axes | None", both: np.ndarray, pooled: Sequence[pd.Series], labels: tuple[str, str]
) -> "Axes":
    """A scatter of two outcomes' elasticities, with the line on which they offset each other."""
    ax = new_axes(ax, size=(6.0, 4.8))
    reference_line(ax, y=0)
    ax.axvline(0, color="0.55", linewidth=0.8, zorder=0)
    ax.plot(*both.T, "o", color=_INK, mfc="none", label="Events")
    for term, name, marker in (("mean", "Mean", "s"), ("hodges_lehmann", "Hodges-Lehmann", "D")):
        face = "white" if term == "mean" else _ACCENT
        ax.plot(*(side[term] for side in pooled), marker, color=_ACCENT, mfc=face, label=name)
    ax.axline((0, 0), slope=-1, color="0.3", linestyle=":", label="Slope of -1")
    ax.set(xlabel=_heading(labels[0]), ylabel=_heading(labels[1]))
    _legend_above(ax, 4)
    return ax
