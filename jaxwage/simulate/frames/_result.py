"""A simulated economy's data, with its true values by the names of dates and regions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage import simulate
from jaxwage.errors import EstimationError, InputError, check_choice
from jaxwage.frames.calls import takes_tables
from jaxwage.frames.columns import Names, listed
from jaxwage.frames.dates import match_date
from jaxwage.frames.events import read_events
from jaxwage.frames.history import History
from jaxwage.frames.options import DECILES
from jaxwage.frames.panel import Panel, read_panel
from jaxwage.inequality.names import index_named
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.reports.report import Report
from jaxwage.simulate._economy import part_of
from jaxwage.simulate._truth import OUTCOMES
from jaxwage.simulate.dials import check_dial
from jaxwage.simulate.frames._figure import plot_economy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Regions = Hashable | Sequence[Hashable] | None


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedEconomy(Report):
    """What `simulate_economy` returns. True values are what weighted estimates aim at.

    Attributes:
        workers: One row an interview: `region`, `date`, `year`, `quarter`, `minimum_wage`,
            `price_level`, the reported `wage`, its `weight`, `true_wage`, `free_wage`, `leaver`,
            `joiner`, and each trait's level.
        panel: One row a region and quarter: the survey's `employment` rate and `mean_wage`, their
            true values, the `bite`, which is the share whose free wage is below the minimum, and
            any predictors.
        economy: For the functions of `jaxwage.simulate`.
        survey: Likewise.
    """

    title: str
    notes: Sequence[str]
    workers: pd.DataFrame
    panel: pd.DataFrame
    economy: simulate.Economy
    survey: simulate.Survey

    def tidy(self) -> pd.DataFrame:
        """Each year's plain means over regions and quarters."""
        return (
            self.panel.drop(columns=["region", "date", "quarter"])
            .groupby("year")
            .mean()
            .reset_index()
        )

    def plot(self, ax: "Axes | None" = None) -> "list[Axes]":
        """The schedule of minimum wages, and reported and free wages around the minimum."""
        return plot_economy(self.panel, self.workers, ax)

    @in_float64
    def true_quantiles(
        self,
        quantiles: float | Sequence[float] = DECILES,
        *,
        time: Names = "date",
        regions: Regions = None,
        reported: bool = False,
        bin_width: float | None = None,
    ) -> pd.DataFrame:
        """Wage quantiles in levels, a row for each period and a column for each quantile.

        Args:
            quantiles: Probabilities between 0 and 1.
            time: `"date"` or `["year", "quarter"]` for quarters, or `"year"`.
            regions: The regions to pool; by default all.
            reported: Take wages as the survey reports them, rounded and top-coded.
            bin_width: Interpolate within bins of this width, as the estimators do.
        """
        points = _probabilities(quantiles)
        options = {
            "regions": self._mask(regions),
            "survey": self.survey if reported else None,
            "bin_width": bin_width if bin_width is None else check_dial("bin_width", bin_width),
        }
        rows = self._by_period(time, simulate.true_quantiles, points, **options)
        return rows.set_axis(pd.Index(points, name="quantile"), axis=1)

    def true_spillovers(
        self,
        quantiles: float | Sequence[float],
        *,
        before: Any,
        after: Any,
        baseline: tuple[Any, Any] | None = None,
        comparator: float | None = 0.5,
        time: Names = "date",
        regions: Regions = None,
        reported: bool = False,
        bin_width: float | None = None,
    ) -> pd.Series:
        """What `estimate_spillovers` aims at, for one rise. The rest is as in `true_quantiles`."""
        options: dict[str, Any] = {"regions": regions, "reported": reported, "bin_width": bin_width}
        points = np.ravel(quantiles).tolist()
        if baseline is not None and len(listed(baseline)) != 2:
            raise InputError(f"baseline={baseline!r} must be two dates, as in (2010, 2011).")
        if comparator is not None:
            check_dial("quantiles", comparator, "comparator")
        table = self.true_quantiles([*points, comparator or 0.5], time=time, **options)

        def logs(argument: str, date: Any) -> np.ndarray:
            return np.log(table.loc[match_date(date, table.index, argument)].to_numpy())

        change = logs("after", after) - logs("before", before)
        if baseline is not None:
            change -= logs("baseline", baseline[1]) - logs("baseline", baseline[0])
        effects = change[:-1] - (0 if comparator is None else change[-1])
        return pd.Series(effects, pd.Index(points, name="quantile"), name="truth")

    @in_float64
    def true_trend(
        self, quantiles: float | Sequence[float] = DECILES, *, regions: Regions = None
    ) -> pd.DataFrame:
        """What `fit_trend` aims at: quarterly log quantiles without seasons and passing noise."""
        points = _probabilities(quantiles)
        logs = run(
            simulate.true_trend, self.economy, points, regions=self._mask(regions), heavy=True
        )
        dates = pd.Index(self.panel["date"].unique(), name="date")
        return pd.DataFrame(np.asarray(logs), dates, pd.Index(points, name="quantile"))

    @in_float64
    def true_inequality(
        self, index: str | Sequence[str] = "gini", *, time: Names = "date", regions: Regions = None
    ) -> pd.DataFrame:
        """Indices of the wages paid, named as in `measure_inequality`; a row for each period."""
        mask, columns = self._mask(regions), {}
        for name in listed(index):
            found = self._by_period(time, simulate.true_inequality, index_named(name), regions=mask)
            if found[0].isna().any():
                raise EstimationError(
                    f"index={name!r} is infinite, or nearly so, under a tail as heavy as that of "
                    "these wages. Choose an index that weighs the tails less."
                )
            columns[name] = found[0]
        return pd.DataFrame(columns)

    @takes_tables
    @in_float64
    def true_elasticities(
        self, events: pd.DataFrame | None = None, *, outcome: str = "employment"
    ) -> pd.DataFrame:
        """What each event's elasticity in `pool_synthetic_controls` aims at.

        Args:
            events: A table like that of `find_events`, which is the default.
            outcome: `"employment"` or `"mean_wage"`, as in the panel.
        """
        check_choice("outcome", outcome, OUTCOMES)
        wide, rows = self._wide, []
        for event in read_events(wide, events, History(wide, "minimum_wage"), None)[0]:
            post = np.isin(np.arange(len(wide.dates)), np.r_[event.after])
            truth = run(
                simulate.true_elasticity,
                self.economy,
                np.int32(event.treated),
                post_mask=post,
                outcome=outcome,
                rise=np.float64(event.rise),
            )
            if np.isnan(truth):
                raise EstimationError(
                    f"The event {wide.name(event)} has no true elasticity: its rise or the mean "
                    "wage is infinite. Give `events` a column `rise`, or choose a lighter tail."
                )
            rows.append((wide.units[event.treated], wide.dates[event.start], float(truth)))
        return pd.DataFrame(rows, columns=["unit", "start", "elasticity"])

    @property
    def _wide(self) -> Panel:
        return read_panel(self.panel, "region", "date", {"minimum_wage": "minimum_wage"})

    def _mask(self, regions: Regions) -> np.ndarray:
        mask = self._wide.allowed(regions, "regions")
        if not mask.any():
            raise InputError("regions is empty. Name one or more, or give None for all.")
        return mask

    def _by_period(self, time: Names, truth: Any, *arguments: Any, **options: Any) -> pd.DataFrame:
        """A true value for each period. The first and last year may lack some quarters."""
        time = "date" if listed(time) == ["year", "quarter"] else time
        check_choice("time", time, ("date", "year"))
        codes, periods = pd.factorize(self.panel.drop_duplicates("date")[time])
        rows = []
        for period in range(len(periods)):
            inside = codes == period
            part = part_of(self.economy, quarters=inside)
            rows.append(
                np.ravel(
                    run(truth, part, *arguments, span=int(inside.sum()), heavy=True, **options)
                )
            )
        return pd.DataFrame(rows, periods.rename(time))


def _probabilities(quantiles: Any) -> list[float]:
    return [check_dial("quantiles", point) for point in np.ravel(quantiles).tolist()]
