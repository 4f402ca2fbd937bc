"""`check_stability` and `check_common_trends`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxwage import statespace
from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import key_from, takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.frames.quantile_labels import shown
from jaxwage.numerics.limits import check_draws
from jaxwage.programs.host import in_float64
from jaxwage.reports.progress import progress_bar
from jaxwage.statespace._model import check_period
from jaxwage.statespace._null_laws import read_options
from jaxwage.statespace._partial_sums import bartlett_lags
from jaxwage.statespace._stationarity import read_rank
from jaxwage.statespace.frames._contrasts import MOST_COLUMNS, contrast_weights, contrasted
from jaxwage.statespace.frames._rows import StationarityRows
from jaxwage.statespace.frames._seasons import seasonal_notes
from jaxwage.statespace.frames._series import check_series, check_variation, read_series
from jaxwage.statespace.frames._stability_reports import CommonTrendsReport, StabilityReport

MOST_SIMULATED_VALUES = 5_000_000_000
_IN_LEVELS = (
    "These look like wages in currency. Their differences grow with the wage level even where "
    "inequality is constant, which the test takes for a change. Pass log=True."
)
_CORRECTED = "Bartlett's long-run variance with lags={lags}"


@takes_tables
@in_float64
def check_stability(
    data: pd.DataFrame | pd.Series,
    columns: Names | None = None,
    *,
    time: Names | None = None,
    contrasts: Any = "ratios",
    log: bool = False,
    trend: bool = False,
    seasonal: float | None = None,
    correction: str | statespace.Structural = "nonparametric",
    lags: int | None = None,
    inference: str = "sieve",
    draws: int = 999,
    seed: int = 0,
) -> StabilityReport:
    """Test whether the contrasts between quantiles are stationary, jointly and one by one.

    A small p-value says that inequality has changed for good. A single series is itself tested.

    Args:
        data: One row a date and one column a quantile, as `wage_quantiles` returns them.
        columns: The quantiles; by default every column but `time`.
        time: The column of dates, or two such as `["year", "quarter"]`; by default the index.
        contrasts: As in `quantile_contrasts`. None tests the columns as they are.
        log: Take logarithms first. Otherwise the differences of the columns as given are tested.
        trend: Allow a linear trend under the null.
        seasonal: The period of a seasonal pattern to allow for, such as 4.
        correction: For serial correlation: `nonparametric`, `parametric`, or the model to use.
        lags: Of Bartlett's window; by default 4 (T / 100)^(1/4), or none if parametric.
        inference: The null that gives the p-values. `sieve` is autoregressive noise as persistent
            as the data; `conservative` allows for a nearly integrated component too; `simulated`
            is white noise; `asymptotic` is its limit. The parametric correction also has
            `bootstrap`, and without it draws white noise.
        draws: The number of simulated samples.
        seed: Of the simulation.
    """
    series = read_series(data, columns, time, log, most=MOST_COLUMNS)
    table, notes = series.table.rename(columns=shown), series.notes
    as_given = contrasts is None or (table.shape[1] == 1 and contrasts == "ratios")
    if not as_given:
        table = contrasted(table, _independent(contrast_weights(series.table, contrasts)))
        units = "the logarithms" if log else "the columns as given; log=True takes logarithms first"
        notes.append(f"Contrasts are of {units}.")
    if isinstance(correction, statespace.Structural):
        trend, seasonal = _terms_of(correction, trend, seasonal)
    count = _complete_dates(table, trend, seasonal, draws)
    window = bartlett_lags(lags, count)
    parametric = correction != "nonparametric"
    key = key_from(seed)
    options = read_options(key, len(table), trend, seasonal, correction, lags, inference, draws)
    tests = [("joint", table)] * (table.shape[1] > 1) + [(n, table[[n]]) for n in table.columns]
    rows = StationarityRows(key, options, inference == "conservative")
    with progress_bar(len(tests), "stability tests") as bar:
        for name, part in tests:
            rows.add(name, part, None, f"The test of {name!r}")
            # Brillinger's null is a constant level, so it has no place beside a linear trend.
            if part.shape[1] == 1 and not trend:
                rows.add_brillinger(seasonal, lags)
            bar.update()
    method = "a fitted model" if parametric else _CORRECTED.format(lags=window)
    source = inference if inference == "conservative" else options.inference
    notes += _notes(table, count, method, seasonal, source, draws) + rows.caveats()
    if not (as_given or log) and rows.rejects() and _look_like_levels(series.table):
        notes.append(warn(_IN_LEVELS))
    null = "stationary about a linear trend" if trend else "stationary"
    title = f"Test that the {'series are' if as_given else 'contrasts are'} {null}"
    return StabilityReport(title, notes, rows.table(), table, log)


@takes_tables
@in_float64
def check_common_trends(
    data: pd.DataFrame,
    columns: Names | None = None,
    *,
    time: Names | None = None,
    rank: int | None = None,
    log: bool = False,
    trend: bool = False,
    seasonal: float | None = None,
    lags: int | None = None,
    inference: str = "sieve",
    draws: int = 999,
    seed: int = 0,
) -> CommonTrendsReport:
    """Test that the columns share `rank` stochastic trends, against more; by default every rank.

    A stable distribution has one. The other arguments are those of `check_stability`.
    """
    series = read_series(data, columns, time, log)
    table, key = series.table, key_from(seed)
    count = _complete_dates(table, trend, seasonal, draws)
    window = bartlett_lags(lags, count)
    ranks = range(table.shape[1]) if rank is None else [rank]
    traced = [read_rank(key, tried, table.shape[1], inference, draws) for tried in ranks]
    options = read_options(
        key, len(table), trend, seasonal, "nonparametric", lags, inference, draws
    )
    rows = StationarityRows(key, options, inference == "conservative")
    with progress_bar(len(ranks), "rank tests") as bar:
        for tried, own in zip(ranks, traced, strict=True):
            rows.add(f"rank {tried}", table, own, "The test of common trends")
            bar.update()
    notes = _notes(table, count, _CORRECTED.format(lags=window), seasonal, inference, draws)
    return CommonTrendsReport(
        "Tests of the number of common trends, each against more",
        series.notes + notes + rows.caveats(),
        rows.table().assign(rank=list(ranks)),
        np.array(rows.tests[-1].found.eigenvalues),
    )


def _terms_of(
    model: statespace.Structural, trend: bool, seasonal: float | None
) -> tuple[bool, float | None]:
    """The trend and the seasonal that the correction's own model allows for."""
    sloped = "slope" in model.states
    if (trend and not sloped) or seasonal not in (None, model.seasonal):
        raise InputError(
            f"{trend=} and {seasonal=} ask for more than the correction's model holds. Give that "
            "model the slope or the seasonal."
        )
    return sloped, model.seasonal


def _independent(weights: pd.DataFrame) -> pd.DataFrame:
    for count, name in enumerate(weights.index, start=1):
        if np.linalg.matrix_rank(weights.to_numpy()[:count]) < count:
            raise InputError(
                f"The contrast {name!r} is zero or a combination of those before it, so they "
                "cannot be tested jointly. Test it in a call of its own."
            )
    return weights


def _complete_dates(table: pd.DataFrame, trend: bool, seasonal: float | None, draws: int) -> int:
    check_series(table.shape[1])
    check_period(seasonal)
    check_draws(draws)
    check_limit("simulated values", draws * table.size, MOST_SIMULATED_VALUES, "Use fewer draws.")
    least = table.shape[1] + 2 + int(seasonal or 1) + (trend is True)
    check_variation(table, least, "this test")
    if (count := len(table.dropna())) < least:
        raise InputError(
            f"Only {count} dates have every series, and this test needs {least}. Leave out the "
            f"shortest, {table.count().idxmin()!r}."
        )
    return count


def _notes(
    table: pd.DataFrame, count: int, method: str, seasonal: Any, inference: str, draws: int
) -> list[str]:
    source = {
        "asymptotic": "asymptotic",
        "sieve": f"from {draws:,} draws of autoregressive noise as persistent as the data",
        "conservative": f"from {draws:,} draws of noise with a nearly integrated component",
        "simulated": f"simulated for this length from {draws:,} draws of white noise",
        "bootstrap": f"from {draws:,} parametric bootstrap draws",
    }[inference]
    dates = table.dropna().index
    notes = [
        f"{count:,} complete dates from {dates[0]} to {dates[-1]}. Serial correlation is corrected "
        f"with {method}.",
        f"P-values and 5% critical values are {source}.",
    ]
    return notes + (seasonal_notes(table) if seasonal is None else [])


def _look_like_levels(table: pd.DataFrame) -> bool:
    """Positive, too far apart for logarithms (e^4 is 55), and about a level that has moved."""
    apart, level = (table.max(axis=1) - table.min(axis=1)).mean(), table.dropna().mean(axis=1)
    return bool(table.min().min() > 0 and apart > 4 and level.max() > 1.05 * level.min())
