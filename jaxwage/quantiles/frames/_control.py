"""`estimate_quantile_effects`: the two estimators that use a control group."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.calls import takes_tables
from jaxwage.frames.columns import Names, require
from jaxwage.frames.options import read_choices, several
from jaxwage.numerics.status import Status
from jaxwage.programs.host import in_float64
from jaxwage.quantiles._change import DID_SIGNS
from jaxwage.quantiles.frames._arguments import read_options, read_quantiles
from jaxwage.quantiles.frames._engine import LoadedSamples, fetch_effects, load, run_driver
from jaxwage.quantiles.frames._findings import Findings, Marks, check_supported
from jaxwage.quantiles.frames._regions import shared_shock_notes
from jaxwage.quantiles.frames._report import QuantileReport
from jaxwage.quantiles.frames._words import METHOD_NAMES, percentiles
from jaxwage.quantiles.frames._workers import SelectedWorkers, find_label, read_workers


@takes_tables
@in_float64
def estimate_quantile_effects(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    time: Names,
    before: Any,
    after: Any,
    group: Hashable,
    treated: Any,
    method: str | Sequence[str] = "changes_in_changes",
    quantiles: float | Sequence[float] | np.ndarray | None = None,
    weights: Hashable | None = None,
    cluster: Names | None = None,
    bin_width: float | None = None,
    inference: str | Sequence[str] = "hall_sheather",
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> QuantileReport:
    """Estimate effects on the quantiles of a treated group's log wages, against a control group.

    Args:
        data: One row a worker and period.
        wage: The column of wages, in levels. Zeros count as the lowest wages.
        time: The column of periods, or two columns such as `["year", "quarter"]`.
        before: The period before the treatment.
        after: The period after it.
        group: The column that tells the treated from the controls.
        treated: Its value for the treated, or a list of values. All other rows are controls.
        method: "changes_in_changes", "quantile_did", or a list of both.
        quantiles: Probabilities; by default the deciles.
        weights: The column of sampling weights.
        cluster: The column of clusters, or of persons where periods share people.
        bin_width: Interpolate quantiles within wage bins of this width, for heaped wages.
        inference: "hall_sheather", "bofinger", "kernel" or "bootstrap"; a list of these; or "all".
        draws: Bootstrap resamples.
        level: Of the intervals, the band and the reach.
        seed: Of the bootstrap, the band and the joint test.
    """
    options = read_options(inference, bin_width, draws, level, seed)
    methods = read_choices("method", several("method", method), METHOD_NAMES)
    points = read_quantiles(quantiles)
    require(group=group)
    numbers, labels = {"wage": wage, "weights": weights}, {"group": group, "cluster": cluster}
    workers = read_workers(data, numbers, labels, time, before)
    pair = {"before": workers.period("before", before), "after": workers.period("after", after)}
    masks = _four_masks(workers, list(pair.values()), treated)
    subsamples = workers.subsamples(masks, order_ties=options.resampled)
    check_supported(subsamples, points, options)
    backwards = workers.order_notes("before and after", *pair.values())
    loaded = load(
        workers, subsamples, points, options, max(len(subsample.wages) for subsample in subsamples)
    )
    findings, everything = Findings.start(workers, options), np.ones(len(points), bool)
    for name in methods:
        signs = np.array(DID_SIGNS) if name == "quantile_did" else None
        read = loaded.points(signs)
        ends = findings.ends.check(subsamples, points, read, everything)
        for found in run_driver(loaded, signs, [None], ~ends.on, options):
            if int(found.change.status) == Status.INFEASIBLE:
                _refuse_outside(loaded)
            findings.inspect(loaded, found, ~ends.on)
            (effects,) = found.effects
            effects = fetch_effects(effects, METHOD_NAMES[name])
            variant = {**pair, "method": name, "inference": found.inference}
            findings.add(variant, points, effects, Marks(everything, everything, ends))
            findings.inspect_bins(loaded, read, np.array(DID_SIGNS), None)
    columns = ["wage_before", "wage_after", "control_before", "control_after"]
    levels = dict(zip(columns, loaded.levels, strict=True))
    names = " and ".join(METHOD_NAMES[name] for name in methods)
    notes = [f"{names}; treated: {group} {treated}.", *backwards, *findings.notes()]
    if cluster is None:
        rejects = any(test["p_value"] <= 1 - level for test in findings.tests)
        notes += shared_shock_notes(
            data, workers.selection, subsamples, list(masks.values()), found=rejects
        )
    return QuantileReport(
        f"Effects on the percentiles of {wage}, {pair['before']} to {pair['after']}",
        [*notes, *workers.selection.notes],
        *findings.tables(),
        pd.DataFrame({**pair, "quantile": points, **levels}),
        options.level,
    )


def _four_masks(
    workers: SelectedWorkers, periods: Sequence[Any], treated: Any
) -> dict[str, np.ndarray]:
    if periods[0] == periods[1]:
        raise InputError(f"before and after are both {periods[0]}. Name two different periods.")
    groups, where = workers.selection.labels["group"], workers.selection.names["group"]
    if groups.shape[1] != 1:
        raise InputError(f"{where} must name one column.")
    known = pd.Index(groups.iloc[:, 0].unique())
    labels = [find_label("treated", value, known, where) for value in several("treated", treated)]
    is_treated = groups.iloc[:, 0].isin(labels).to_numpy(dtype=bool)
    return {
        f"{period} ({name})": workers.rows(period) & members
        for name, members in (("treated", is_treated), ("control", ~is_treated))
        for period in periods
    }


def _refuse_outside(loaded: LoadedSamples) -> None:
    treated, _, control, _ = loaded.subsamples
    wages, *_ = loaded.levels
    low, high = control.wages[[0, -1]]
    outside = loaded.quantiles[((wages < low) | (wages > high)) & (loaded.plain_levels[0] > 0)]
    if outside.size:
        raise InputError(
            f"Changes-in-changes has no counterfactual for {percentiles(outside)} of "
            f"{treated.name}: the wages of {control.name} run only from {low:g} to "
            f"{high:g}. Choose other quantiles, or method='quantile_did'."
        )
