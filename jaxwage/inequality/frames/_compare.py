"""`compare_inequality`."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxwage import inequality
from jaxwage.errors import InputError, JaxwageError, check_choice
from jaxwage.frames.calls import raise_unless_ok, takes_tables
from jaxwage.frames.columns import Names, listed
from jaxwage.frames.labels import find_labels
from jaxwage.inequality import Index
from jaxwage.inequality.frames._caveats import Caveats
from jaxwage.inequality.frames._draws import (
    check_enough_draws,
    labelled,
    method_notes,
    plain_estimate,
    read_test,
    resample_in_chunks,
)
from jaxwage.inequality.frames._report import InequalityReport
from jaxwage.inequality.frames._survey import (
    ROW_CLASSES,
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

_COLUMNS = ("estimate", "std_error", "p_value", "conf_low", "conf_high")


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
    levels, pairs = _pairs(survey, codes, names, base)
    members = [np.union1d(*pair.values()) for pair in pairs]

    caveats, rows, failures, measured = Caveats(), [], [], {}
    made = 1 if inference == "normal" else draws
    with progress_bar(len(pairs) * len(indices) * made, "Comparing inequality") as bar:
        for position, (used, arrays, units) in enumerate(survey.samples(members, ROW_CLASSES)):
            arrays["group"] = codes[used] != base
            for term, chosen in indices.items():
                subject = f"{term} for {describe(levels, position)}"
                try:
                    for name, own in pairs[position].items():
                        survey.check_group(own, name)
                    found = _resample(arrays | {"index": chosen}, units, inference, made, seed, bar)
                    raise_unless_ok(found, subject)
                    row = _row(found, inference, level)
                    measured |= pairs[position]
                    if inference != "normal":
                        caveats.check_interval(subject, found, (row["conf_low"], row["conf_high"]))
                except JaxwageError as error:
                    failures.append(error)
                    caveats.add_failure(subject, error)
                    row = _row_without_interval(chosen, arrays)
                rows.append({"term": term} | row)
    if len(failures) == len(rows):
        raise failures[0]
    for name, own in measured.items():
        caveats.check_size(survey, own, name, indices)
    caveats.check_top(survey, measured)
    table = labelled(levels, list(np.repeat(range(len(levels)), len(indices))), rows)
    notes = method_notes(survey, inference, level, draws, seed) + caveats.notes()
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
) -> tuple[pd.DataFrame, list[dict[str, np.ndarray]]]:
    """The labels of each comparison, and the rows of its two groups by their names."""
    by_codes, by_levels = survey.codes("by")
    cells = by_levels.merge(names, how="cross")
    members = split(by_codes * len(names) + codes, len(cells))
    others = [position for position in range(len(cells)) if position % len(names) != base]
    pairs = [(at, at - at % len(names) + base) for at in others]
    named = [{describe(cells, at): members[at] for at in pair} for pair in pairs]
    return cells.iloc[others].reset_index(drop=True), named


def _resample(
    arrays: dict[str, Any], units: int, inference: str, draws: int, seed: int, bar: Any
) -> Any:
    permute = inference == "permutation"
    test = inequality.permutation_test if permute else inequality.bootstrap_difference

    def resample(key: Any, draws: int) -> Any:
        return launch(test, key, **arrays, draws=draws)

    return resample_in_chunks(resample, units, draws, seed, bar)


def _row(found: Any, inference: str, level: float) -> dict[str, float]:
    p_value, limits = read_test(found, 0.0, level, *[inference] * (inference != "permutation"))
    numbers = (found.estimate, found.std_error, p_value, *limits)
    return dict(zip(_COLUMNS, map(float, numbers), strict=True))


def _row_without_interval(index: Index, arrays: dict[str, Any]) -> dict[str, float]:
    own, base = (
        plain_estimate(index, arrays, rows) for rows in (arrays["group"], ~arrays["group"])
    )
    return dict.fromkeys(_COLUMNS, np.nan) | {"estimate": own - base}
