"""The wage hazard at the size of Brochu et al., against glum on a sparse design.

16,000 groups by 163 bins make 2.6 million cells, and the paper's richest specification has 709
coefficients once its 28 collinear columns are dropped. jaxwage finds those itself; glum is told.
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
from jaxwage import hazard
from tests.hazard import economy

ROWS = 2_000_000
GRID = hazard.Grid(economy.CENTS / 100, economy.SEGMENTS)
EFFECTS = len(economy.TRUTH)


def columns(groups: pd.DataFrame) -> tuple[list[Any], Any]:
    """Each segment's covariates, the first's with its region-year effects, and the slopes."""

    def built(formula: str) -> Any:
        return model_matrix(formula, groups, output="sparse")[:, 1:]

    common, extra = economy.OPTIONS["covariates"], "C(province) * C(year)"
    shared, crossed = built(common), built(extra)[:, 9 + 19 :]
    first = sparse.hstack([shared, crossed], format="csc")
    return [first, *[shared] * 4], built(economy.OPTIONS["wage_interactions"])


def structured(groups: pd.DataFrame) -> hazard.Design:
    segments, slopes = columns(groups)
    return hazard.Design(
        GRID,
        groups.mw.to_numpy(),
        segments[0].toarray(),
        bands=economy.BANDS,
        deflator=groups.cpi.to_numpy(),
        segment_columns=[range(matrix.shape[1]) for matrix in segments],
        wage_interactions=slopes.toarray(),
        band_interactions=groups[["recent"]].to_numpy(),
        heaping=list(economy.HEAPING),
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


def expanded(world: economy.Economy, table: np.ndarray, kept: np.ndarray) -> dict[str, Any]:
    """glum's inputs: the cells in which anyone is at risk, by the coefficients that are kept."""
    events, at_risk = table[:-1].ravel(), np.cumsum(table[::-1], axis=0)[:0:-1].ravel()
    used = np.flatnonzero(at_risk)
    segments, slopes = columns(world.groups)
    bins, cells = np.eye(GRID.size), world.band.size
    blocks = [sparse.kron(bins, np.ones((len(world.groups), 1)), format="coo")]
    patterns = [GRID.segment == number for number in range(len(segments))] + [GRID.edges]
    for pattern, matrix in zip(patterns, [*segments, slopes], strict=True):
        blocks.append(sparse.kron(pattern[:, None].astype(float), matrix, format="coo"))
    bands = sparse.csc_matrix((np.ones(cells), (np.arange(cells), world.band.ravel())))[:, :-1]
    recent = np.tile(world.groups.recent.to_numpy(float), GRID.size)[:, None]
    heaps = sparse.coo_matrix(np.column_stack([heap.ravel() for heap in world.heaps]))
    blocks += [bands, bands.multiply(recent), heaps]
    matrix = sparse.hstack([block.tocsc() for block in blocks], format="csc", dtype=float)
    matrix = matrix[:, np.flatnonzero(kept)][used]
    matrix.eliminate_zeros()
    clusters = np.tile(world.groups.province.to_numpy(), GRID.size)[used]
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


def array_inputs() -> tuple[economy.Economy, np.ndarray, hazard.Design, hazard.Counts, dict]:
    world = economy.economy()
    table = economy.draw_table(world, ROWS)
    clusters = {"cluster": world.groups.province.to_numpy(), "max_clusters": 10}
    return world, table, structured(world.groups), hazard.risk_sets(table[:-1], table[-1]), clusters


def report_memory() -> None:
    peak = peak_gigabytes()
    verdict = "met" if peak < 1.5 else "MISSED"
    report("Peak memory of the process, data included", f"{peak:.2f} GB (target 1.5: {verdict})")


@case(cores=(1, 2))
def arrays() -> None:
    world, table, design, counts, clusters = array_inputs()
    ours = measure(lambda: hazard.fit(design, counts, **clusters), repeats=3)
    label = f"{counts.events.size:,} cells, {ours.value.identified.sum()} coefficients, clustered"
    if cores() > 1:
        return report(label, ours)
    report_memory()
    import_module("glum")
    inputs = expanded(world, table, independent_columns(world.groups))
    theirs = measure(lambda: glum_fit(**inputs), repeats=0)
    found = np.array([ours.value.coefficients, ours.value.std_errors])[:, -EFFECTS:]
    agree(found, theirs.value, atol=1e-5)
    return compare(label, ours, "glum", theirs, target=4)


def fit_frame(workers: pd.DataFrame) -> Any:
    # The trends of the first segment are collinear with its region-year effects.
    with warnings.catch_warnings(action="ignore", category=jw.JaxwageWarning):
        return jw.fit_wage_hazard(workers, "wage", weights="weight", **economy.OPTIONS)


@case()
def dataframe() -> None:
    world = economy.economy()
    workers = economy.draw_workers(world, ROWS)
    ours = measure(lambda: fit_frame(workers), repeats=3)
    report_memory()
    kept = independent_columns(world.groups)

    def count() -> np.ndarray:
        group = workers.groupby(["province", "year", "quarter", "educ", "age"]).ngroup().to_numpy()
        own = np.searchsorted(economy.CENTS, np.round(100 * workers.wage / workers.cpi))
        cells = own * len(world.groups) + group
        size = (GRID.size + 1) * len(world.groups)
        return np.bincount(cells, workers.weight, size).reshape(GRID.size + 1, -1)

    import_module("glum")
    theirs = measure(lambda: glum_fit(**expanded(world, count(), kept)), repeats=0)
    agree(ours.value.tidy()[["estimate", "std_error"]].T, theirs.value, atol=1e-5)
    compare(f"The same from {len(workers):,} weighted rows", ours, "pandas+glum", theirs, target=3)


@case()
def bootstraps() -> None:
    _, _, design, counts, clusters = array_inputs()
    inputs = (jax.random.key(0), design, counts, hazard.fit(design, counts, **clusters))
    refits = measure(lambda: hazard.bootstrap(*inputs, draws=199), repeats=0)
    assert refits.value.ok and not refits.value.failures.any()
    report("199 refits on resampled clusters, with compilation", duration(refits.first))
    scores = measure(lambda: hazard.score_bootstrap(*inputs, draws=999), repeats=1)
    assert scores.value.ok
    report(f"Score bootstrap of {EFFECTS} effects, 999 draws", scores)


@case()
def rows() -> None:
    """The process's peak only rises, so the sizes run from small to large."""
    world = economy.economy()
    for size in (2_500_000, 5_000_000, 10_000_000):
        workers = economy.draw_workers(world, size)
        timing: Timing = measure(lambda workers=workers: fit_frame(workers), repeats=1)
        agree(timing.value.tidy()["estimate"], economy.TRUTH, atol=0.05)
        memory = f"peak {peak_gigabytes():.2f} GB, data {workers.memory_usage().sum() / 1e9:.2f} GB"
        report(f"{size:,} rows", f"{duration(timing.seconds)}, {memory}")
        del workers


if __name__ == "__main__":
    main()
