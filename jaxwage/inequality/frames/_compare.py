"""`compare_inequality`."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxwage import inequality
from jaxwage.errors import InputError, check_choice
from jaxwage.frames.calls import raise_unless_ok, takes_tables
from jaxwage.frames.columns import Names, listed
from jaxwage.frames.labels import find_labels
from jaxwage.inequality import Index
from jaxwage.inequality.frames._draws import (
    caveats,
    check_enough_draws,
    labelled,
    method_notes,
    resample_in_chunks,
)
from jaxwage.inequality.frames._report import InequalityReport
from jaxwage.inequality.frames._survey import (
    SurveyColumns,
    describe,
    read_indices,
    read_survey,
    split,
)
from jaxwage.inequality.names import METHODS, Inference
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import launch
from jaxwage.reports.progress import progress_bar


@takes_tables
@in_float64
def compare_inequality(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    group: Hashable,
    reference: Hashable | None = None,
    index: str | Index | Sequence[str | Index] = "gini",
    weights: Hashable | None = None,
    by: Names | None = None,
    strata: Names | None = None,
    cluster: Names | None = None,
    inference: Inference | Literal["permutation"] = "studentized",
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> InequalityReport:
    """The difference in inequality between groups, with a test that it is zero.

    Args:
        data: One row a worker.
        wage: The column of wages, in levels.
        group: The column of the groups to compare.
        reference: The group whose index is subtracted from each other's; by default the first
            in sorted order, or the first category.
        index: As in `measure_inequality`, like the arguments not listed here.
        inference: A method of `measure_inequality`, or "permutation", which holds its size best
            but needs independent rows.

    Returns:
        A report whose `tidy()` has the `by` columns, the `group` column, `term`, `estimate` (the
        group's index minus the reference's), `std_error`, `p_value`, `conf_low` and `conf_high`.
    """
    indices = read_indices(index)
    check_choice("inference", inference, (*METHODS, "permutation"))
    check_enough_draws(draws, level, inference)
    if group is None or len(listed(group)) != 1 or listed(group)[0] in listed(by):
        raise InputError(f"group={group!r} must name one column, which is not among by=.")
    labels = {"group": group, "by": by, "strata": strata, "cluster": cluster}
    survey = read_survey(data, wage, weights, labels, indices)
    if inference == "permutation" and survey.has_design:
        raise InputError("inference='permutation' needs independent rows. Use 'studentized'.")
    codes, names = survey.codes("group")
    base = _reference(names, reference)
    levels, pairs, members = _pairs(survey, codes, names, base)

    rows, notes, made = [], [], 1 if inference == "normal" else draws
    with progress_bar(len(pairs) * len(indices) * made, "Comparing inequality") as bar:
        for position, (used, arrays) in enumerate(survey.samples(pairs)):
            arrays["group"] = codes[used] != base
            for term, chosen in indices.items():
                subject = f"{term} for {describe(levels, position)}"
                found = _resample(arrays | {"index": chosen}, inference, made, seed, bar)
                raise_unless_ok(found, subject)
                row = _row(found, inference, level)
                rows.append({"term": term} | row)
                if inference != "normal":
                    notes += caveats(found, (row["conf_low"], row["conf_high"]), subject)
    table = labelled(levels, list(np.repeat(range(len(levels)), len(indices))), rows)
    notes = method_notes(survey, members, inference, level, draws, seed) + notes
    title = f"Inequality of {wage}: each group's index minus that of {describe(names, base)}"
    axis = f"Index minus that of {describe(names, base)}, with {100 * level:g}% interval"
    return InequalityReport(title, notes, table, list(levels), axis, 0.0)


def _reference(names: pd.DataFrame, reference: Hashable | None) -> int:
    values = list(names.iloc[:, 0])
    if len(values) < 2:
        raise InputError(f"All complete rows have {describe(names, 0)}: the other group is empty.")
    if reference is None:
        return 0
    return int(find_labels([reference], values, "reference={} is not a group.")[0])


def _pairs(
    survey: SurveyColumns, codes: np.ndarray, names: pd.DataFrame, base: int
) -> tuple[pd.DataFrame, list[np.ndarray], list[np.ndarray]]:
    """The labels of each comparison, the rows of its two groups, and the rows of each group."""
    by_codes, by_levels = survey.codes("by")
    cells = by_levels.merge(names, how="cross")
    members = split(by_codes * len(names) + codes, len(cells))
    for position, rows in enumerate(members):
        survey.check_group(rows, describe(cells, position))
    others = [position for position in range(len(cells)) if position % len(names) != base]
    pairs = [np.union1d(members[at], members[at - at % len(names) + base]) for at in others]
    return cells.iloc[others].reset_index(drop=True), pairs, members


def _resample(arrays: dict[str, Any], inference: str, draws: int, seed: int, bar: Any) -> Any:
    permute = inference == "permutation"
    test = inequality.permutation_test if permute else inequality.bootstrap_difference

    def resample(key: Any, draws: int) -> Any:
        return launch(test, key, **arrays, draws=draws)

    return resample_in_chunks(resample, arrays, draws, seed, bar)


def _row(found: Any, inference: str, level: float) -> dict[str, float]:
    if inference == "permutation":
        p_value, limits = found.p_value, found.interval(level=level)
    else:
        p_value, limits = found.p_value(0.0, inference), found.interval(inference, level=level)
    numbers = (found.estimate, found.std_error, p_value, *limits)
    columns = ("estimate", "std_error", "p_value", "conf_low", "conf_high")
    return dict(zip(columns, map(float, numbers), strict=True))
