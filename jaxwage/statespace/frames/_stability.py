"""`check_stability` and `check_common_trends`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxwage import statespace
from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import key_from, raise_unless_ok, takes_tables
from jaxwage.frames.columns import Names
from jaxwage.numerics.limits import check_draws
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.reports.progress import progress_bar
from jaxwage.statespace._model import check_period
from jaxwage.statespace._partial_sums import bartlett_lags
from jaxwage.statespace._simulation import SIZES
from jaxwage.statespace._stationarity import rank_test, read_rank
from jaxwage.statespace.frames._contrasts import MOST_COLUMNS, contrast_weights, contrasted
from jaxwage.statespace.frames._series import (
    check_series,
    check_variation,
    padded,
    read_series,
    shown,
)
from jaxwage.statespace.frames._stability_reports import CommonTrendsReport, StabilityReport

MOST_SIMULATED_VALUES = 5_000_000_000
_CORRECTED = "Bartlett's long-run variance with lags={lags}"
_MODEL_TAKEN_AS_KNOWN = (
    "These p-values treat the fitted model as known, so they reject too often in short samples. "
    "Prefer inference='bootstrap'."
)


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
    inference: str = "simulated",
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
        inference: `simulated` for the sample's length, `asymptotic`, or, with the parametric
            correction, `bootstrap`.
        draws: The number of simulated samples.
        seed: Of the simulation.
    """
    series = read_series(data, columns, time, log, most=MOST_COLUMNS)
    table, notes = series.table.rename(columns=shown), series.notes
    as_given = contrasts is None or (table.shape[1] == 1 and contrasts == "ratios")
    if not as_given:
        table = contrasted(table, _independent(contrast_weights(series.table.columns, contrasts)))
        units = "the logarithms" if log else "the columns as given; log=True takes logarithms first"
        notes.append(f"Contrasts are of {units}.")
    if isinstance(correction, statespace.Structural):
        trend, seasonal = _terms_of(correction, trend, seasonal)
    count = _complete_dates(table, trend, seasonal, draws)
    window = bartlett_lags(lags, count)
    parametric = correction != "nonparametric"
    options = {"trend": trend, "seasonal": seasonal, "lags": lags if parametric else window}
    options |= {"correction": correction, "inference": inference, "draws": draws}
    tests = [("joint", table)] * (table.shape[1] > 1) + [(n, table[[n]]) for n in table.columns]
    rows, key = [], key_from(seed)
    with progress_bar(len(tests), "stability tests") as bar:
        for name, part in tests:
            found = run(statespace.stationarity_test, key, padded(part), **options)
            raise_unless_ok(found, f"The test of {name!r}")
            rows.append(_row(name, found) | _brillinger(part, trend, seasonal, window))
            bar.update()
    method = "a fitted model" if parametric else _CORRECTED.format(lags=window)
    notes += _notes(table, count, method, seasonal, inference, draws)
    if parametric and inference != "bootstrap":
        notes.append(_MODEL_TAKEN_AS_KNOWN)
    null = "stationary about a linear trend" if trend else "stationary"
    title = f"Test that the {'series are' if as_given else 'contrasts are'} {null}"
    return StabilityReport(title, notes, pd.DataFrame(rows), table, log)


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
    inference: str = "simulated",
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
    options = {"trend": trend, "seasonal": seasonal, "lags": window, "inference": inference}
    ranks, rows, eigenvalues = range(table.shape[1]) if rank is None else [rank], [], []
    with progress_bar(len(ranks), "rank tests") as bar:
        for tried in ranks:
            traced = read_rank(tried, table.shape[1], inference)
            found = run(rank_test, key, padded(table), traced, draws=draws, **options)
            raise_unless_ok(found, "The test of common trends")
            rows.append(_row(f"rank {tried}", found) | {"rank": tried})
            eigenvalues = found.eigenvalues
            bar.update()
    notes = _notes(table, count, _CORRECTED.format(lags=window), seasonal, inference, draws)
    title = "Tests of the number of common trends, each against more"
    return CommonTrendsReport(
        title, series.notes + notes, pd.DataFrame(rows), np.array(eigenvalues)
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


def _row(term: Any, found: statespace.StationarityTest) -> dict[str, Any]:
    point = float(np.asarray(found.critical_values)[SIZES.index(0.05)])
    numbers = {"statistic": float(found.statistic), "critical_value": point}
    return {"term": term, **numbers, "p_value": float(found.p_value)}


def _brillinger(
    part: pd.DataFrame, trend: bool, seasonal: float | None, lags: int
) -> dict[str, float]:
    """Its null is a constant level, so it has no place beside a test that allows a trend."""
    if part.shape[1] > 1 or trend:
        return {}
    y = padded(part)[:, 0]
    found = run(statespace.brillinger_test, y, seasonal=seasonal, lags=lags, light=True)
    return {"brillinger": float(found.statistic), "brillinger_p_value": float(found.p_value)}


def _notes(
    table: pd.DataFrame, count: int, method: str, seasonal: Any, inference: str, draws: int
) -> list[str]:
    source = {
        "asymptotic": "asymptotic",
        "simulated": f"simulated for this length from {draws:,} draws",
        "bootstrap": f"from {draws:,} parametric bootstrap draws",
    }[inference]
    dates = table.dropna().index
    notes = [
        f"{count:,} complete dates from {dates[0]} to {dates[-1]}. Serial correlation is corrected "
        f"with {method}.",
        f"P-values and 5% critical values are {source}.",
    ]
    period = {"Q": 4, "M": 12}.get(str(getattr(table.index, "freqstr", " "))[0])
    if period and seasonal is None:
        notes.append(f"No seasonal is allowed for. For unadjusted data, pass seasonal={period}.")
    return notes
