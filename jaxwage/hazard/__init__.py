"""The hazard model of the wage distribution of Brochu, Green, Lemieux and Townsend (2018)."""

from jaxwage.hazard._bootstrap import Bootstrap, bootstrap
from jaxwage.hazard._counts import Counts, count_events, risk_sets
from jaxwage.hazard._design import Design
from jaxwage.hazard._distribution import (
    Counterfactual,
    Curve,
    Distribution,
    cell_hazards,
    counterfactual,
    distribution,
    spillover_reach,
)
from jaxwage.hazard._fit import Fit, fit
from jaxwage.hazard._grid import Grid
from jaxwage.hazard._joint import JointTest, joint_test
from jaxwage.hazard._score import ScoreBootstrap, score_bootstrap, score_test
from jaxwage.hazard._spike import SpikeTest, spike_test
from jaxwage.hazard._turnover import (
    Flows,
    LongRun,
    ShortRun,
    Turnover,
    classify,
    decompose_long_run,
    decompose_short_run,
    turnover,
)

__all__ = [
    "Bootstrap",
    "Counterfactual",
    "Counts",
    "Curve",
    "Design",
    "Distribution",
    "Fit",
    "Flows",
    "Grid",
    "JointTest",
    "LongRun",
    "ScoreBootstrap",
    "ShortRun",
    "SpikeTest",
    "Turnover",
    "bootstrap",
    "cell_hazards",
    "classify",
    "count_events",
    "counterfactual",
    "decompose_long_run",
    "decompose_short_run",
    "distribution",
    "fit",
    "joint_test",
    "risk_sets",
    "score_bootstrap",
    "score_test",
    "spike_test",
    "spillover_reach",
    "turnover",
]
