"""`measure_inequality`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxwage import inequality
from jaxwage.errors import InputError, JaxwageError, check_choice, check_number
from jaxwage.frames.calls import key_from, raise_unless_ok, takes_tables
from jaxwage.frames.columns import Names
from jaxwage.inequality import Bootstrap, Index
from jaxwage.inequality._blockwise import BLOCKWISE_CLASSES, blockwise_bootstrap, in_blocks
from jaxwage.inequality._parametric import FAMILIES
from jaxwage.inequality._statistic import BLOCK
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
    GroupArrays,
    SurveyColumns,
    describe,
    read_indices,
    read_survey,
    split,
)
from jaxwage.inequality.names import METHODS, SCHEMES, Inference, Resampling
from jaxwage.numerics.profile import is_wide
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import launch, run
from jaxwage.reports.progress import progress_bar

# Under the right family, the fitted index lies within a few standard errors of the estimate.
_MOST_ERRORS_FROM_FIT = 4
_MANY_GROUPS = 200
# The chunks decide the draws of a seed, so only a larger sample than this has few.
_MANY_ROWS = 1_000_000


@takes_tables
@in_float64
def measure_inequality(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    index: str | Index | Sequence[str | Index] = "gini",
    weights: Hashable | None = None,
    by: Names | None = None,
    strata: Names | None = None,
    cluster: Names | None = None,
    inference: Inference = "studentized",
    resampling: Resampling = "nonparametric",
    under_null: bool = False,
    null_value: float | None = None,
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> InequalityReport:
    """Inequality indices with standard errors and confidence intervals.

    Args:
        data: One row a worker.
        wage: The column of wages, in levels.
        index: One or several of "gini", "theil", "mld", "cv", "ge(alpha)", "atkinson(epsilon)"
            and objects of `jaxwage.inequality`.
        weights: The column of sampling weights.
        by: The columns whose groups are measured apart. With strata or clusters, a group is a
            subpopulation of the whole survey, as in R's `svyby`.
        strata: The columns that name the survey's strata.
        cluster: The columns that name its clusters, within strata.
        inference: "studentized", "studentized_symmetric", "basic", "basic_symmetric",
            "percentile" or "normal".
        resampling: "nonparametric", "smoothed", "singh_maddala", "lognormal" or "pareto_tail".
        under_null: Impose the null on the resampling. The interval then inverts the test, which
            costs about 25 bootstraps.
        null_value: Adds the two-sided p-value of this value of the index.
        draws: The number of resamples.
        level: The confidence level.
        seed: The seed of the resamples.

    Returns:
        A report whose `tidy()` has the `by` columns, `term`, `estimate`, `std_error`, `conf_low`
        and `conf_high`, and `p_value` if there is a `null_value`.
    """
    indices = read_indices(index)
    options = _IntervalOptions(
        inference, resampling, bool(under_null), null_value, draws, level, seed
    )
    logs = f"resampling={resampling!r}" if resampling in FAMILIES else None
    labels = {"by": by, "strata": strata, "cluster": cluster}
    survey = read_survey(data, wage, weights, labels, indices, logs_taken_by=logs)
    codes, levels = survey.codes("by")
    if under_null and survey.has_design:
        raise InputError("under_null=True needs independent rows. Leave out strata and cluster.")
    groups, names = split(codes, len(levels)), [describe(levels, at) for at in range(len(levels))]
    caveats, rows, failures = Caveats(), [], []
    work = options.draws_per_group(indices)
    with progress_bar(len(groups) * work, "Measuring inequality") as bar:
        samples = survey.samples(groups, options.classes(survey, len(groups)))
        for name, members, sample in zip(names, groups, samples, strict=True):
            done = bar.n
            try:
                survey.check_group(members, name)
                equal = np.ptp(survey.arrays["wages"][members]) == 0
                measure = _equal_wages if equal else _measure
                rows += measure(sample, indices, options, name and f" for {name}", caveats, bar)
                caveats.check_size(survey, members, name, indices)
            except JaxwageError as error:
                failures.append(error)
                caveats.add_failure(name, error)
                rows += _without_intervals(sample.arrays, indices, options)
            bar.update(done + work - bar.n)
    if len(failures) == len(groups):
        raise failures[0]
    caveats.check_top(survey, dict(zip(names, groups, strict=True)))
    table = labelled(levels, list(np.repeat(range(len(levels)), len(indices))), rows)
    notes = method_notes(survey, options.method, level, draws, seed) + caveats.notes()
    if null_value is not None:
        notes.insert(2, f"Two-sided p-values of the value {null_value:g}.")
    axis = f"Index of {wage}, with {100 * level:g}% interval"
    return InequalityReport(f"Inequality of {wage}", notes, table, list(levels), axis, null_value)


@dataclass(frozen=True)
class _IntervalOptions:
    """How intervals and p-values are made, checked once for all groups."""

    inference: Inference
    resampling: Resampling
    under_null: bool
    null_value: float | None
    draws: int
    level: float
    seed: int

    def __post_init__(self) -> None:
        check_choice("inference", self.inference, METHODS)
        check_choice("resampling", self.resampling, SCHEMES)
        check_enough_draws(self.draws, self.level, self.inference)
        key_from(self.seed)
        if self.null_value is not None:
            check_number("null_value", self.null_value, np.isfinite, "a number")
        if self.under_null and self.inference == "percentile":
            raise InputError("inference='percentile' breaks down under the null. Choose another.")
        if self.inference == "normal" and (self.under_null or self.resampling != "nonparametric"):
            raise InputError(
                "inference='normal' does not resample. Drop resampling and under_null."
            )

    @property
    def method(self) -> str:
        scheme = "" if self.resampling == "nonparametric" else f", {self.resampling} resampling"
        return self.inference + scheme + ", inverting the test under the null" * self.under_null

    def classes(self, survey: SurveyColumns, groups: int) -> Sequence[int]:
        """The sizes to pad to: the fewer, the less that padding costs."""
        if self.under_null or self.resampling != "nonparametric":
            return ()
        if survey.has_design:
            return ROW_CLASSES
        # A whole block for each of very many small groups would cost more than another program.
        return (64, 256, *BLOCKWISE_CLASSES) if groups > _MANY_GROUPS else BLOCKWISE_CLASSES

    def draws_per_group(self, indices: Mapping[str, Index]) -> int:
        """The draws that the progress bar counts for a group. Indices share them if they can."""
        return self.draws * (len(indices) if self.under_null else 1)

    def row(
        self, term: str, estimate: Any, std_error: Any, p_value: Any, limits: Sequence[Any]
    ) -> dict[str, Any]:
        low, high = limits
        numbers = {"estimate": estimate, "std_error": std_error}
        numbers |= {} if self.null_value is None else {"p_value": p_value}
        numbers |= {"conf_low": low, "conf_high": high}
        return {"term": term} | {name: float(value) for name, value in numbers.items()}


def _measure(
    sample: GroupArrays,
    indices: Mapping[str, Index],
    options: _IntervalOptions,
    where: str,
    caveats: Caveats,
    bar: Any,
) -> list[dict]:
    rows, null, arrays = [], options.null_value, sample.arrays
    resampled = None if options.under_null else iter(_resample(sample, indices, options, bar))
    for term, index in indices.items():
        if resampled is None:
            found, p_value = _under_null(arrays, index, options, term + where)
            limits = found.conf_low, found.conf_high
            bar.update(options.draws)
        else:
            found = next(resampled)
            raise_unless_ok(found, term + where)
            p_value, limits = read_test(found, null, options.level, options.inference)
        rows.append(options.row(term, found.estimate, found.std_error, p_value, limits))
        caveats.check_interval(term + where, found, limits)
        if null is not None:
            caveats.check_rejection(term + where, index, arrays, rows[-1], null)
    if options.resampling in FAMILIES:
        _check_fit(arrays, indices, rows, options.resampling, where, caveats)
    return rows


def _check_fit(
    arrays: dict[str, Any],
    indices: Mapping[str, Index],
    rows: list[dict],
    family: Any,
    where: str,
    caveats: Caveats,
) -> None:
    """Whether a parametric bootstrap draws from a population unlike the sample."""
    chosen = tuple(indices.values())
    fit, values = run(_fitted_indices, arrays["wages"], arrays["weights"], family, chosen)
    for row, fitted in zip(rows, values, strict=True):
        if fit.ok and not abs(fitted - row["estimate"]) <= _MOST_ERRORS_FROM_FIT * row["std_error"]:
            caveats.add(
                row["term"] + where,
                f"it is {row['estimate']:.4g}, but {fitted:.4g} in the fitted {family} "
                "distribution, so the interval is doubtful. Use nonparametric resampling.",
            )


def _fitted_indices(wages: Any, weights: Any, family: Any, indices: Sequence[Index]) -> Any:
    fit = inequality.fit_distribution(wages, family=family, weights=weights)
    return fit, [index.of(fit.distribution) for index in indices]


def _estimate(index: Index, **arrays: Any) -> inequality.Estimate:
    return index.estimate(**arrays)


def _resample(
    sample: GroupArrays, indices: Mapping[str, Index], options: _IntervalOptions, bar: Any
) -> Sequence[Bootstrap]:
    arrays, chosen = sample.arrays, tuple(indices.values())
    if options.inference == "normal":
        found = [run(_estimate, index, **arrays) for index in chosen]
        none: Any = np.zeros(0)
        return [Bootstrap(e.status, e.estimate, e.std_error, none, none) for e in found]
    whole_blocks = len(arrays["wages"]) % BLOCK == 0
    blockwise = options.resampling == "nonparametric" and "subset" not in arrays and whole_blocks
    # The two give the same draws, and blocks would starve a GPU.
    if blockwise and not is_wide():
        bootstrap = partial(launch, blockwise_bootstrap, sample=in_blocks(**arrays))
    else:
        bootstrap = partial(launch, inequality.bootstrap, **arrays, resampling=options.resampling)

    def resample(key: Any, draws: int) -> Any:
        return bootstrap(key, index=chosen, draws=draws)

    few = blockwise and int(np.count_nonzero(arrays["weights"])) > _MANY_ROWS
    return resample_in_chunks(resample, sample.units, options.draws, options.seed, bar, few=few)


def _under_null(
    arrays: dict[str, Any], index: Index, options: _IntervalOptions, subject: str
) -> tuple[inequality.Interval, Any]:
    key, null, p_value = key_from(options.seed), options.null_value, None
    shared = arrays | {"index": index, "resampling": options.resampling, "draws": options.draws}
    shared["heavy"] = True
    if null is not None:
        test = run(
            inequality.bootstrap_test, key, **shared, null_value=np.float64(null), under_null=True
        )
        raise_unless_ok(test, f"{subject}, null_value={null:g}")
        p_value = test.p_values[options.inference]
    found = run(
        inequality.invert_test, key, **shared, inference=options.inference, level=options.level
    )
    raise_unless_ok(found, subject)
    return found, p_value


def _equal_wages(
    sample: GroupArrays,
    indices: Mapping[str, Index],
    options: _IntervalOptions,
    where: str,
    caveats: Caveats,
    bar: Any,
) -> list[dict]:
    """A group of equal wages has an index, but nothing to resample."""
    rows = []
    for term, index in indices.items():
        found = run(_estimate, index, **sample.arrays)
        raise_unless_ok(found, term + where)
        rows.append(options.row(term, found.estimate, found.std_error, np.nan, (np.nan, np.nan)))
    caveats.add(f"The indices{where}", "all wages are equal, so there is no interval.")
    return rows


def _without_intervals(
    arrays: dict[str, Any], indices: Mapping[str, Index], options: _IntervalOptions
) -> list[dict]:
    unknown = np.nan, np.nan, (np.nan, np.nan)
    return [options.row(term, plain_estimate(ix, arrays), *unknown) for term, ix in indices.items()]
