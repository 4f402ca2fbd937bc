"""Do the wage hazard's intervals cover with ten regions, as in Canada, and with fifty?"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxwage import hazard, simulate
from jaxwage.errors import check_count
from jaxwage.montecarlo import Study, Sweep
from jaxwage.numerics.batching import map_rows
from jaxwage.studies._parts import counts, one_measure, split_terms
from jaxwage.studies._rates_figure import plot_rates

QUARTERS, GRID = 6, hazard.Grid(np.arange(7.0, 14.1, 0.5))
CUTS, BANDS = (0.0, 0.5, 1.5, 2.5), ("below", "at", "0.5 to 1", "1.5 to 2")
EFFECTS = simulate.Effects(job_loss=0.2, non_compliance=0.2, spillover=0.2)
WAGE_LEVEL = simulate.Dynamics(regional=0.08, noise=0.04, persistence=0.8)
DISPERSION = simulate.Dynamics(regional=0.08)
POPULATION = 50, 200  # economies, and regions in each, behind the true values


def hazard_coverage(
    regions: Sequence[int] = (10, 50), *, size: int = 400, draws: int = 49
) -> Study:
    """The coverage of the wage hazard's clustered and bootstrap intervals, by number of regions.

    Args:
        regions: Numbers of regions, which are the clusters.
        size: Workers in each region and quarter.
        draws: Refits of the cluster bootstrap. The score bootstrap takes 999 draws.
    """
    check_count("size", size, least=20)

    def replicate(key: PRNGKeyArray, regions: int) -> dict[str, Any]:
        economy_key, sample_key, refit_key, score_key = jax.random.split(key, 4)
        economy, design = _setting(economy_key, regions)
        sample = simulate.draw_sample(sample_key, economy, simulate.Survey(size))
        table = hazard.count_events(
            GRID, sample.wages.ravel(), sample.group.ravel(), groups=design.groups
        )
        cluster = jnp.tile(jnp.arange(regions), QUARTERS)
        fit = hazard.fit(design, table, cluster=cluster, max_clusters=regions)
        refits = hazard.bootstrap(refit_key, design, table, fit, draws=draws)
        score = hazard.score_bootstrap(score_key, design, table, fit)
        intervals = {
            "clustered": [end[-len(BANDS) :] for end in fit.interval()],
            "bootstrap": refits.interval(),
            "score_bootstrap": (score.conf_low, score.conf_high),
        }
        # A failure leaves NaN in the interval, and is counted.
        return {
            name: {"conf_low": low, "conf_high": high} for name, (low, high) in intervals.items()
        }

    grid, name = {"regions": counts("regions", regions, least=4)}, "hazard-coverage"
    return Study(replicate, grid, name=name, replications=400, summarize=_table, plot=_figure)


def _setting(key: PRNGKeyArray, regions: int) -> tuple[simulate.Economy, hazard.Design]:
    """Regions whose minimums rise independently, and a model with region and quarter effects."""
    schedule_key, economy_key = jax.random.split(key)
    rises = jax.random.bernoulli(schedule_key, 0.3, (QUARTERS, regions))
    schedule = 7.5 + 0.5 * jnp.cumsum(rises, axis=0)
    economy = simulate.draw_economy(
        economy_key, schedule, effects=EFFECTS, wage_level=WAGE_LEVEL, dispersion=DISPERSION
    )
    region = jnp.tile(jnp.eye(regions)[:, 1:], (QUARTERS, 1))
    quarter = jnp.repeat(jnp.eye(QUARTERS)[:, 1:], regions, axis=0)
    return economy, hazard.Design(GRID, schedule.ravel(), jnp.hstack([region, quarter]), bands=CUTS)


@cache
def _population_effects(economies: int, regions: int) -> np.ndarray:
    """The band effects in each of many large economies, whose workers are all counted."""

    def effects(key: PRNGKeyArray) -> Array:
        return simulate.true_hazard(*_setting(key, regions)).coefficients[-len(BANDS) :]

    # The regions' dummies, and the information's products with them, are most of a fit's memory.
    keys, elements = jax.random.split(jax.random.key(0), economies), 16 * QUARTERS * regions**2
    return np.asarray(map_rows(jax.jit(effects), keys, elements=elements))


def _table(sweep: Sweep) -> pd.DataFrame:
    # Clustered intervals aim at the effects in the population that the regions are drawn from.
    effects = pd.DataFrame(_population_effects(*POPULATION), columns=pd.Index(BANDS))
    terms = [name.replace(".conf_low", "") for name in sweep.outputs if "conf_low" in name]
    measures = sweep.performance({term: effects[BANDS[int(term[-2])]].mean() for term in terms})
    table = split_terms(one_measure(measures, "coverage"), inference=None, band=BANDS)
    return table.join(
        effects.agg(["mean", "sem"]).T.set_axis(["truth", "truth_mc_error"], axis=1), on="band"
    )


def _figure(sweep: Sweep, ax: Any) -> Any:
    panel, x = {"regions": "{} regions"}, ("band", "Band, in dollars above the minimum")
    return plot_rates(sweep.tidy(), ax, x=x, line="inference", panel=panel, nominal=0.95)
