"""`estimate_spillovers`: Stewart's estimator on a DataFrame."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import EstimationError, InputError
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.frames.options import read_probability, several
from jaxwage.frames.variables import with_variables
from jaxwage.programs.host import in_float64
from jaxwage.quantiles.frames._arguments import read_options, read_quantiles
from jaxwage.quantiles.frames._covariates import read_formula
from jaxwage.quantiles.frames._findings import Findings
from jaxwage.quantiles.frames._one_rise import RiseEstimator
from jaxwage.quantiles.frames._report import QuantileReport
from jaxwage.quantiles.frames._rises import Rise, minimum_column, read_baseline, read_rises
from jaxwage.quantiles.frames._words import percentiles
from jaxwage.quantiles.frames._workers import read_workers
from jaxwage.reports.progress import progress_bar


@takes_tables
@in_float64
def estimate_spillovers(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    time: Names,
    before: Any,
    after: Any,
    baseline: Sequence[Any] | None = None,
    comparator: float | Sequence[float | None] | None = 0.5,
    quantiles: float | Sequence[float] | np.ndarray | None = None,
    minimum_wage: float | Sequence[float | None] | str | None = None,
    covariates: str | Sequence[str] | None = None,
    weights: Hashable | None = None,
    cluster: Names | None = None,
    bin_width: float | None = None,
    inference: str | Sequence[str] | None = None,
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> QuantileReport:
    """Estimate how a rise in the minimum wage moved the percentiles above it (Stewart, 2011).

    The effect is the change in a percentile of log wages, less the change in the comparator
    percentile, less the same difference over the baseline.

    Args:
        data: One row a worker and period.
        wage: The column of wages, in levels. Without covariates, zeros count as the lowest.
        time: The column of periods, or two columns such as `["year", "quarter"]`.
        before: The period before the rise, or a list with one for each of several rises.
        after: The period after it, or a list likewise.
        baseline: Two periods with no rise between them, for the double scaled counterfactual.
        comparator: The quantile taken to be out of the minimum's reach, a list of them, or None
            for the counterfactual of no change.
        quantiles: Probabilities. By default every percentile from the first above the new
            minimum (with `bin_width`, above its bin) to the 25th. With covariates, those at which
            the minimum binds on conditional quantiles are left out too.
        minimum_wage: The new minimum: a number, one for each rise, or a column, of which the
            highest value in the later period counts, with a warning if it has several.
        covariates: A formula such as `"age + C(industry)"`, or a list of columns, for the
            regression-adjusted estimator.
        weights: The column of sampling weights.
        cluster: The column of clusters, or of persons where periods share people.
        bin_width: Interpolate quantiles within wage bins of this width, for heaped wages. A
            warning names the width that the heaps call for.
        inference: "hall_sheather", "bofinger", "kernel" or "bootstrap"; a list of these; or "all".
            The default is the first, mended where a regression has too few rows for it.
        draws: Bootstrap resamples.
        level: Of the intervals, the band and the reach.
        seed: Of the bootstrap, the band and the joint test.
    """
    options = read_options(inference, bin_width, draws, level, seed)
    if covariates is not None and bin_width is not None:
        raise InputError("A regression cannot interpolate in bins. Drop covariates or bin_width.")
    formula = None if covariates is None else read_formula(covariates)
    chosen = None if quantiles is None else read_quantiles(quantiles)
    comparators = [
        None if value is None else read_probability("comparator", value)
        for value in several("comparator", comparator)
    ]
    numbers = {"wage": wage, "weights": weights, "minimum_wage": minimum_column(minimum_wage)}
    labels: dict[str, Names | None] = {"cluster": cluster, "covariates": None}
    if formula is not None:
        data, labels["covariates"] = with_variables(data, [formula]), sorted(formula.variables)
    workers = read_workers(data, numbers, labels, time, several("before", before)[0])
    pair = read_baseline(workers, baseline)
    rises = read_rises(workers, before, after, pair, minimum_wage)
    periods = list(dict.fromkeys(period for rise in rises for period in rise.signs))
    masks = {period: workers.rows(period) for period in periods}
    # A period without a row refuses only the rises that need it.
    masks = {period: mask for period, mask in masks.items() if mask.any()} or masks
    named = {str(period): mask for period, mask in masks.items()}
    subsamples = workers.subsamples(named, order_ties=options.resampled or formula is not None)
    estimator = RiseEstimator(
        workers,
        dict(zip(masks, subsamples, strict=True)),
        chosen,
        list(dict.fromkeys(comparators)),
        formula,
        Findings.start(workers, options),
    )
    notes = _method_notes(estimator.comparators, pair, covariates)
    notes += workers.order_notes("baseline", *pair) if pair else []
    tables = _estimate_rises(estimator, rises, notes)
    span = f"{rises[0].before} to {rises[0].after}" if len(rises) == 1 else f"{len(rises)} rises"
    return QuantileReport(
        f"Spillovers on the percentiles of {wage}, {span}",
        [*notes, *estimator.findings.notes(), *workers.selection.notes],
        *estimator.findings.tables(),
        pd.concat(tables, ignore_index=True),
        options.level,
    )


def _estimate_rises(
    estimator: RiseEstimator, rises: Sequence[Rise], notes: list[str]
) -> list[pd.DataFrame]:
    """Each rise's table of percentiles. One that fails is named and holds NaN, unless all do."""
    tables, failures = [], []
    with progress_bar(len(rises), "Rises", show=len(rises) > 1) as bar:
        for rise in rises:
            try:
                tables.append(estimator.estimate(rise, notes))
            except (InputError, EstimationError) as error:
                failures.append((rise, error))
                tables.append(estimator.leave_blank(rise))
            bar.update(1)
    if len(failures) == len(rises):
        raise failures[0][1]
    for rise, error in failures:
        notes.append(warn(f"The rise from {rise.before} to {rise.after} has no estimate. {error}"))
    return tables


def _method_notes(
    comparators: Sequence[float | None], baseline: Sequence[Any], covariates: Any
) -> list[str]:
    known = [value for value in comparators if value is not None]
    ways = [f"grown with {percentiles(known, 'or')}"] if known else []
    ways += ["stayed as they were"] * (None in comparators)
    text = f"Counterfactual: wages would have {', or '.join(ways)}"
    if baseline:
        text += f", apart from the same shift as from {baseline[0]} to {baseline[1]}"
    adjusted = [] if covariates is None else [f"Adjusted by quantile regression on {covariates}."]
    return [f"{text}.", *adjusted]
