"""Twelve questions that a user asks in one sitting, answered by jaxwage or by its peers.

`python -m benchmarks._sitting SIDE QUESTIONS FILE` runs one side, and pickles what it found.
"""

import os
import pickle
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DRAWS, POINTS = 999, np.arange(1, 26) / 100
Question = tuple[str, str, tuple]
"""A label, the name of a side's method, and its arguments."""


def questions(other: bool) -> list[Question]:
    """The first sitting's, or those with `other` subsamples, windows and covariates."""
    folder = Path(os.environ["JAXWAGE_DATA"])
    cps = pd.read_parquet(folder / "cps_org_2022_2023.parquet").dropna(subset="wage")
    smoking = pd.read_csv(folder / "synth_prop99.csv")
    weekly = pd.read_csv(folder / "bls_weekly_earnings_quantiles_quarterly.csv").dropna()
    weekly = weekly[weekly["group"] == ("men" if other else "all")][12 * other :]
    dates = pd.PeriodIndex.from_fields(year=weekly["year"], quarter=weekly["quarter"], freq="Q")
    logs = np.log(weekly.filter(regex=r"^p\d")).set_axis(dates)
    part, trait = ("female == 1", "female") if not other else ("year == 2023", "wbho")
    if other:
        cps, smoking = cps.query("month <= 9"), smoking.query("state < 'T' and year > 1971")
    some, start = cps.sample(7_000 if other else 5_000, random_state=int(other)), 1989 - 2 * other
    traits = ["state", "year", "educ"]
    return [
        ("Gini", "inequality", (some, "gini")),
        ("Gini of a part", "inequality", (some.query(part), "gini")),
        ("Theil", "inequality", (some, "theil")),
        ("Theil of a part", "inequality", (some.query(part), "theil")),
        ("Spillovers", "spillovers", (cps,)),
        ("Spillovers of women", "spillovers", (cps.query("female == 1"),)),
        ("Proposition 99", "synth", (smoking, start)),
        ("Backdated", "synth", (smoking, start - 7)),
        ("A trend", "trend", (logs["p10"] - logs["p50"],)),
        ("Another trend", "trend", (logs["p90"] - logs["p50"],)),
        ("Hazard", "hazard", (cps, traits)),
        ("One more covariate", "hazard", (cps, [*traits, trait])),
    ]


class Ours:
    """Default arguments throughout. Each answer starts with the numbers that peers must match."""

    def __init__(self) -> None:
        self.jw: Any = import_module("jaxwage")
        for name in self.jw.__all__:
            getattr(self.jw, name)
        import_module("formulaic")

    def inequality(self, workers: pd.DataFrame, index: str) -> Any:
        table = self.jw.measure_inequality(workers, "wage", index=index).tidy()
        return table["estimate"], table

    def spillovers(self, workers: pd.DataFrame) -> Any:
        years = {"time": "year", "before": 2022, "after": 2023}
        table = self.jw.estimate_spillovers(workers, "wage", **years, weights="orgwgt").tidy()
        return table["estimate"], table

    def synth(self, panel: pd.DataFrame, start: int) -> Any:
        event = {"unit": "state", "time": "year", "treated": "California", "start": start}
        fit = self.jw.fit_synthetic_control(panel, "cigsale", **event)
        return fit.pre_mspe**0.5, fit.tidy()

    def trend(self, series: pd.Series) -> Any:
        fitted = self.jw.fit_trend(series, seasonal=4)
        return fitted.components["trend"], fitted.tidy()

    def hazard(self, workers: pd.DataFrame, traits: list[str]) -> Any:
        model = {"covariates": " + ".join(f"C({name})" for name in traits), "minimum_wage": "mw"}
        fit = self.jw.fit_wage_hazard(workers, "wage", **model, weights="orgwgt", cluster="state")
        cuts = fit.estimates.query("kind == 'bands'")["high"].to_numpy()
        return fit.tidy()["estimate"], fit.tidy(), (fit.bins, fit.segments, cuts)


class Peers:
    """They do less: no studentised interval, joint test, score bootstrap or check of the data."""

    def __init__(self, models: list[tuple]) -> None:
        names = "scipy.stats", "scipy.sparse", "panelkit", "statsmodels.api", "glum"
        self.stats, self.sparse, self.panelkit, self.sm, self.glum = map(import_module, names)
        self.models = models

    def inequality(self, workers: pd.DataFrame, index: str) -> Any:
        def of(wages: np.ndarray, axis: int = -1) -> np.ndarray:
            ratios, size = wages / wages.mean(-1, keepdims=True), wages.shape[-1]
            if index == "theil":
                return (ratios * np.log(ratios)).mean(-1)
            return np.sort(ratios) @ (2 * np.arange(1, size + 1) - size - 1) / size**2

        wages, options = workers["wage"].to_numpy(), {"method": "percentile", "batch": 16, "rng": 0}
        self.stats.bootstrap((wages,), of, n_resamples=DRAWS, **options)
        return (of(wages),)

    def spillovers(self, workers: pd.DataFrame) -> Any:
        """The quantiles, and those a bandwidth to each side that the errors need."""
        points = np.append(POINTS, 0.5)[None] + [[0], [-0.004], [0.004]]
        old, new = (
            np.log(np.quantile(own["wage"], points, weights=own["orgwgt"], method="inverted_cdf"))
            for _, own in workers.groupby("year")
        )
        change = new[0] - old[0]
        return (change[:-1] - change[-1],)

    def synth(self, panel: pd.DataFrame, start: int) -> Any:
        wide = panel.pivot(index="state", columns="year", values="cigsale")
        treated, date = [wide.index.get_loc("California")], wide.columns.get_loc(start)
        model = self.panelkit.SyntheticControl(inference="placebo")
        return (model.fit(wide.to_numpy(), treated, date).pre_rmspe,)

    def trend(self, series: pd.Series) -> Any:
        seasons = [{"period": 4, "harmonics": 2}]
        model = self.sm.tsa.UnobservedComponents(
            100 * series, "smooth trend", freq_seasonal=seasons
        )
        return (model.fit(disp=False).level["smoothed"] / 100,)

    def hazard(self, workers: pd.DataFrame, traits: list[str]) -> Any:
        """jaxwage's default bins, segments and bands are given, at no cost."""
        bins, segments, cuts = (np.round(100 * each) for each in self.models.pop(0))
        grouped, sparse = workers.groupby([*traits, "mw"], observed=True), self.sparse
        groups, size = grouped.size().index.to_frame(index=False), grouped.ngroups
        cell = np.searchsorted(bins, np.round(100 * workers["wage"])) * size + grouped.ngroup()
        table = np.bincount(cell, workers["orgwgt"], (len(bins) + 1) * size).reshape(-1, size)
        events, at_risk = table[:-1].ravel(), table[::-1].cumsum(axis=0)[:0:-1].ravel()
        at, group = np.divmod(used := np.flatnonzero(at_risk), size)
        x = pd.get_dummies(groups[traits].astype("category"), drop_first=True)
        x, segment = (
            sparse.csr_matrix(x.to_numpy(float))[group],
            np.searchsorted(segments, bins)[at],
        )
        own = bins[np.searchsorted(bins, np.round(100 * groups["mw"]))][group]
        band = np.searchsorted(cuts, bins[at] - own, side="right")

        def dummies(codes: np.ndarray) -> Any:
            return sparse.csc_matrix((np.ones(len(codes)), (np.arange(len(codes)), codes)))

        by_segment = [x.multiply((segment == s)[:, None]) for s in range(len(segments) + 1)]
        design = sparse.hstack([dummies(at), *by_segment, dummies(band)[:, :-1]], format="csc")
        design.eliminate_zeros()
        options = {"alpha": 0, "gradient_tol": 1e-8, "fit_intercept": False}
        model = self.glum.GeneralizedLinearRegressor(family="binomial", link="cloglog", **options)
        data = {"y": events[used] / at_risk[used], "sample_weight": at_risk[used]}
        clusters = pd.factorize(groups["state"])[0][group]
        model.fit(design, **data).covariance_matrix(design, **data, clusters=clusters)
        return (model.coef_[-len(cuts) :],)


def main(side: str, which: str, file: str) -> None:
    """The peers read the hazard's models from what jaxwage left in the file."""
    warnings.simplefilter("ignore")
    asked, compilations = questions(which == "other"), []
    if side == "ours":
        import jax

        answerer: Any = Ours()
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
        )
    else:
        answers = pickle.loads(Path(file).read_bytes())["answers"]
        answerer = Peers([answer[2] for answer in answers if len(answer) > 2])
    answers, seconds = [], {}
    for label, method, arguments in asked:
        start = time.perf_counter()
        answers.append(getattr(answerer, method)(*arguments))
        seconds[label] = time.perf_counter() - start
    found = {"answers": answers, "seconds": seconds, "compilations": sum(compilations)}
    Path(file).write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
