"""The main tables of a pooled study."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxwage.frames.history import event_table
from jaxwage.reports.progress import progress_bar
from jaxwage.synth.frames._inference import rank
from jaxwage.synth.frames._robustness import moments
from jaxwage.synth.frames._study import PAPER_INFERENCES, PooledFits
from jaxwage.synth.frames._uniformity import anderson_darling, kolmogorov_smirnov, shapiro_wilk

_TERMS = ("mean", "median", "mean_rank", "hodges_lehmann")
_TEST = ["p_value", "conf_low", "conf_high"]
_METHODS = {
    "shared": "the mean rank, whose variance is {inflation:.2f} times that of independent ranks",
    "uniform": "the mean of independent uniform ranks",
    "discrete": "{:,} draws of independent discrete ranks",
    "permutation": "{:,} permutations of the units",
    "mean": "independent uniform ranks, and for the mean {:,} draws of placebos",
}


def terms(summary: dict[str, float]) -> pd.DataFrame:
    """A row of pooled figures in the tidy form."""
    table = pd.DataFrame({"term": _TERMS, "estimate": [summary[term] for term in _TERMS]})
    table[_TEST] = np.nan
    table.loc[_TERMS.index("mean_rank"), "p_value"] = summary["p_value"]
    table.loc[_TERMS.index("hodges_lehmann"), _TEST] = [summary[name] for name in _TEST]
    return table


def estimates(study: PooledFits, inference: str, draws: int) -> pd.DataFrame:
    """The tidy table under the chosen inference."""
    summary = study.summary(study.effects, study.donors)
    result = study.infer(inference, draws, study.design.seed)
    test = {name: float(getattr(result, name)) for name in _TEST}
    if inference != "mean":
        return terms(summary | test)
    table = terms(summary)
    table.loc[_TERMS.index("mean"), _TEST] = list(test.values())
    return table


def describe(study: PooledFits, inference: str, draws: int) -> str:
    """The report's line on the method."""
    entries = len(study.design.recipe.entries)
    inflation = float(study.main_test.variance_inflation) if study.shared else 1
    method = _METHODS[inference].format(draws, inflation=inflation)
    return (
        f"Events: {len(study.events):,}. Placebos: {study.donors.sum():,}. Weights match "
        f"{'the predictors' if entries else 'the outcome'} before each start. Tests and "
        f"{100 * study.level:g}% intervals rest on {method}."
        + " Gaps are divided by the mean rise."
        * study.mean_rises
    )


def events(study: PooledFits, level: float) -> pd.DataFrame:
    """One row an event."""
    own = study.own(study.effects)
    return event_table(study.design.panel, list(study.events)).assign(
        elasticity=own,
        **rank(own, study.effects, study.donors, level),
        pre_elasticity=study.own(study.pre_effects),
        pre_mspe=study.own(study.mspe(after=False)),
    )


def placebos(study: PooledFits) -> pd.DataFrame:
    """One row an event and donor."""
    panel, (rows, donors) = study.design.panel, np.nonzero(study.donors)
    names = event_table(panel, list(study.events)).loc[rows, ["unit", "start"]]
    return names.reset_index(drop=True).assign(
        donor=panel.units[donors],
        weight=study.weights[rows, donors],
        elasticity=study.effects[rows, donors],
        pre_mspe=study.mspe(after=False)[rows, donors],
        post_mspe=study.mspe(after=True)[rows, donors],
    )


def path(study: PooledFits, row: int) -> pd.DataFrame:
    """One event's outcomes by date."""
    event = study.events[row]
    actual, synthetic = (paths[row, event.treated] for paths in (study.actual, study.synthetic))
    table = pd.DataFrame({"actual": actual, "synthetic": synthetic, "gap": actual - synthetic})
    return table.dropna().set_axis(study.design.panel.dates[event.window].rename("time"))


def compare_inference(study: PooledFits, draws: int, seed: int) -> pd.DataFrame:
    """A row for each method. The rejection rate is that of the uniform test under each null."""
    rows, methods = [], [*PAPER_INFERENCES, *["shared"] * study.shared]
    with progress_bar(len(methods), "Methods of inference") as bar:
        for inference in methods:
            result = study.infer(inference, draws, seed)
            rate = getattr(result, "uniform_rejection_rate", 1 - study.level)
            if inference == "shared":
                rate = uniform_size(study, float(study.main_test.variance_inflation))
            term = "mean" if inference == "mean" else "hodges_lehmann"
            rows.append(
                {"inference": inference, "term": term}
                | {name: float(getattr(result, name)) for name in ("estimate", *_TEST)}
                | dict(zip(("critical_low", "critical_high"), result.critical_values, strict=True))
                | {"uniform_rejection_rate": np.nan if inference == "mean" else float(rate)}
            )
            bar.update(1)
    return pd.DataFrame(rows)


def uniform_size(study: PooledFits, inflation: float) -> float:
    """How often the test of independent ranks rejects a true null, by the normal law."""
    normal = NormalDist()
    return 2 * normal.cdf(normal.inv_cdf((1 - study.level) / 2) / inflation**0.5)


def null_ranks(study: PooledFits) -> dict[str, np.ndarray]:
    """The events' ranks once a zero effect, or the mean effect, is taken off."""
    own = study.own(study.effects)
    nulls = {"zero": 0, "constant": own.mean()}
    return {
        name: rank(own - effect, study.effects, study.donors, study.level)["rank"]
        for name, effect in nulls.items()
    }


def rank_tests(study: PooledFits) -> pd.DataFrame:
    """Both tests of uniform ranks, under both nulls."""
    tests = {"kolmogorov_smirnov": kolmogorov_smirnov, "anderson_darling": anderson_darling}
    inflation = float(study.main_test.variance_inflation) if study.shared else 1
    rows = [
        (null, name, *test(ranks, inflation))
        for null, ranks in null_ranks(study).items()
        for name, test in tests.items()
    ]
    return pd.DataFrame(rows, columns=["effect", "test", "statistic", "p_value"])


def placebo_summary(study: PooledFits) -> pd.Series:
    """The shape of all placebo elasticities together."""
    values = study.effects[study.donors]
    normality = dict(zip(("shapiro_wilk", "p_value"), shapiro_wilk(values), strict=True))
    return pd.Series({"placebos": len(values), **moments(values), **normality})
