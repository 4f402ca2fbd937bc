import jax
import numpy as np

from jaxwage import hazard, inequality, simulate
from tests.contract import check_contract

GRID = hazard.Grid([8.0, 9.0, 10.0, 12.0])


def test_every_function_keeps_the_contract():
    """`true_hazard` only hands `expected_counts` to `hazard.fit`, which has its own test."""

    def everything(key, job_loss):
        schedule = simulate.draw_schedule(key, quarters=2, regions=2, chance=1.0, rise=job_loss)
        effects = simulate.Effects(job_loss=job_loss, non_compliance=0.1, spillover=0.2)
        survey, educ = simulate.Survey(5, rounding=0.3), simulate.Trait("educ", [0.0, job_loss])
        economy = simulate.draw_economy(key, schedule, effects=effects, traits=educ, inflation=0.1)
        truths = [
            schedule,
            economy.groups,
            simulate.draw_predictors(key, economy, 2),
            simulate.true_cdf(economy, [9.0]),
            simulate.true_spillovers(economy, [0.2], survey=survey, bin_width=0.5),
            simulate.true_trend(economy, [0.2]),
            simulate.true_inequality(economy, inequality.Theil()),
            simulate.true_elasticity(economy, 0, post_mask=[False, True]),
            simulate.true_turnover(economy, [9.0]).movers,
            simulate.expected_counts(economy, GRID).events,
        ]
        return economy, simulate.draw_sample(key, economy, survey), truths

    check_contract(everything, jax.random.split(jax.random.key(0), 3), np.array([0.1, 0.3, 0.5]))
