"""How many events does Dube and Zipperer's mean-rank test need, and do shared donors harm it?"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxwage import simulate, synth
from jaxwage.errors import check_count, check_limit
from jaxwage.montecarlo import Study, Sweep
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.profile import shared_among
from jaxwage.studies._parts import counts, dials, split_terms
from jaxwage.studies._rates_figure import plot_rates

PRE, POST, QUARTERS = 16, 8, 80
MINIMUM, RISE, MOST_REGIONS = 7.25, 0.25, 1_000


def pooled_power(
    events: Sequence[int] = (5, 10, 20, 30),
    job_loss: Sequence[float] = (0.0, 0.1, 0.2),
    *,
    donors: int = 20,
    draws: int = 199,
) -> Study:
    """The size and power of the mean-rank test by the number of events, with shared donors.

    Args:
        events: Numbers of events. Each is a region that raises its minimum once, by 25%.
        job_loss: Shares of the jobs below the minimum that are lost; 0 gives the size.
        donors: The regions that never raise it, and serve every event.
        draws: Of the permutation test.
    """
    events, job_loss = counts("events", events, least=1), dials("job_loss", job_loss)
    check_count("donors", donors, least=2)
    check_limit("regions (events plus donors)", max(events) + donors, MOST_REGIONS)
    check_count("draws", draws, least=39)  # with fewer, no two-sided p-value reaches 0.05

    def replicate(key: PRNGKeyArray, start_dates: int) -> dict[str, Any]:
        keys, treated = jax.random.split(key, 4), jnp.arange(max(events))
        is_donor = jnp.arange(len(treated) + donors) >= len(treated)
        starts = PRE + jax.random.randint(keys[0], treated.shape, 0, start_dates)
        raised = (
            jnp.arange(QUARTERS)[:, None] >= jnp.append(starts, jnp.full(donors, QUARTERS))[None]
        )
        schedule = MINIMUM * (1 + RISE * raised)
        economy = simulate.draw_economy(
            keys[1], schedule, wage_level=simulate.Dynamics(regional=0.08)
        )
        untreated = simulate.draw_sample(keys[2], economy, simulate.Survey(2_000)).employment
        windows = starts[:, None] + jnp.arange(-PRE, POST)[None]
        # Job loss begins with the rise, so one set of weights serves every share.
        fits = map_rows(
            lambda rows: _fit_units(untreated[rows[:PRE]], donors),
            windows,
            elements=10 * PRE * donors * len(is_donor),
        )

        def test(share: Array, count: Array) -> dict[str, Any]:
            harmed = economy.with_effects(job_loss=share)
            panel = untreated * harmed.employment / harmed.with_minimum(MINIMUM).employment
            actual = panel[windows[:, PRE:]].mT
            effects = synth.elasticities(actual, fits.weights @ actual[:, -donors:], RISE)
            mask = (treated < count)[:, None] & is_donor[None]
            uniform = synth.hodges_lehmann(effects[treated, treated], effects, donor_mask=mask)
            permuted = synth.randomization_test(
                keys[3], effects, treated, donor_mask=mask, inference="permutation", draws=draws
            )
            ok = fits.ok.all() & uniform.ok & permuted.ok
            tests = {"uniform": uniform, "permutation": permuted}
            return {name: {"p_value": each.p_value, "ok": ok} for name, each in tests.items()}

        every = jax.vmap(jax.vmap(test, (None, 0)), (0, None))
        with shared_among(len(job_loss) * len(events)):
            return every(jnp.array(job_loss), jnp.array(events))

    def table(sweep: Sweep) -> pd.DataFrame:
        rates = sweep.rejection_rates([0.05])
        timing = rates.pop("start_dates").gt(1).map({True: "staggered", False: "simultaneous"})
        rates.insert(0, "timing", timing)
        return split_terms(rates, inference=None, job_loss=job_loss, events=events)

    grid, name = {"start_dates": [QUARTERS - PRE - POST + 1, 1]}, "pooled-power"
    return Study(replicate, grid, name=name, replications=1_000, summarize=table, plot=_figure)


def _fit_units(before: Array, donors: int) -> synth.SimplexWeights:
    """Every unit's weights on the donors other than itself, as the permutation test needs."""

    def fit(own: Array, pool: Array) -> synth.SimplexWeights:
        return synth.simplex_weights(before[:, -donors:], own, donor_mask=pool)

    with shared_among(before.shape[1]):
        return jax.vmap(fit)(before.T, ~jnp.eye(before.shape[1], dtype=bool)[:, -donors:])


def _figure(sweep: Sweep, ax: Any) -> Any:
    panel = {"timing": "{} rises", "job_loss": "job loss {:g}"}
    x = "events", "Number of events"
    return plot_rates(sweep.tidy(), ax, x=x, line="inference", panel=panel, nominal=0.05)
