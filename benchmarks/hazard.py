"""The wage hazard at the size of Brochu et al., against glum on a sparse design.

16,000 groups by 163 bins make 2.6 million cells, and the paper's richest specification has 709
coefficients once its 28 collinear columns are dropped. jaxwage finds those itself; glum is told.
The workers come from the simulated economy, whose hazards are not exactly proportional.
"""

import warnings
from importlib import import_module
from typing import Any

import jax
import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import linalg, sparse

import jaxwage as jw
from benchmarks._apart import apart
from benchmarks.harness import (
    Timing,
    agree,
    case,
    compare,
    cores,
    duration,
    main,
    measure,
    peak_gigabytes,
    report,
)
from jaxwage import hazard, simulate

ROWS = 2_000_000
CENTS, SEGMENTS = np.r_[300, 350, 400:2001:10], [10, 12.5, 15, 17.5]
BANDS = [-0.4, -0.2, 0, 0.1, 0.3, 0.5, 1, 1.5, 2, 2.5, 3]
HEAPING = ["whole_dollar", "ten_dollars", "whole_dollar_at_minimum"]
GRID, EFFECTS = hazard.Grid(CENTS / 100, SEGMENTS), 2 * len(BANDS) + len(HEAPING)
OPTIONS = {
    "minimum_wage": "mw",
    "covariates": "C(educ) * C(age) + C(quarter) + C(year) + C(province) + C(province):(t + t2)",
    "segment_covariates": {1: "C(province):C(year)"},
    "wage_interactions": "C(province) + C(year)",
    "band_interactions": "recent",
    "heaping": HEAPING,
    "deflator": "cpi",
    "bins": CENTS / 100,
    "segments": SEGMENTS,
    "bands": BANDS,
    "cluster": "province",
    "inference": "analytic",
}


def canada(rows: int) -> tuple[simulate.Economy, simulate.Survey, pd.DataFrame]:
    """Ten provinces over twenty years, a survey of them, and the table of their groups."""
    schedule_key, economy_key = jax.random.split(jax.random.key(0))
    rises = {"initial": 5.5, "chance": 0.1, "rise": 0.07, "raising": 1.0}
    schedule = np.round(20 * simulate.draw_schedule(schedule_key, quarters=80, regions=10, **rises))
    economy = simulate.draw_economy(
        economy_key,
        schedule / 20,
        wages=simulate.Lognormal(0.55, scale=14.0),
        effects=simulate.Effects(job_loss=0.15, non_compliance=0.25, spillover=0.2, reach=0.3),
        wage_level=simulate.Dynamics(regional=0.06, trends=0.0005, factors=0.03, noise=0.02),
        dispersion=simulate.Dynamics(regional=0.04, factors=0.03),
        traits=[
            simulate.Trait("educ", 0.12 * (np.arange(4) - 1.5)),
            simulate.Trait("age", 0.07 * (np.arange(5) - 2)),
        ],
        inflation=0.005,
    )
    known = {name: np.asarray(column) for name, column in economy.groups.items()}
    date, province = known["quarter"], known["region"]
    labels = {"province": province, "year": 1997 + date // 4, "quarter": date % 4}
    groups = pd.DataFrame(labels | {name: known[name] for name in ("educ", "age")}, dtype=np.int16)
    t, earlier = (date // 4 - 9.5) / 10, np.asarray(schedule)[np.maximum(date - 2, 0), province]
    groups = groups.assign(t=t, t2=t**2, cpi=known["price_level"], mw=known["minimum_wage"])
    groups["recent"] = groups.mw > earlier / 20 + 0.01
    return economy, simulate.Survey(rows // 800, weight_spread=0.45, rounding=0.3), groups


def draw_workers(rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The groups, and microdata in random order."""
    economy, survey, groups = canada(rows)
    sample = simulate.draw_sample(jax.random.key(1), economy, survey)
    order = np.random.default_rng(0).permutation(rows)
    group, wage, weight = (np.ravel(x)[order] for x in (sample.group, sample.wages, sample.weights))
    return groups, groups.take(group).reset_index(drop=True).assign(wage=wage, weight=weight)


def tabulate(workers: pd.DataFrame, weights: pd.Series | None) -> np.ndarray:
    """The workers in each bin and group; the last row holds those above the bins."""
    grouped = workers.groupby(["year", "quarter", "province", "educ", "age"])
    own = np.searchsorted(CENTS, np.round(100 * (workers.wage / workers.cpi)))
    cells = own * grouped.ngroups + grouped.ngroup().to_numpy()
    return np.bincount(cells, weights, (GRID.size + 1) * grouped.ngroups).reshape(GRID.size + 1, -1)


def draw_table() -> tuple[pd.DataFrame, np.ndarray]:
    groups, workers = draw_workers(ROWS)
    return groups, tabulate(workers, None)


def true_effects() -> np.ndarray:
    economy, survey, groups = canada(ROWS)
    fit = simulate.true_hazard(economy, structured(groups), survey, weighted=True)
    return np.asarray(fit.coefficients[-EFFECTS:])


def columns(groups: pd.DataFrame) -> tuple[list[Any], Any]:
    """Each segment's covariates, the first's with its region-year effects, and the slopes."""

    def built(formula: str) -> Any:
        return model_matrix(formula, groups, output="sparse")[:, 1:]

    common, extra = OPTIONS["covariates"], "C(province) * C(year)"
    shared, crossed = built(common), built(extra)[:, 9 + 19 :]
    first = sparse.hstack([shared, crossed], format="csc")
    return [first, *[shared] * 4], built(OPTIONS["wage_interactions"])


def structured(groups: pd.DataFrame) -> hazard.Design:
    segments, slopes = columns(groups)
    return hazard.Design(
        GRID,
        groups.mw.to_numpy(),
        segments[0].toarray(),
        bands=BANDS,
        deflator=groups.cpi.to_numpy(),
        segment_columns=[range(matrix.shape[1]) for matrix in segments],
        wage_interactions=slopes.toarray(),
        band_interactions=groups[["recent"]].to_numpy(),
        heaping=HEAPING,
    )


def independent_columns(groups: pd.DataFrame) -> np.ndarray:
    """Which coefficients remain without the collinear covariates."""
    kept = [np.ones(GRID.size, bool)]
    segments, slopes = columns(groups)
    for matrix in segments:
        full = sparse.hstack([np.ones((len(groups), 1)), matrix], format="csc")
        _, order, rank, _ = linalg.lapack.dpstrf((full.T @ full).toarray(), tol=1e-6)
        assert order[0] == 1
        kept.append(np.isin(np.arange(2, len(order) + 1), order[:rank]))
    return np.concatenate([*kept, np.ones(slopes.shape[1] + EFFECTS, bool)])


def cell_dummies(groups: pd.DataFrame) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each cell's band and heaping dummies, as (bin, group). The peer is not timed on this."""

    def bin_of(nominal: Any) -> np.ndarray:
        return np.searchsorted(CENTS, np.round(100 * (nominal / groups.cpi.to_numpy())))

    own, bins = bin_of(groups.mw.to_numpy()), np.arange(GRID.size)[:, None]
    band = np.searchsorted(np.round(100 * np.array(BANDS)), CENTS[:, None] - CENTS[own], "right")
    whole = np.any([bins == bin_of(dollars) for dollars in range(1, 31)], axis=0)
    return band, [whole, bins == bin_of(10), whole & (bins == own)]


def expanded(
    groups: pd.DataFrame, dummies: tuple, table: np.ndarray, kept: np.ndarray
) -> dict[str, Any]:
    """glum's inputs: the cells in which anyone is at risk, by the coefficients that are kept."""
    events, at_risk = table[:-1].ravel(), np.cumsum(table[::-1], axis=0)[:0:-1].ravel()
    used = np.flatnonzero(at_risk)
    (segments, slopes), (band, heaping) = columns(groups), dummies
    bins, cells = np.eye(GRID.size), band.size
    blocks = [sparse.kron(bins, sparse.coo_matrix(np.ones((len(groups), 1))), format="coo")]
    patterns = [GRID._segment == number for number in range(len(segments))] + [GRID.edges]
    for pattern, matrix in zip(patterns, [*segments, slopes], strict=True):
        blocks.append(sparse.kron(pattern[:, None].astype(float), matrix, format="coo"))
    bands = sparse.csc_matrix((np.ones(cells), (np.arange(cells), band.ravel())))[:, :-1]
    recent = np.tile(groups.recent.to_numpy(float), GRID.size)[:, None]
    heaps = sparse.coo_matrix(np.column_stack([heap.ravel() for heap in heaping]))
    blocks += [bands, bands.multiply(recent), heaps]
    matrix = sparse.hstack([block.tocsc() for block in blocks], format="csc", dtype=float)
    matrix = matrix[:, np.flatnonzero(kept)][used]
    matrix.eliminate_zeros()
    clusters = np.tile(groups.province.to_numpy(), GRID.size)[used]
    weights = at_risk[used].astype(float)
    return {
        "X": matrix,
        "y": events[used] / weights,
        "sample_weight": weights,
        "clusters": clusters,
    }


def glum_fit(X: Any, y: np.ndarray, sample_weight: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The effects and their clustered errors, scaled to the convention of R's sandwich."""
    from glum import GeneralizedLinearRegressor

    options = {"alpha": 0, "gradient_tol": 1e-8, "fit_intercept": False}
    model = GeneralizedLinearRegressor(family="binomial", link="cloglog", **options)
    model.fit(X, y, sample_weight)
    options = {"clusters": clusters, "dispersion": 1.0, "expected_information": True}
    covariance = model.covariance_matrix(X, y, sample_weight=sample_weight, **options)
    total = sample_weight.sum()
    variances = np.diag(covariance) * (total - X.shape[1]) / (total - 1)
    return np.array([model.coef_, np.sqrt(variances)])[:, -EFFECTS:]


def array_inputs() -> tuple[pd.DataFrame, np.ndarray, hazard.Design, hazard.Counts, dict]:
    groups, table = apart(draw_table)
    clusters = {"cluster": groups.province.to_numpy(), "max_clusters": 10}
    return groups, table, structured(groups), hazard.risk_sets(table[:-1], table[-1]), clusters


def report_memory() -> None:
    peak = peak_gigabytes()
    verdict = "met" if peak < 1.5 else "MISSED"
    report("Peak memory of the process, data included", f"{peak:.2f} GB (target 1.5: {verdict})")


@case(cores=(1, 2))
def arrays() -> None:
    groups, table, design, counts, clusters = array_inputs()
    ours = measure(lambda: hazard.fit(design, counts, **clusters), repeats=3)
    label = f"{counts.events.size:,} cells, {ours.value.identified.sum()} coefficients, clustered"
    if cores() > 1:
        return report(label, ours)
    report_memory()
    import_module("glum")
    inputs = expanded(groups, cell_dummies(groups), table, independent_columns(groups))
    theirs = measure(lambda: glum_fit(**inputs), repeats=0)
    found = np.array([ours.value.coefficients, ours.value.std_error])[:, -EFFECTS:]
    agree(found, theirs.value, atol=1e-5)
    return compare(label, ours, "glum", theirs, target=10)


def fit_frame(workers: pd.DataFrame) -> Any:
    # The trends of the first segment are collinear with its region-year effects.
    with warnings.catch_warnings(action="ignore", category=jw.JaxwageWarning):
        return jw.fit_wage_hazard(workers, "wage", weights="weight", **OPTIONS)


@case()
def dataframe() -> None:
    groups, workers = apart(draw_workers, ROWS)
    ours = measure(lambda: fit_frame(workers), repeats=3)
    report_memory()
    dummies, kept = cell_dummies(groups), independent_columns(groups)
    import_module("glum")
    theirs = measure(
        lambda: glum_fit(**expanded(groups, dummies, tabulate(workers, workers.weight), kept)),
        repeats=0,
    )
    agree(ours.value.tidy()[["estimate", "std_error"]].T, theirs.value, atol=1e-5)
    compare(f"The same from {len(workers):,} weighted rows", ours, "pandas+glum", theirs, target=3)


@case()
def bootstraps() -> None:
    _, _, design, counts, clusters = array_inputs()
    inputs = (jax.random.key(0), design, counts, hazard.fit(design, counts, **clusters))
    refits = measure(lambda: hazard.bootstrap(*inputs, draws=199), repeats=0)
    assert refits.value.ok and not refits.value.undefined.any()
    report("199 refits on resampled clusters, with compilation", duration(refits.first))
    scores = measure(lambda: hazard.score_bootstrap(*inputs, draws=999), repeats=1)
    assert scores.value.ok
    report(f"Score bootstrap of {EFFECTS} effects, 999 draws", scores)


@case()
def rows() -> None:
    """The process's peak only rises, so the sizes run from small to large."""
    truth = apart(true_effects)
    for size in (2_500_000, 5_000_000, 10_000_000):
        workers = apart(draw_workers, size)[1]
        timing: Timing = measure(lambda workers=workers: fit_frame(workers), repeats=1)
        agree(timing.value.tidy()["estimate"], truth, atol=0.05 * (10_000_000 / size) ** 0.5)
        memory = f"peak {peak_gigabytes():.2f} GB, data {workers.memory_usage().sum() / 1e9:.2f} GB"
        report(f"{size:,} rows", f"{duration(timing.seconds)}, {memory}")
        del workers


if __name__ == "__main__":
    main()
