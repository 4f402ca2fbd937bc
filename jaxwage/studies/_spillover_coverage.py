"""Do the intervals of Stewart's effects cover, and what do they cover when wages heap?"""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage import quantiles, simulate
from jaxwage.errors import check_count
from jaxwage.montecarlo import Study, Sweep
from jaxwage.simulate.dials import check_dial
from jaxwage.studies._parts import dials, listed, one_measure, split_terms
from jaxwage.studies._rates_figure import plot_rates

INFERENCES = ("hall_sheather", "bofinger", "kernel", "bootstrap")
QUANTILES = (0.15, 0.2, 0.25, 0.3, 0.4)


def spillover_coverage(
    rounding: Sequence[float] = (0.0, 0.43),
    bin_width: Sequence[float | None] = (None, 0.5, 1.0),
    *,
    size: int = 2_500,
    draws: int = 199,
) -> Study:
    """The coverage of Stewart's four standard errors, with and without heaping.

    Args:
        rounding: Shares of wages reported in whole dollars. The CPS has 0.43.
        bin_width: Widths for interpolated quantiles; None for plain ones.
        size: Workers in each of the two periods.
        draws: Bootstrap resamples.
    """
    check_count("size", size, least=100)
    widths = [
        w if w is None else check_dial("bin_width", w) for w in listed("bin_width", bin_width)
    ]

    def replicate(key: PRNGKeyArray, rounding: float, bin_width: float | None) -> dict[str, Any]:
        sample_key, test_key = jax.random.split(key)
        survey = simulate.Survey(size, rounding=rounding)
        wages = simulate.draw_sample(sample_key, _economy(), survey).wages[:, 0]

        def estimate(inference: str) -> dict[str, Any]:
            options = {"inference": inference, "draws": draws, "bin_width": bin_width}
            found = quantiles.spillovers(test_key, wages, QUANTILES, **options)
            # A quantile without a standard error is NaN, and counts as failed by itself.
            return {"estimate": found.estimate, "std_error": found.std_error}

        return {inference: estimate(inference) for inference in INFERENCES}

    grid = {"rounding": dials("rounding", rounding), "bin_width": widths}
    name = "spillover-coverage"
    return Study(replicate, grid, name=name, replications=1_000, summarize=_table, plot=_figure)


def _economy() -> simulate.Economy:
    """One region without shocks: wages grow by 5%, and the minimum rises from 7.25 to 8.50."""
    return simulate.draw_economy(
        jax.random.key(0),
        jnp.array([[7.25], [8.5]]),
        effects=simulate.Effects(spillover=0.3, reach=0.35),
        wage_level=simulate.Dynamics(growth=0.05),
    )


def _table(sweep: Sweep) -> pd.DataFrame:
    economy = _economy()

    def interpolated(at: int, rounding: float, bin_width: float | None) -> Any:
        survey = simulate.Survey(rounding=rounding)
        return simulate.true_spillovers(economy, QUANTILES, survey=survey, bin_width=bin_width)[at]

    def unrounded(at: int) -> Any:
        return interpolated(at, 0.0, None)

    tables = []
    for truth in (unrounded, interpolated):
        places = product(INFERENCES, range(len(QUANTILES)))
        measures = sweep.performance({f"{name}[{at}]": partial(truth, at) for name, at in places})
        measures = split_terms(measures, inference=None, quantile=QUANTILES)
        table, bias = one_measure(measures, "coverage"), one_measure(measures, "bias")
        table.insert(2, "truth", truth.__name__)
        tables.append(table.assign(bias=bias["bias"], bias_mc_error=bias["mc_error"]))
    return pd.concat(tables, ignore_index=True)


def _figure(sweep: Sweep, ax: Any) -> Any:
    table = sweep.tidy()
    # Without rounding the two truths all but agree, so one row of panels serves.
    table = table.loc[(table["rounding"] > 0) | (table["truth"] == "unrounded")]
    table = table.sort_values("rounding", kind="stable")
    bins = [f"bins of {width:g}" if pd.notna(width) else "no bins" for width in table["bin_width"]]
    panel = {"rounding": "{:.0%} rounded", "truth": "{} truth", "bins": "{}"}
    x = "quantile", "Quantile of wages"
    return plot_rates(table.assign(bins=bins), ax, x=x, line="inference", panel=panel, nominal=0.95)
