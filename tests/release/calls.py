"""A seeded call of every DataFrame function, with its method named, and uses of each report.

What a release made of these is stored in the folder named after its commit. Add to them for the
next release; a change to an existing call would no longer match what is stored.
"""

import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxwage as jw
from jaxwage import montecarlo, simulate, studies

HERE = Path(__file__).parent
BINS = [5, 5.5, 6, 6.5, 7, 7.5, 8, 8.5, 9, 10]
DECILES = ["p10", "p50", "p90"]
PAIR = {"time": "date", "before": "2003Q2", "after": "2003Q3"}
PANEL = {"unit": "state", "time": "date", "minimum_wage": "mw"}
EVENT = {"unit": "state", "time": "date", "treated": "A", "start": "2006Q1"}
SEEDED = {"draws": 39, "seed": 7}


@cache
def table(name):
    return pd.read_csv(HERE / "inputs" / f"{name}.csv.gz")


@contextmanager
def caveats_ignored():
    """Later releases may warn of more."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jw.JaxwageWarning)
        yield


def _inequality(function, **options):
    return function(table("workers"), "wage", weights="weight", **SEEDED, **options)


def _quantiles(function, **options):
    return function(table("workers"), "wage", quantiles=[0.3, 0.4], **PAIR, **SEEDED, **options)


def _hazard(inference):
    model = {"covariates": "age + educ + C(female)", "bins": BINS, "segments": [7.5]}
    model |= {"bands": [0, 0.5, 1], "minimum_wage": "mw", "information": "expected"}
    survey = {"weights": "weight", "cluster": "state", "inference": inference}
    return jw.fit_wage_hazard(table("workers"), "wage", **model, **survey, **SEEDED)


def _pooled(function, **options):
    return function(table("panel"), "epop", effect="relative", **PANEL, **SEEDED, **options)


def _series(function, *columns, **options):
    return function(table("series"), *columns, time="date", log=True, **options)


def replicate(key, n):
    x = jax.random.normal(key, (n,))
    return {"estimate": x.mean(), "std_error": x.std(ddof=1) / n**0.5}


CALLS = {
    "measure_inequality": lambda: _inequality(
        jw.measure_inequality,
        index=["gini", "theil"],
        by="female",
        cluster="state",
        inference="studentized",
        resampling="nonparametric",
        null_value=0.1,
    ),
    "compare_inequality": lambda: _inequality(
        jw.compare_inequality, index="theil", group="female", inference="permutation"
    ),
    "wage_quantiles": lambda: jw.wage_quantiles(
        table("workers"), "wage", time="date", weights="weight", bin_width=0.5, deflator="cpi"
    ),
    "estimate_spillovers": lambda: _quantiles(
        jw.estimate_spillovers,
        weights="weight",
        baseline=["2003Q1", "2003Q2"],
        inference=["hall_sheather", "bootstrap"],
    ),
    "estimate_spillovers.covariates": lambda: _quantiles(
        jw.estimate_spillovers, covariates="age + educ", cluster="state", inference="kernel"
    ),
    "estimate_quantile_effects": lambda: _quantiles(
        jw.estimate_quantile_effects,
        group="fips",
        treated=[1, 3, 5, 7],
        method=["changes_in_changes", "quantile_did"],
        bin_width=0.5,
        inference="hall_sheather",
    ),
    "fit_wage_hazard": lambda: _hazard("analytic"),
    "fit_wage_hazard.bootstrap": lambda: _hazard("bootstrap"),
    "fit_wage_hazard.score_bootstrap": lambda: _hazard("score_bootstrap"),
    "fit_wage_hazard.distribution": lambda: result("fit_wage_hazard").distribution(),
    "fit_wage_hazard.counterfactual": lambda: result("fit_wage_hazard").counterfactual(),
    "fit_wage_hazard.spillover_reach": lambda: result("fit_wage_hazard").spillover_reach(),
    "compare_wage_hazards": lambda: jw.compare_wage_hazards(
        [result("fit_wage_hazard"), result("fit_wage_hazard.bootstrap")]
    ),
    "classify_workers": lambda: jw.classify_workers(
        table("workers")[:40], tenure="tenure", employed_next="employed", tenure_next="later"
    ),
    "decompose_wage_change": lambda: jw.decompose_wage_change(
        table("workers"), "wage", joiner="joiner", horizon="long_run", bins=BINS, **PAIR
    ),
    "find_events": lambda: jw.find_events(table("panel"), **PANEL),
    "predictor_sets": lambda: pd.Series(
        jw.predictor_sets("epop", others="wage", covariates="age")
    ).map(repr),
    "fit_synthetic_control": lambda: jw.fit_synthetic_control(table("panel"), "epop", **EVENT),
    "pool_synthetic_controls": lambda: _pooled(jw.pool_synthetic_controls, inference="uniform"),
    # The weights are given, since a search for them may end elsewhere on another processor.
    "pool_synthetic_controls.predictors": lambda: _pooled(
        jw.pool_synthetic_controls,
        predictors=[("epop", "each")],
        predictor_weights=[1],
        inference="discrete",
    ),
    "choose_predictors": lambda: _pooled(
        jw.choose_predictors, candidates={"outcome": None}, inference="mean"
    ),
    "analyze_power": lambda: _pooled(
        jw.analyze_power, level=0.6, elasticities=[-1, -0.3, 0.5], inference="uniform"
    ),
    "simulate_economy": lambda: jw.simulate_economy(
        table("panel"),
        traits=simulate.Trait("educ", [0, 0.2]),
        wages=simulate.Lognormal(0.5, scale=10.0),
        survey=simulate.Survey(size=2),
        seed=7,
        **PANEL,
    ),
    "quantile_contrasts": lambda: _series(jw.quantile_contrasts, DECILES),
    "fit_trend": lambda: _series(jw.fit_trend, "p10", trend="level", interventions="2005Q2"),
    "fit_trend.several": lambda: _series(jw.fit_trend, ["p10", "p90"], trend="level"),
    "check_stability": lambda: _series(
        jw.check_stability, DECILES, correction="nonparametric", inference="simulated", **SEEDED
    ),
    "check_common_trends": lambda: _series(
        jw.check_common_trends, DECILES, inference="simulated", **SEEDED
    ),
    "sweep": lambda: montecarlo.run(montecarlo.Study(replicate, {"n": [5, 9]}), 12, seed=7),
    "sweep.ready_made": lambda: montecarlo.run(
        studies.bootstrap_size([20], [False], draws=39), 200, seed=7
    ),
}


@cache
def result(name):
    with caveats_ignored():
        return CALLS[name]()


def _test(fit):
    found = fit.joint_test()
    return pd.Series({"statistic": found.statistic, "p_value": found.p_value})


_REGIONS = dict(zip("ABCDEFGH", "xyxyxyxy", strict=True))
_DISTANCES = pd.DataFrame(
    [(a, b, ord(b) - ord(a)) for a in "AB" for b in "ABCDEFGH" if a < b], columns=list("abd")
)
_POOLED = {
    "events": lambda study: study.events,
    "placebos": lambda study: study.placebos,
    "weights": lambda study: study.weights,
    "path": lambda study: study.path("A"),
    "subset": lambda study: study.subset(np.array([True, False])),
    "pre_treatment": lambda study: study.pre_treatment(),
    "event_time": lambda study: study.event_time(),
    "trim_events": lambda study: study.trim_events(1),
    "trim_donors": lambda study: study.trim_donors(),
    "by_window": lambda study: study.by_window(),
    "compare_inference": lambda study: study.compare_inference(**SEEDED),
    "rank_tests": lambda study: study.rank_tests(),
    "placebo_summary": lambda study: study.placebo_summary(),
    "weights_by_region": lambda study: study.weights_by_region(_REGIONS),
    "weights_by_distance": lambda study: study.weights_by_distance(_DISTANCES, [3]),
}
_SWEEP = {
    "to_frame": lambda sweep: sweep.to_frame()[:20],
    "describe": lambda sweep: sweep.describe(),
}
_ASYMPTOTIC = {"inference": "asymptotic"}
USES = {
    "estimate_spillovers": {
        "side_by_side": lambda report: report.side_by_side(),
        "joint_tests": lambda report: report.joint_tests,
        "percentiles": lambda report: report.percentiles,
    },
    "fit_wage_hazard": {
        "controls": lambda fit: fit.tidy(controls=True),
        "covariance": lambda fit: fit.covariance,
        "joint_test": _test,
        "distribution": lambda fit: fit.distribution({"female": 1}).tidy("quantiles"),
        "other_workers": lambda fit: fit.distribution(table("workers")[:50]),
        "counterfactual": lambda fit: fit.counterfactual(minimum_wage=7.25),
        "spillover_reach": lambda fit: fit.spillover_reach(),
    },
    "fit_wage_hazard.bootstrap": {"joint_test": _test},
    "fit_wage_hazard.score_bootstrap": {"joint_test": _test},
    "compare_wage_hazards": {"side_by_side": lambda report: report.side_by_side()},
    "fit_synthetic_control": {"path": lambda fit: fit.path, "weights": lambda fit: fit.weights},
    "pool_synthetic_controls": _POOLED,
    "pool_synthetic_controls.predictors": {"compare_inference": _POOLED["compare_inference"]},
    "analyze_power": {"curve": lambda report: report.curve},
    "simulate_economy": {
        "workers": lambda world: world.workers[:20],
        "true_quantiles": lambda world: world.true_quantiles([0.1, 0.5], time="year"),
        "true_spillovers": lambda world: world.true_spillovers(
            0.1, before=2005, after=2006, time="year"
        ),
        "true_trend": lambda world: world.true_trend(0.5),
        "true_inequality": lambda world: world.true_inequality("theil", time="year"),
        "true_elasticities": lambda world: world.true_elasticities(),
    },
    "fit_trend": {
        "components": lambda fit: fit.components,
        "variances": lambda fit: fit.variances,
        "contrast": lambda fit: fit.contrast(),
        "weights": lambda fit: fit.weights("2005Q1"),
        "forecast": lambda fit: fit.forecast(2),
        "test_variance": lambda fit: fit.test_variance("level", inference="simulated", **SEEDED),
    },
    "fit_trend.several": {
        "principal_components": lambda fit: fit.principal_components()[["variance", "share"]],
        "test_homogeneity": lambda fit: fit.test_homogeneity(**_ASYMPTOTIC),
    },
    "sweep": _SWEEP
    | {
        "performance": lambda sweep: sweep.performance(0.0),
        "replay": lambda sweep: pd.Series(sweep.replay(3, n=5), dtype=float),
    },
    "sweep.ready_made": _SWEEP | {"rejection_rates": lambda sweep: sweep.rejection_rates()},
}


def as_lists(found):
    """A report's table, a DataFrame or a Series, as plain lists by column."""
    frame = found if isinstance(found, pd.DataFrame | pd.Series) else found.tidy()
    frame = pd.DataFrame(frame)
    columns = {"(index)": pd.Series(list(frame.index))} | dict(frame.items())
    return {
        str(name): values.tolist() if values.dtype.kind == "f" else list(map(str, values))
        for name, values in columns.items()
    }
