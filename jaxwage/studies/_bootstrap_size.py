"""Trede's section 5: how often does each test reject the true value of Theil's index?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage import inequality
from jaxwage.errors import InputError, check_count
from jaxwage.inequality.names import METHODS, Resampling, index_named
from jaxwage.montecarlo import Study, Sweep
from jaxwage.studies._parts import listed
from jaxwage.studies._size_figure import plot_size_errors

# The paper's a = 100, b = 2.8, c = 1.7, which mirrors German household incomes.
POPULATION = inequality.SinghMaddala(b=2.8, c=1.7, scale=100 ** (-1 / 2.8))


def bootstrap_size(
    sizes: Sequence[int] = (50, 500),
    under_null: Sequence[bool] = (False, True),
    *,
    index: str = "theil",
    resampling: Resampling = "nonparametric",
    draws: int = 999,
) -> Study:
    """The size of the normal test and five bootstrap tests of an inequality index (Trede).

    Args:
        sizes: Sample sizes.
        under_null: Whether resampling imposes the null; both by default.
        index: The index, named as in `measure_inequality`.
        resampling: The resampling scheme.
        draws: Resamples for each test.
    """
    measure = index_named(index)
    if not -POPULATION.b < measure._order < POPULATION.b * POPULATION.c:
        raise InputError(
            f"index={index!r} needs the moment of order {measure._order:g}, but the study's "
            "population has finite moments only between -2.8 and 4.76. Choose another index."
        )
    grid = {"n": listed("sizes", sizes), "under_null": np.ravel(under_null).tolist()}
    for size in grid["n"]:
        check_count("sizes", size, least=2)
    if not all(isinstance(choice, bool) for choice in grid["under_null"]):
        raise InputError(f"under_null={under_null!r} must hold True, False or both.")

    def replicate(key: PRNGKeyArray, shared_key: PRNGKeyArray, n: int, under_null: bool) -> dict:
        wages, truth = POPULATION.sample(key, n), measure.of(POPULATION)
        # A block of samples shares its resampling counts, so its bootstraps are one matrix product.
        test = inequality.bootstrap_test(
            shared_key,
            wages,
            truth,
            index=measure,
            resampling=resampling,
            under_null=under_null,
            draws=draws,
        )
        # The paper's variance divides by n, not n - 1, which stretches the t-ratio.
        stretched = test.estimate + (truth - test.estimate) * (n / (n - 1)) ** 0.5
        p_values = test.p_values | {"normal": test.p_value(stretched, "normal")}
        return {"ok": test.ok} | {method: {"p_value": p} for method, p in p_values.items()}

    reports = {"name": "bootstrap-size", "summarize": _table, "plot": _figure}
    return Study(replicate, grid, block=200, replications=20_000, **reports)


def _table(sweep: Sweep, alphas: Sequence[float] = (0.01, 0.05, 0.1)) -> pd.DataFrame:
    table = sweep.rejection_rates(alphas).rename(columns={"term": "method"})
    order = table["method"].map(METHODS[::-1].index)
    table = table.assign(order=order).sort_values(["n", "under_null", "order", "alpha"])
    return table.drop(columns="order").reset_index(drop=True)


def _figure(sweep: Sweep, ax: Any) -> Any:
    return plot_size_errors(_table(sweep, [step / 100 for step in range(1, 100)]), ax)
