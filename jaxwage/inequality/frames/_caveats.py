"""What is doubtful in the groups of one call. Each doubt is warned of once, with its groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxwage.errors import JaxwageError
from jaxwage.frames.calls import warn
from jaxwage.frames.traps import effective_count, find_top_mass
from jaxwage.inequality import Gini, Index
from jaxwage.inequality.frames._draws import plain_estimate
from jaxwage.inequality.frames._survey import SurveyColumns
from jaxwage.numerics.limits import FEW_CLUSTERS

_NAMED = 6
_FEW_WORKERS = 50
_SAMPLES = 20  # of which one has a highest wage as far above this sample's as the check assumes
_UNDERCOVER = "intervals may cover too seldom and tests reject too often"
_TOP_CODE = "The indices are those of the cut-off wages, and understate inequality."


class Caveats:
    """Messages, each with the groups or indices that it concerns."""

    def __init__(self) -> None:
        self._subjects: dict[str, list[str]] = {}
        self._warned: list[str] = []

    def add(self, subject: str, message: str) -> None:
        """Record a doubt about a subject such as `gini for year=2023`."""
        self._subjects.setdefault(message, []).append(subject)

    def add_failure(self, subject: str, error: JaxwageError) -> None:
        """Record why a group has no interval. The error starts with its own subject."""
        self.add(subject, f"no interval. {str(error).rpartition(': ')[2]}")

    def check_interval(self, subject: str, result: Any, limits: Sequence[Any]) -> None:
        """Resamples without an index, and an unbounded interval."""
        if undefined := int(np.isnan(getattr(result, "t_ratios", 0)).sum()):
            self.add(subject, f"{undefined} resamples had no index, and were left out.")
        if not np.isfinite(limits).all():
            self.add(
                subject,
                "the interval is unbounded, as when many resamples hold equal wages or one "
                "cluster. Use larger groups, or inference='basic'.",
            )

    def check_rejection(
        self, subject: str, index: Index, arrays: dict[str, Any], row: dict, null_value: float
    ) -> None:
        """A null value just above the interval, which one higher top wage would bring inside.

        A sample that lacks its population's rare top wages shows no heavy tail, but too low an
        index. In a Pareto tail of exponent a, one wage in s above y also exceeds y s^(1 / a).
        """
        if _resists_the_tail(index) or not null_value > row["conf_high"]:
            return
        weights = arrays["weights"] * arrays.get("subset", True)
        wages = np.where(weights > 0, arrays["wages"], arrays["wages"][weights > 0].min())
        times = _SAMPLES ** _mean_log_excess(wages[weights > 0], weights[weights > 0])
        wages[wages.argmax()] *= times
        rise = plain_estimate(index, arrays | {"wages": wages}) - row["estimate"]
        if null_value <= row["conf_high"] + rise:
            self.add(
                subject,
                f"the interval would reach {null_value:g} if the highest wage alone were "
                f"{times:.1f} times as high, as it may well be in another sample. Do not rely on "
                "this rejection. The Gini index suffers less.",
            )

    def check_size(
        self, survey: SurveyColumns, rows: np.ndarray, name: str, indices: Mapping[str, Index]
    ) -> None:
        """Too few workers, clusters or top wages for a group's intervals to be trusted."""
        wages, weights = survey.arrays["wages"][rows], survey.weights[rows]
        subject = name or "The sample"
        if effective_count(weights) < _FEW_WORKERS:
            few = f"fewer than {_FEW_WORKERS} workers, allowing for their weights"
            self.add(subject, f"with {few}, {_UNDERCOVER}. Use larger groups.")
            return
        if "cluster" in survey.arrays:
            sizes = np.bincount(survey.arrays["cluster"][rows], weights)
            count = int(np.count_nonzero(sizes))
            if count < FEW_CLUSTERS or effective_count(sizes) < FEW_CLUSTERS / 3:
                unequal = " of very unequal size" * (count >= FEW_CLUSTERS)
                self.add(subject, f"with only {count} clusters{unequal}, {_UNDERCOVER}.")
        for term, index in indices.items():
            if _tail_too_heavy(wages, weights, index):
                remedy = "" if isinstance(index, Gini) else " The Gini index suffers less."
                message = f"a few wages of a heavy upper tail decide it, so {_UNDERCOVER}.{remedy}"
                self.add(term + (name and f" for {name}"), message)

    def check_top(self, survey: SurveyColumns, groups: dict[str, np.ndarray]) -> None:
        """A mass at the highest wage: of all workers, or else of each group, as codes change."""
        column, whole = survey.selection.names["wage"], {"": slice(None)}
        for parts in (whole, groups) if len(groups) > 1 else (whole,):
            for name, rows in parts.items():
                top = find_top_mass(survey.arrays["wages"][rows], survey.weights[rows])
                if top is not None and len(self._warned) < _NAMED:
                    self._warned.append(top.warn(f"{column}{name and f', {name}'}", _TOP_CODE))
            if self._warned:
                return

    def notes(self) -> list[str]:
        """Raise the warnings, and return them for the report."""
        notes = list(self._warned)
        for message, subjects in self._subjects.items():
            more = f" and {len(subjects) - _NAMED:,} more" * (len(subjects) > _NAMED)
            notes.append(warn(f"{'; '.join(subjects[:_NAMED])}{more}: {message}"))
        return notes


def _resists_the_tail(index: Index) -> bool:
    return isinstance(index, Gini) or index._order < 1


def _mean_log_excess(wages: np.ndarray, weights: np.ndarray) -> float:
    """One over Hill's Pareto exponent: the mean of log(y_i / y_k) over the top k = 2 sqrt(n)."""
    count = min(int(2 * np.sqrt(len(wages))), len(wages) - 1)
    top = np.argpartition(wages, -count - 1)[-count - 1 :]
    if wages[top[0]] <= 0:
        return 0.0
    return float(np.average(np.log(wages[top[1:]] / wages[top[0]]), weights=weights[top[1:]]))


def _tail_too_heavy(wages: np.ndarray, weights: np.ndarray, index: Index) -> bool:
    """Whether the upper tail is too heavy for the index, and the sample too small to outweigh it.

    An index of the moment p has a variance if the tail's exponent exceeds 2 p. In simulations,
    Theil's and those of higher moments reject over 8% of true nulls until it exceeds about 3.2 p,
    unless the variance of that moment is spread over a hundred workers or more.
    """
    order = max(index._order, 1)
    least_exponent, least_workers = (1.8, 30) if _resists_the_tail(index) else (3.2 * order, 100)
    powers = (wages / wages.max()) ** order
    variance_shares = (weights * (powers - np.average(powers, weights=weights))) ** 2
    heavy = _mean_log_excess(wages, weights) * least_exponent > 1
    return heavy and effective_count(variance_shares) < least_workers
