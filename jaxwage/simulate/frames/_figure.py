"""The figure of a simulated economy."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports.figures import date_positions, new_panels, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_economy(panel: pd.DataFrame, workers: pd.DataFrame, ax: "Axes | None") -> "list[Axes]":
    """Each region's minimum, and the distribution of wages measured against it."""
    left, right = new_panels(ax, 2, columns=2, size=(10.0, 3.9))
    schedule = panel.pivot(index="date", columns="region", values="minimum_wage")
    style: dict[str, Any] = series_style(0) | {"alpha": 0.6, "linewidth": 1.0}
    left.step(date_positions(schedule.index), schedule.to_numpy(), where="post", **style)
    left.set(
        xlabel="Quarter", ylabel="Minimum wage, dollars an hour", title="A line for each region"
    )
    left.tick_params(axis="x", labelsize="small")

    covered = bool((workers["minimum_wage"] > 0).all())
    unit = workers["minimum_wage"] if covered else workers["wage"].median()
    edges = np.arange(0.275, 3.0, 0.05)
    for number, (column, label) in enumerate({"wage": "reported", "free_wage": "free"}.items()):
        mass = np.histogram(workers[column] / unit, edges, weights=workers["weight"])[0]
        shares = 100 * mass / workers["weight"].sum()
        style = series_style(number) | {"linewidth": 1.4, "baseline": None}
        right.stairs(shares, edges, label=f"{label} wage", **style)
    right.set_xlabel(f"Wage, as a multiple of the {'minimum' if covered else 'median'}")
    right.set(ylabel="Workers, % in bins of 0.05", title="All who have a job")
    right.legend(frameon=False)
    return [left, right]
