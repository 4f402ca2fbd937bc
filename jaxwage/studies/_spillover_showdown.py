"""Brochu and his co-authors' charge: do quantile methods mistake job loss for spillovers?"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage import hazard, quantiles, simulate
from jaxwage.errors import check_count
from jaxwage.montecarlo import Study, Sweep
from jaxwage.simulate.dials import check_dial
from jaxwage.studies._parts import dials, one_measure
from jaxwage.studies._rates_figure import plot_rates

QUANTILES, GRID = (0.2, 0.25, 0.3), hazard.Grid(np.arange(6.0, 16.1, 0.25))
CUTS = (0.0, 0.25, 1.25, 2.5)
TERMS = {
    "quantile": ("joint test", "quantile 0.2", "quantile 0.25", "quantile 0.3"),
    "hazard": ("joint test", "band 0.25 to 1", "band 1.25 to 2.25"),
}


def spillover_showdown(
    job_loss: float = 0.5,
    spillover: float = 0.2,
    *,
    spacing: Sequence[float] = (0.0, 0.5),
    size: int = 2_000,
) -> Study:
    """The quantile and the hazard method under job loss, true spillovers, both and neither.

    Args:
        job_loss: The share of the jobs below the minimum that are lost, where there is job loss.
        spillover: The dial of `simulate.Effects`, where there are spillovers.
        spacing: The dollars between the four levels of the regions' minimums, up to 0.5.
        size: Workers in each of 8 regions and 2 periods. Half of the regions raise their minimum.
    """
    check_count("size", size, least=100)

    def replicate(key: PRNGKeyArray, spacing: float, job_loss: float, spillover: float) -> dict:
        sample_key, test_key = jax.random.split(key)
        economy, design = _setting(spacing, job_loss, spillover)
        sample = simulate.draw_sample(sample_key, economy, simulate.Survey(size))
        wages, weights = (each[:, :4].reshape(2, -1) for each in (sample.wages, sample.weights))
        shift = quantiles.spillovers(test_key, wages, QUANTILES, weights=weights, band_draws=499)
        table = hazard.count_events(GRID, sample.wages.ravel(), sample.group.ravel(), groups=16)
        fit = hazard.fit(design, table)
        joint = hazard.joint_test(fit, design.spillovers)
        return {
            "quantile": _outputs(shift.joint_p_value, shift.estimate, shift.p_value),
            "hazard": _outputs(joint.p_value, fit.coefficients[-2:], fit.p_value()[-2:]),
        }

    grid = {
        "spacing": dials("spacing", spacing),
        "job_loss": sorted({0.0, check_dial("job_loss", job_loss)}),
        "spillover": sorted({0.0, check_dial("spillover", spillover)}),
    }
    name = "spillover-showdown"
    return Study(replicate, grid, name=name, replications=800, summarize=_table, plot=_figure)


def _setting(spacing: float, job_loss: float, spillover: float) -> tuple[Any, hazard.Design]:
    """No shocks, so that nothing but the minimum moves wages and both methods' errors are right."""
    before = 7.25 + spacing * (jnp.arange(8) % 4 - 1.5)
    schedule = jnp.stack([before, before.at[:4].add(1.75)])
    effects = simulate.Effects(job_loss=job_loss, non_compliance=0.1, spillover=spillover)
    still = simulate.Dynamics()
    economy = simulate.draw_economy(
        jax.random.key(0), schedule, effects=effects, wage_level=still, employment=still
    )
    return economy, hazard.Design(GRID, schedule.ravel(), bands=CUTS)


def _outputs(joint: Any, estimates: Any, p_values: Any) -> dict[str, Any]:
    # A failure leaves NaN, and is counted.
    return {"joint": {"p_value": joint}, "estimate": estimates, "p_value": p_values}


def _targets(*cell: float) -> dict[str, list[float]]:
    """What each method would find in the whole population."""
    economy, design = _setting(*cell)
    shift = simulate.true_spillovers(economy, QUANTILES, regions=np.arange(8) < 4)
    bands = simulate.true_hazard(economy, design).coefficients[-2:]
    return {"quantile": [np.nan, *shift.tolist()], "hazard": [np.nan, *bands.tolist()]}


def _table(sweep: Sweep) -> pd.DataFrame:
    measures, keys = sweep.performance(), [*sweep.grid, "term"]
    means = one_measure(measures, "mean").rename(columns={"mc_error": "mean_mc_error"})
    table = one_measure(measures, "rejection_rate")
    table = table.merge(means[[*keys, "mean", "mean_mc_error"]], how="left", on=keys)
    targets = {cell: _targets(*cell) for cell in sweep.grid.itertuples(index=False, name=None)}
    rows = []
    for *cell, term in table[keys].itertuples(index=False):
        method = next(name for name in TERMS if term.startswith(name))
        at = 0 if term.endswith("joint") else 1 + int(term[-2])
        rows.append((method, TERMS[method][at], targets[tuple(cell)][method][at]))
    methods, terms, aims = zip(*rows, strict=True)
    table.insert(3, "method", methods)
    return table.assign(term=terms, target=aims)


def _figure(sweep: Sweep, ax: Any) -> Any:
    table = sweep.tidy().query("term == 'joint test'")
    names = np.array(["neither", "spillovers", "job loss", "both"])
    table = table.assign(economy=names[2 * (table["job_loss"] > 0) + (table["spillover"] > 0)])
    panel = {"spacing": 'Tests of "no spillover",\nminimums {:.2f} dollars apart'}
    x = "economy", "What the minimum does, besides a spike"
    return plot_rates(table, ax, x=x, line="method", panel=panel, nominal=0.05)
