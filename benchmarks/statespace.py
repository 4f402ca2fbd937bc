"""Structural time series: many fits against ssfortran and statsmodels, long series, first calls."""

import os
import warnings
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxwage as jw
from benchmarks._apart import apart
from benchmarks.harness import agree, case, compare, cores, main, measure, peak_gigabytes, report
from jaxwage import simulate, statespace

MODEL = statespace.Structural("smooth", seasonal=4)
TIE = 1e-6


def wage_series(count: int, dates: int = 83) -> np.ndarray:
    """Log median wages like those of the paper's table 2. Every other seasonal is fixed."""
    return apart(draw_series, count, dates)


def draw_series(count: int, dates: int) -> np.ndarray:
    def median(key: jax.Array, bends: jax.Array, drift: jax.Array) -> jax.Array:
        moving = simulate.Dynamics(
            bends=bends, seasons=0.011, season_drift=drift, noise=0.008, persistence=0.0
        )
        # The level is read off its path, since 10,000 dates of such a trend overflow a wage.
        economy = simulate.draw_economy(key, np.zeros((dates, 1)), wage_level=moving)
        return 2.5 + economy.paths[0].total[:, 0]

    keys, numbers = jax.random.split(jax.random.key(0), count), np.arange(count)
    bends = 0.008 * np.random.default_rng(0).uniform(0.05, 0.3, count)
    return np.asarray(jax.vmap(median)(keys, bends, 0.0005 * (numbers % 2)))


def standardised(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The units in which the peers do best, and what that adds to each log-likelihood."""
    scale = np.diff(series, axis=1).std(axis=1)
    return (series - series[:, :1]) / scale[:, None], (series.shape[1] - 5) * np.log(scale)


def with_ssfortran(series: np.ndarray) -> np.ndarray:
    import ssfortran as sf

    scaled, gain = standardised(series)
    parts = [sf.Irregular(), sf.Trend(level_cov=None), sf.Seasonal(4, "trig")]
    fits = sf.fit_many([sf.StructuralModel(y, parts) for y in scaled], compute_cov=False)
    return np.array([-np.inf if found is None else found.llf for found in fits]) - gain


def with_statsmodels(series: np.ndarray) -> np.ndarray:
    """Our model exactly: `UnobservedComponents` has a sixth state, which is never observed."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    system = MODEL.state_space(statespace.Parameters(dict.fromkeys(MODEL.components, 1.0)))
    design, transition = np.asarray(system.design), np.asarray(system.transition)

    class Model(MLEModel):
        def update(self, params: np.ndarray, **_: object) -> None:  # pyright: ignore
            self["obs_cov", 0, 0] = params[0] ** 2
            self["state_cov"] = np.diag(params[[1, 2, 2, 2]] ** 2)

    def one(y: np.ndarray) -> float:
        model = Model(y, k_states=5, k_posdef=4, initialization="diffuse")
        model["design"], model["transition"] = design, transition
        model["selection"] = np.eye(5)[:, 1:]
        with warnings.catch_warnings(action="ignore"):
            best = model.fit([0.4, 0.08, 0.02], disp=False, return_params=True)
        return model.loglike(best)

    scaled, gain = standardised(series)
    return np.array([one(y) for y in scaled]) - gain


def check_likelihoods(peer: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    lead = np.asarray(ours)[: len(theirs)] - theirs
    agree(np.median(lead), 0, atol=1e-3)
    report(
        f"Likelihood against {peer}",
        f"lower in {np.sum(~(lead > -TIE))} of {len(lead)}, higher by 0.001 or more in "
        f"{np.sum(lead > 1e-3)}, by up to {lead.max():.3f}",
    )
    agree(np.minimum(lead, 0), 0, atol=TIE)


@case(cores=(1, 2))
def many_fits() -> None:
    series = wage_series(1000)
    fit = jax.jit(jax.vmap(lambda y: statespace.fit(MODEL, y).log_likelihood))
    ours, label = measure(lambda: fit(series)), "One of 1,000 fits of 83 quarters"
    report(label, ours.per(1000))
    report("Peak memory", f"{peak_gigabytes():.2f} GB")
    if cores() > 1:
        return
    with_ssfortran(series[:2]), with_statsmodels(series[:2])
    theirs = measure(lambda: with_ssfortran(series), repeats=1)
    check_likelihoods("ssfortran", ours.value, theirs.value)
    compare(label, ours.per(1000), "ssfortran", theirs.per(1000), target=10)
    theirs = measure(lambda: with_statsmodels(series[:250]), repeats=0)
    check_likelihoods("statsmodels", ours.value, theirs.value)
    compare(label, ours.per(1000), "statsmodels (first 250)", theirs.per(250), target=30)


@case()
def long_series() -> None:
    def work(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = statespace.fit(MODEL, y)
        return found.status, statespace.decompose(MODEL, found.parameters, y).estimates["trend"]

    for dates in (100, 1_000, 10_000):
        y = wage_series(2, dates)[1]
        program = jax.jit(work).lower(y).compile()
        timing = measure(lambda y=y, program=program: program(y))
        agree(timing.value[0], 0)
        memory = program.memory_analysis().temp_size_in_bytes  # pyright: ignore
        figures = f"{timing.seconds / dates * 1e6:.1f} µs and {memory / dates / 1e3:.1f} kB a date"
        report(f"Fit and smooth {dates:,} dates", figures)


@case()
def first_fit() -> None:
    y = wage_series(1)[0]
    report("One fit (target: first call under 10 s)", measure(lambda: statespace.fit(MODEL, y)))


def quarterly(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, pd.period_range("1979Q1", periods=len(values), freq="Q"))


def deciles(dates: int) -> pd.DataFrame:
    own = wage_series(10, dates)
    return quarterly((own[:9] + own[9]).T).set_axis(np.arange(1, 10) / 10, axis=1)


@case()
def first_fit_trend() -> None:
    series = quarterly(wage_series(1).T)[0]
    report("fit_trend, printed", measure(lambda: repr(jw.fit_trend(series, seasonal=4))))


@case()
def first_check_stability() -> None:
    table = deciles(83)
    report("check_stability of nine deciles", measure(lambda: jw.check_stability(table), repeats=1))


@case()
def nine_deciles() -> None:
    table = deciles(53)
    report("fit_trend of nine deciles, 53 dates", measure(lambda: jw.fit_trend(table), repeats=1))


@case()
def real_ratios() -> None:
    if not (folder := os.getenv("JAXWAGE_DATA")):
        report("BLS quantile ratios", "skipped: JAXWAGE_DATA is not set")
        return
    table = pd.read_csv(Path(folder) / "bls_weekly_earnings_quantiles_quarterly.csv").dropna()
    pairs = list(combinations(["p10", "p25", "p50", "p75", "p90"], 2))
    series = np.array([np.log(g[a] / g[b]) for _, g in table.groupby("group") for a, b in pairs])
    ours = jax.vmap(lambda y: statespace.fit(MODEL, y).log_likelihood)(series)
    check_likelihoods("ssfortran, on the BLS ratios", ours, with_ssfortran(series))


if __name__ == "__main__":
    main()
