"""What all figures share. Matplotlib is imported on first use, and its settings are left alone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#0b3c5d", "#d55e00", "#009e73", "#7b3294", "#56b4e9", "#b8860b", "#555555")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")


def series_style(number: int, *, markers: bool = False) -> dict[str, Any]:
    """Keywords for `Axes.plot` that tell series apart in grey too."""
    style = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}
    return {**style, "marker": _MARKERS[number % len(_MARKERS)]} if markers else style


def plain(label: object) -> str:
    """A label that Matplotlib prints as it is: not as mathematics, nor hidden from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def new_axes(ax: "Axes | None" = None, *, size: tuple[float, float] = (6.8, 4.2)) -> "Axes":
    """The user's axes, or those of a new figure."""
    return new_panels(ax, 1, size=size)[0]


def new_panels(
    ax: "Axes | Sequence[Axes] | np.ndarray | None",
    count: int,
    *,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    **shared: Any,
) -> "list[Axes]":
    """`count` axes: new ones, the user's, or the user's single one divided up."""
    rows = -(-count // columns)
    if ax is None:
        import matplotlib.pyplot as plt

        size = size or (6.8 if columns == 1 else 3.6 * columns, 1.0 + 2.4 * rows)
        grid = plt.figure(figsize=size, layout="constrained").subplots(rows, columns, **shared)
    else:
        given: list[Any] = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) >= count:
            return given[:count]
        cell = given[0].get_subplotspec()
        if len(given) > 1 or cell is None:
            raise InputError(f"This figure has {count} panels. Pass {count} axes, or ax=None.")
        grid = cell.subgridspec(rows, columns).subplots(**shared)
        given[0].remove()
    panels: list[Any] = list(np.ravel(np.asarray(grid, dtype=object)))
    for spare in panels[count:]:
        spare.remove()
    for panel in panels[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return panels[:count]


def reference_line(ax: "Axes", *, y: float | None = None, x: Any = None) -> None:
    """A thin grey line behind the data, level at `y` or upright at `x`."""
    if y is not None:
        ax.axhline(y, color="0.55", linewidth=0.8, zorder=0)
    if x is not None:
        ax.axvline(x, color="0.55", linewidth=0.8, linestyle=":", zorder=0)


def date_positions(dates: Any) -> np.ndarray:
    """Dates as Matplotlib can place them: periods at their start, the rest as they are."""
    index = pd.Index(dates)
    return np.asarray(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
