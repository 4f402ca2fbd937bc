"""Stationarity, common trends, level shifts and variances, under noise that persists."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxwage as jw
from benchmarks.default_tests.harness import Design, data_file

DATES, FITTED_DATES, DRAWS = 83, 64, 99
Noise = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]


def white(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return rng.normal(size=shape)


def autoregression(*coefficients: float, noise: float = 0) -> Noise:
    """Of unit variance, plus white noise with the standard deviation `noise`."""
    colour = partial(lfilter, [1], [1, *(-np.array(coefficients))], axis=0)
    scale = np.linalg.norm(colour(np.eye(1, 500)[0]))

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        slow = colour(white(rng, (shape[0] + 200, shape[1])))[200:] / scale
        return slow + noise * white(rng, shape)

    return draw


def seasonal(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    pattern = white(rng, (4, shape[1]))[np.arange(shape[0]) % 4]
    return autoregression(0.7)(rng, shape) + 0.5 * pattern


def heavy_with_gaps(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    values = lfilter([0.6], [1, -0.5], rng.standard_t(4, shape), axis=0)
    values[rng.choice(np.arange(1, shape[0] - 1), shape[0] // 10, replace=False)] = np.nan
    return values


def walk(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return white(rng, shape).cumsum(axis=0)


def quarterly(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, pd.period_range("1979Q1", periods=len(values), freq="Q"))


def stability(name: str, noise: Noise, ratios: int, step: float, dates: int = DATES) -> Design:
    """The effect is a random walk with steps of size `step` in one ratio, or in two of several."""

    def draw(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
        values = noise(rng, (dates, ratios))
        values[:, :2] += effect * step * walk(rng, (dates, min(ratios, 2)))
        return quarterly(values)

    def test(table: pd.DataFrame, seed: int, **options: Any) -> dict[str, float]:
        found = jw.check_stability(table, contrasts=None, draws=DRAWS, seed=seed, **options)
        if ratios > 1:
            return {"Trends: joint stability": found.p_value}
        monotone = found.tidy()["brillinger_p_value"].item()
        return {"Trends: stationarity": found.p_value, "Trends: Brillinger": monotone}

    former = partial(test, inference="simulated")
    return Design(name, draw, test, former, samples=400 if ratios == 1 else 200)


def common_trends(name: str, noise: Noise, step: float, series: int = 3, rank: int = 1) -> Design:
    """The effect is one more random walk."""

    def draw(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
        loadings = np.linalg.qr(white(rng, (series, series)))[0]
        steps = np.array([1] * rank + [effect * step])
        trends = steps * walk(rng, (DATES, rank + 1)) @ loadings[: rank + 1]
        return quarterly(trends + noise(rng, (DATES, series)))

    def test(table: pd.DataFrame, seed: int, **options: Any) -> dict[str, float]:
        found = jw.check_common_trends(table, rank=rank, draws=DRAWS, seed=seed, **options)
        return {"Trends: common trends": found.tidy()["p_value"].item()}

    return Design(name, draw, test, partial(test, inference="simulated"), samples=200)


def smooth(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return 0.1 * walk(rng, shape).cumsum(axis=0) + white(rng, shape)


def noisy_walk(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return 0.5 * walk(rng, shape) + white(rng, shape)


@cache
def real_series(source: str) -> list[np.ndarray]:
    """Logarithms of the ratios of quantiles to their median."""
    if source == "EPI":
        tables = [pd.read_csv(data_file("epi_hourly_wage_deciles_annual.csv"))]
    else:
        whole = pd.read_csv(data_file("bls_weekly_earnings_quantiles_quarterly.csv")).dropna()
        tables = [table for _, table in whole.groupby("group")]
    logs = [np.log(table.filter(regex=r"^p\d")) for table in tables]
    return [(t[name] - t["p50"]).to_numpy() for t in logs for name in t if name != "p50"]


def real_ratio(source: str) -> Noise:
    """One of the real series, in units of the standard deviation of its changes."""

    def draw(rng: np.random.Generator, _: tuple[int, int]) -> np.ndarray:
        values = real_series(source)[rng.integers(len(real_series(source)))]
        return values[:, None] / np.diff(values).std()

    return draw


def level_shift(
    name: str,
    series: Noise,
    shift: float,
    dates: int = FITTED_DATES,
    real: bool = False,
    yearly: bool = False,
) -> Design:
    """An intervention at a random date, where the effect shifts the level."""

    def draw(rng: np.random.Generator, effect: bool) -> tuple[pd.DataFrame, int]:
        values = series(rng, (dates, 1))
        row = int(rng.integers(4, len(values) - 4))
        values[row:] += effect * shift
        return pd.DataFrame(values, 1973 + np.arange(len(values))) if yearly else quarterly(
            values
        ), row

    def test(sample: tuple[pd.DataFrame, int], _: int) -> dict[str, float]:
        table, row = sample
        found = jw.fit_trend(table, interventions=[table.index[row]])
        return {"Trends: level shift": found.tidy()["p_value"].iloc[-1]}

    return Design(name, draw, test, real=real)


def level_variance(name: str, noise: Noise, step: float) -> Design:
    """A local level, which the effect makes move."""

    def draw(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
        shape = FITTED_DATES, 1
        return quarterly(noise(rng, shape) + effect * step * walk(rng, shape))

    def test(table: pd.DataFrame, seed: int) -> dict[str, float]:
        found = jw.fit_trend(table, trend="level").test_variance("level", draws=39, seed=seed)
        return {"Trends: zero variance": found["p_value"]}

    return Design(name, draw, test, samples=200)


def homogeneity(name: str, noise: Noise, step: float, trend: str = "level") -> Design:
    """Three mixed series. The effect makes the shocks to one trend four times as large."""

    def draw(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
        shape = FITTED_DATES, 3
        trends = step * np.array([1, 1, 1 + 3 * effect]) * walk(rng, shape)
        trends = trends.cumsum(axis=0) if trend == "smooth" else trends
        return quarterly((trends + noise(rng, shape)) @ np.triu(np.ones((3, 3))))

    def test(table: pd.DataFrame, _: int) -> dict[str, float]:
        return {
            "Trends: homogeneity": jw.fit_trend(table, trend=trend).test_homogeneity()["p_value"]
        }

    return Design(name, draw, test, samples=100)


DESIGNS = [
    stability("One ratio, white noise", white, 1, 0.2),
    stability("One ratio, AR 0.5", autoregression(0.5), 1, 0.4),
    stability("One ratio, AR 0.8", autoregression(0.8), 1, 0.6),
    stability("One ratio, AR 0.95", autoregression(0.95), 1, 0.6),
    stability("One ratio, AR 0.99", autoregression(0.99), 1, 0.6),
    stability("One ratio, AR 0.8 plus noise", autoregression(0.8, noise=1), 1, 0.4),
    stability("One ratio, AR(2)", autoregression(0.4, 0.3), 1, 0.4),
    stability("One ratio, seasonal left out", seasonal, 1, 0.4),
    stability("One ratio, heavy tails and gaps", heavy_with_gaps, 1, 0.4),
    stability("One ratio, AR 0.5, 30 dates", autoregression(0.5), 1, 1, dates=30),
    stability("Eight ratios, white noise", white, 8, 0.2),
    stability("Eight ratios, AR 0.5", autoregression(0.5), 8, 0.6),
    stability("Eight ratios, AR 0.8", autoregression(0.8), 8, 1),
    stability("Eight ratios, AR 0.95", autoregression(0.95), 8, 1),
    stability("Eight ratios, AR 0.8 plus noise", autoregression(0.8, noise=1), 8, 0.4),
    common_trends("Three series, one trend, white noise", white, 0.4),
    common_trends("Three series, one trend, AR 0.8", autoregression(0.8), 1),
    common_trends("Three series, one trend, AR 0.8 plus noise", autoregression(0.8, noise=1), 1),
    common_trends("Three series, two trends, AR(2)", autoregression(0.4, 0.3), 1, rank=2),
    level_shift("Placebo dates, smooth trend", smooth, 3),
    level_shift("Placebo dates, smooth trend, 24 dates", smooth, 3, dates=24),
    level_shift("Placebo dates, random walk plus noise", noisy_walk, 3),
    level_shift("Placebo dates, AR 0.8", autoregression(0.8), 2),
    level_shift("Placebo dates, real BLS ratios", real_ratio("BLS"), 2, real=True),
    level_shift("Placebo dates, real EPI ratios", real_ratio("EPI"), 3, real=True, yearly=True),
    level_variance("Constant level, white noise", white, 0.2),
    level_variance("Constant level, AR 0.5", autoregression(0.5), 0.2),
    level_variance("Constant level, AR 0.8", autoregression(0.8), 0.2),
    homogeneity("Three levels, white noise", white, 0.5),
    homogeneity("Three smooth trends, white noise", white, 0.1, "smooth"),
    homogeneity("Three levels, AR 0.5", autoregression(0.5), 0.5),
]
