"""The hazard family's jobs."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks import hazard as paper
from benchmarks.gpu.job import Call, Job, study_job
from jaxwage import hazard


def _drawn_counts(design: hazard.Design, workers: int) -> hazard.Counts:
    """So many lognormal wages in each group. Half of those below the minimum rise to it."""
    rng, edges = np.random.default_rng(0), design.grid.edges
    wages = rng.lognormal(np.log(14), 0.55, (workers, design.groups))
    minimums = np.asarray(design.minimum_wage) / np.asarray(design.deflator)
    wages = np.where(rng.random(wages.shape) < 0.5, np.maximum(wages, minimums), wages)
    cells = np.searchsorted(edges, wages.round(2)) * design.groups + np.arange(design.groups)
    table = np.bincount(cells.ravel(), minlength=(len(edges) + 1) * design.groups)
    events = table.reshape(-1, design.groups).astype(float)
    return hazard.Counts(events[:-1], events[::-1].cumsum(axis=0)[:0:-1], valid=np.array(True))


def _small_refits(draws: int) -> Call:
    """Twenty regions in ten years, with a dummy for each, on 60 bins in two segments."""
    region, year = np.divmod(np.arange(200), 10)
    rises = np.random.default_rng(0).random((20, 10)) < 0.3
    dummies = np.hstack([np.eye(20)[region, 1:], np.eye(10)[year, 1:]])
    grid = hazard.Grid(np.arange(60, 180, 2) / 10, [13])
    minimums = 7.2 + 0.4 * rises.cumsum(axis=1).ravel()
    design = hazard.Design(grid, minimums, dummies, bands=[-0.4, 0, 0.2, 0.6, 1, 2])

    def errors(key: Any, design: hazard.Design, counts: hazard.Counts) -> Any:
        fitted = hazard.fit(design, counts, cluster=region, max_clusters=20)
        return hazard.bootstrap(key, design, counts, fitted, draws=draws).std_error

    return errors, jax.random.key(0), design, _drawn_counts(design, 500)


def _paper_size() -> Call:
    """The design of `benchmarks.hazard`, with data that are quicker to draw."""
    levels = {"date": 80, "province": 10, "educ": 4, "age": 5}
    groups = pd.DataFrame(np.indices([*levels.values()]).reshape(4, -1).T, columns=[*levels])
    date, province = groups["date"].to_numpy(), groups["province"].to_numpy()
    rises = np.random.default_rng(0).random((80, 10)) < 0.1
    schedule, t = np.round(110 * 1.07 ** rises.cumsum(axis=0)) / 20, (date // 4 - 9.5) / 10
    groups = groups.assign(year=date // 4, quarter=date % 4, t=t, t2=t**2, cpi=1.005**date)
    groups["mw"] = schedule[date, province]
    groups["recent"] = groups["mw"] > schedule[np.maximum(date - 2, 0), province]
    design = paper.structured(groups)

    def errors(design: hazard.Design, counts: hazard.Counts, cluster: Any) -> Any:
        return hazard.fit(design, counts, cluster=cluster, max_clusters=10).std_error

    return errors, design, _drawn_counts(design, paper.ROWS // design.groups), province


JOBS = [
    study_job("hazard-coverage", 64, 2_000, regions=50),
    Job("99 refits of a small hazard", partial(_small_refits, 99), 2_000),
    Job("The hazard of 2.6 million cells", _paper_size, 2_000),
]
