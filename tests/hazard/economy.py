"""Workers of the paper's size and richest specification, drawn in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

CENTS = np.r_[300, 350, 400:2001:10]
SEGMENTS = [10, 12.5, 15, 17.5]
BANDS = [-0.4, -0.2, 0, 0.1, 0.3, 0.5, 1, 1.5, 2, 2.5, 3]
BAND_EFFECTS = [-1.6, -0.86, -0.72, 1.92, 0.79, 0.64, 0.38, 0.21, 0.26, 0.06, -0.01]
RECENT_EFFECTS = [0.3, 0.5, 0.8, -0.1, -0.1, 0, 0, 0.05, 0, 0, 0]
HEAPING = {"whole_dollar": 1.82, "ten_dollars": 0.4, "whole_dollar_at_minimum": -0.9}
TRUTH = np.r_[BAND_EFFECTS, RECENT_EFFECTS, list(HEAPING.values())]
OPTIONS = {
    "minimum_wage": "mw",
    "covariates": "C(educ) * C(age) + C(quarter) + C(year) + C(province) + C(province):(t + t2)",
    "segment_covariates": {1: "C(province):C(year)"},
    "wage_interactions": "C(province) + C(year)",
    "band_interactions": "recent",
    "heaping": list(HEAPING),
    "deflator": "cpi",
    "bins": CENTS / 100,
    "segments": SEGMENTS,
    "bands": BANDS,
    "cluster": "province",
}


@dataclass(frozen=True)
class Economy:
    """16,000 groups, with each cell's band, heaping dummies and hazard as (bin, group)."""

    groups: pd.DataFrame
    band: np.ndarray
    heaps: list[np.ndarray]
    hazards: np.ndarray


def _bin_of(nominal, prices):
    return np.searchsorted(CENTS, np.round(100 * (nominal / prices)))


def _groups(rng):
    levels = {"province": 10, "year": 20, "quarter": 4, "educ": 4, "age": 5}
    index = pd.MultiIndex.from_product(map(range, levels.values()), names=list(levels))
    groups = index.to_frame(index=False).astype(np.int16)
    province, date = groups.province.to_numpy(), (4 * groups.year + groups.quarter).to_numpy()
    prices = 0.9 * 1.005 ** np.arange(80)
    rises = rng.random((10, 80)) < 0.15
    wanted = np.round(prices[None] * rng.uniform(5.2, 8.6, (10, 80)) * 20) / 20
    minimum = wanted.copy()
    for quarter in range(1, 80):
        before = minimum[:, quarter - 1]
        due = rises[:, quarter] | (before < 5 * prices[quarter])
        minimum[:, quarter] = np.where(due, np.maximum(wanted[:, quarter], before), before)
    recent = minimum > minimum[:, np.maximum(np.arange(80) - 2, 0)]
    t = (groups.year - 9.5) / 10
    extra = {"cpi": prices[date], "mw": minimum[province, date], "recent": recent[province, date]}
    return groups.assign(year=groups.year + 1997, t=t, t2=t**2, **extra)


def economy(seed=0):
    rng = np.random.default_rng(seed)
    groups, bins = _groups(rng), np.arange(len(CENTS))[:, None]
    province, year = groups.province.to_numpy(), groups.year.to_numpy() - 1997
    prices, t = groups.cpi.to_numpy(), groups.t.to_numpy()
    own = _bin_of(groups.mw.to_numpy(), prices)
    band = np.searchsorted(np.round(100 * np.array(BANDS)), CENTS[:, None] - CENTS[own], "right")
    whole = np.zeros((len(CENTS) + 1, len(groups)), bool)
    for dollars in range(1, 30):
        whole[_bin_of(dollars, prices), np.arange(len(groups))] = True
    heaps = [whole[:-1], bins == _bin_of(10, prices), whole[:-1] & (bins == own)]

    def noise(*shape):
        return rng.normal(0, 0.08, shape)

    shifts = noise(5, 10)[:, province] + noise(5, 20)[:, year] + noise(5, 10)[:, province] * t
    shifts += noise(5, 10)[:, province] * t**2 + noise(5, 4, 5)[:, groups.educ, groups.age]
    shifts -= 0.25 * (groups.educ.to_numpy() - 1.5) + 0.15 * (groups.age.to_numpy() - 2)
    shifts[0] += noise(10, 20)[province, year]
    eta = shifts[np.searchsorted(SEGMENTS, CENTS / 100)] + (-6 + 1.2 * np.tanh(bins / 60))
    eta += CENTS[:, None] / 1000 * (noise(10)[province] + noise(20)[year])
    eta += np.r_[BAND_EFFECTS, 0][band] + np.r_[RECENT_EFFECTS, 0][band] * groups.recent.to_numpy()
    for heap, effect in zip(heaps, HEAPING.values(), strict=True):
        eta += effect * heap
    return Economy(groups, band.astype(np.int8), heaps, -np.expm1(-np.exp(eta)))


def draw_table(world, rows, seed=0):
    """The workers in each bin and group; the last row holds those above the bins."""
    rng, left = np.random.default_rng(seed), np.full(len(world.groups), rows // len(world.groups))
    table = []
    for hazard in world.hazards:
        table.append(rng.binomial(left, hazard))
        left = left - table[-1]
    return np.array([*table, left])


def draw_workers(world, rows, seed=0):
    """Microdata in random order, with sampling weights."""
    rng, table = np.random.default_rng(seed + 1), draw_table(world, rows, seed)
    cell = rng.permutation(np.repeat(np.arange(table.size, dtype=np.int32), table.ravel()))
    workers = world.groups.take(cell % table.shape[1]).reset_index(drop=True)
    workers["wage"] = np.r_[CENTS, 2500][cell // table.shape[1]] / 100 * workers.cpi
    workers["weight"] = rng.uniform(50, 450, len(cell))
    return workers
