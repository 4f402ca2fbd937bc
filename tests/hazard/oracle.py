"""A small economy with every kind of term, and its dense design built cell by cell."""

from functools import cache

import equinox as eqx
import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxwage as jw
from jaxwage import hazard

EDGES = np.arange(50, 125, 5) / 10
GRID = hazard.Grid(EDGES, [8.0])
BANDS, COMING = [-0.5, 0.0, 0.5, 1.0, 2.0], [0.0, 0.5]
CLUSTERS, GROUPS = 8, 96
CLUSTER = np.arange(GROUPS) % CLUSTERS
_rng = np.random.default_rng(1)
PRICES = _rng.uniform(0.9, 1.3, GROUPS)
INPUTS = {
    "minimum_wage": np.round(PRICES * _rng.uniform(5.2, 9.2, GROUPS), 2),
    "covariates": np.column_stack([_rng.normal(size=GROUPS), CLUSTER == 1, CLUSTER == 2]),
    "deflator": PRICES,
    "wage_interactions": _rng.normal(size=(GROUPS, 1)) / 10,
    "band_interactions": _rng.integers(0, 2, (GROUPS, 1)).astype(float),
    "coming_minimum": np.where(_rng.random(GROUPS) < 0.5, np.round(PRICES * 9.4, 2), 0),
}
HEAPING = ["whole_dollar", "ten_dollars", "whole_dollar_at_minimum", "ten_dollars_at_minimum"]

_design = eqx.filter_jit(hazard.Design)


def design(**changes):
    options = {"bands": BANDS, "coming_bands": COMING, "heaping": HEAPING}
    return _design(GRID, segment_columns=[[0, 1, 2], [0]], **options, **INPUTS | changes)


def dense(**changes):
    """The design as (bin, group, coefficient), straight from the definitions."""
    return _dense(**changes) if changes else _unchanged()


@cache
def _unchanged():
    return _dense()


def _dense(**changes):
    inputs = INPUTS | changes

    def cell(b, g):
        def bin_of(nominal):
            return int((np.round(nominal / PRICES[g], 2) > EDGES).sum())

        def bands(nominal, cuts):
            band = (EDGES[b] - EDGES[bin_of(nominal)] >= np.array(cuts)).sum()
            return (np.arange(len(cuts)) == band) * (nominal > 0)

        x, low, minimum = inputs["covariates"][g], EDGES[b] <= 8, inputs["minimum_wage"][g]
        whole, ten = any(bin_of(n) == b for n in range(1, 30)), bin_of(10) == b
        at, own = minimum > 0 and bin_of(minimum) == b, bands(minimum, BANDS)
        controls = [np.arange(len(EDGES)) == b, x * low, x[:1] * (not low)]
        effects = [own, own * inputs["band_interactions"][g], [whole, ten, whole & at, ten & at]]
        slopes, coming = inputs["wage_interactions"][g] * EDGES[b], inputs["coming_minimum"][g]
        return np.concatenate([*controls, slopes, *effects, bands(coming, COMING)])

    return np.array([[cell(b, g) for g in range(GROUPS)] for b in range(len(EDGES))])


@cache
def truth():
    coefficients = np.random.default_rng(2).normal(size=design().size) * 0.2
    coefficients[: len(EDGES)] -= 2.6
    coefficients[design().terms["bands"]] = [-1.5, -0.8, 1.2, 0.5, 0.2]
    return coefficients


@cache
def counts(seed=0, workers=400):
    rng, left, events = np.random.default_rng(seed), np.full(GROUPS, workers), []
    for row in -np.expm1(-np.exp(dense() @ truth())):
        events.append(rng.binomial(left, row))
        left = left - events[-1]
    return hazard.risk_sets(np.array(events), left)


def fit(design, counts, **options):
    return hazard.fit(design, counts, cluster=CLUSTER, max_clusters=CLUSTERS, **options)


OPTIONS = {
    "minimum_wage": "mw",
    "covariates": "x",
    "segment_covariates": {1: "north + south"},
    "wage_interactions": "z",
    "band_interactions": "recent",
    "coming_minimum": "next_mw",
    "coming_bands": COMING,
    "heaping": HEAPING,
    "deflator": "cpi",
    "bins": EDGES,
    "segments": [8.0],
    "bands": BANDS,
    "counts": "n",
    "cluster": "region",
    "inference": "analytic",
}


def frame():
    """`counts()` as a DataFrame with a row a cell."""
    names = ["mw", "x", "north", "south", "cpi", "z", "recent", "next_mw"]
    groups = pd.DataFrame(np.column_stack(list(INPUTS.values())), columns=names)
    table = np.vstack([counts().events, (counts().at_risk - counts().events)[-1:]])
    cells = groups.assign(region=CLUSTER).iloc[np.tile(np.arange(GROUPS), len(table))]
    wages = np.outer([*EDGES, 30], PRICES)
    return cells.assign(wage=wages.ravel(), n=table.ravel()).reset_index(drop=True)


def fit_frame(data, **changes):
    return jw.fit_wage_hazard(data, "wage", **OPTIONS | changes)


def glm(matrix, counts, times=1.0, keep=True):
    """statsmodels' coefficients on the cells to keep, and each cluster's score and information."""
    events, at_risk = np.asarray(counts.events) * times, np.asarray(counts.at_risk) * times
    keep = keep & (at_risk > 0)
    x, d, r = matrix[keep], events[keep], at_risk[keep]
    family = sm.families.Binomial(sm.families.links.CLogLog())
    result = sm.GLM(d / r, x, family, var_weights=r).fit(tol=1e-13, maxiter=60)
    score = result.model.score_obs(result.params, scale=1.0)
    weight = result.model.hessian_factor(result.params, scale=1.0, observed=False)
    members = [np.broadcast_to(c == CLUSTER, keep.shape)[keep] for c in range(CLUSTERS)]
    scores = np.array([score[rows].sum(axis=0) for rows in members])
    return result.params, scores, np.array([x[m].T * weight[m] @ x[m] for m in members])


def sandwich(scores, informations):
    influence = np.linalg.solve(informations.sum(axis=0), scores.T)
    return influence @ influence.T * len(scores) / (len(scores) - 1)
