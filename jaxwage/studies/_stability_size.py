"""Do Harvey and Bernstein's tests tell a drifting wage distribution from a stable one?"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage import simulate, statespace
from jaxwage.errors import check_count
from jaxwage.montecarlo import Study, Sweep
from jaxwage.numerics.quantile import weighted_quantile
from jaxwage.studies._parts import dials, split_terms
from jaxwage.studies._rates_figure import plot_rates

METHODS: dict[str, dict[str, Any]] = {
    "asymptotic_8_lags": {"inference": "asymptotic", "lags": 8},
    "simulated_8_lags": {"inference": "simulated", "lags": 8},
    "simulated": {"inference": "simulated"},
    "parametric": {"inference": "asymptotic", "correction": "parametric"},
}


def stability_size(
    walk: Sequence[float] = (0.0, 0.005, 0.015),
    persistence: Sequence[float] = (0.0, 0.7),
    *,
    quarters: int = 83,
    size: int = 500,
    draws: int = 199,
) -> Study:
    """The size and power of the stationarity and stability tests on wage deciles.

    Args:
        walk: Standard deviations of the lasting quarterly shocks to log dispersion; 0 gives the
            size. The wage level always wanders.
        persistence: AR(1) coefficients of the passing shocks to dispersion.
        quarters: The length of the series. The paper has 83.
        size: Workers surveyed each quarter.
        draws: Behind the simulated p-values.
    """
    check_count("quarters", quarters, least=24)
    check_count("size", size, least=20)
    grid = {"persistence": dials("persistence", persistence), "walk": dials("walk", walk)}

    def replicate(key: PRNGKeyArray, persistence: float, walk: float) -> dict[str, Any]:
        economy_key, sample_key, null_key = jax.random.split(key, 3)
        economy = simulate.draw_economy(
            economy_key,
            jnp.zeros((quarters, 1)),
            wage_level=simulate.Dynamics(growth=0.005, walk=0.01),
            dispersion=simulate.Dynamics(walk=walk, noise=0.03, persistence=persistence),
        )
        wages = simulate.draw_sample(sample_key, economy, simulate.Survey(size)).wages[:, 0]
        deciles = jnp.log(jax.vmap(weighted_quantile, (0, None))(wages, jnp.arange(1, 10) / 10))

        def run(test: Any, series: Any) -> dict[str, Any]:
            found = {name: test(null_key, series, draws=draws, **METHODS[name]) for name in METHODS}
            return {name: {"p_value": each.p_value, "ok": each.ok} for name, each in found.items()}

        return {
            "stationarity": run(statespace.stationarity_test, deciles[:, 8] - deciles[:, 0]),
            "stability": run(statespace.stability_test, deciles),
        }

    name = "stability-size"
    return Study(replicate, grid, name=name, replications=600, summarize=_table, plot=_figure)


def _table(sweep: Sweep) -> pd.DataFrame:
    return split_terms(sweep.rejection_rates([0.05]), test=None, method=None)


def _figure(sweep: Sweep, ax: Any) -> Any:
    panel = {"persistence": "persistence {:g}", "test": "{} test"}
    x = "walk", "Lasting shocks to log dispersion\n(standard deviation a quarter)"
    return plot_rates(sweep.tidy(), ax, x=x, line="method", panel=panel, nominal=0.05)
