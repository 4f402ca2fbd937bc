"""The user's workers, split into the sorted samples that are compared."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, raise_faults
from jaxwage.frames.calls import warn
from jaxwage.frames.columns import Names, Selection, encode, require, select
from jaxwage.frames.dates import match_date
from jaxwage.frames.heaps import Heap, find_heaps
from jaxwage.frames.labels import find_labels
from jaxwage.frames.traps import TopMass, effective_count, find_top_mass

# With fewer ties than this share of the rows, the search for heaps is not worth its time.
_LEAST_TIES = 0.01


@dataclass(frozen=True)
class Subsample:
    """One sample: its name in messages, and its rows in order of wage."""

    name: str
    wages: np.ndarray
    weights: np.ndarray | None
    rows: np.ndarray | None
    """Positions in the selection; left out where only the wages are needed."""

    @cached_property
    def effective_size(self) -> float:
        return len(self.wages) if self.weights is None else effective_count(self.weights)

    @cached_property
    def heaps(self) -> list[Heap]:
        ties = np.count_nonzero(self.wages[1:] == self.wages[:-1])
        return find_heaps(self.wages, self.weights) if ties > _LEAST_TIES * len(self.wages) else []

    @cached_property
    def top(self) -> TopMass | None:
        return find_top_mass(self.wages, self.weights)

    @cached_property
    def zero_share(self) -> float:
        return 0.0 if self.wages[0] else float(self.share_below(0.0, inclusive=True))

    @cached_property
    def _running(self) -> np.ndarray:
        """The share of the weight before each row, and 1."""
        if self.weights is None:
            return np.arange(len(self.wages) + 1) / len(self.wages)
        running = np.append(0, np.cumsum(self.weights))
        return running / running[-1]

    def share_below(self, wages: np.ndarray | float, *, inclusive: bool = False) -> np.ndarray:
        return self._running[np.searchsorted(self.wages, wages, "right" if inclusive else "left")]

    def share_below_edge(self, edges: np.ndarray | float) -> np.ndarray:
        """A bin holds its lower edge, even where float32 has put a wage just under it."""
        return self.share_below(edges * (1 - 2.0**-23))

    def share_error(self, points: np.ndarray) -> np.ndarray:
        return np.sqrt(points * (1 - points) / self.effective_size)

    def quantile(self, points: np.ndarray | float) -> np.ndarray:
        """Without bins. It serves the checks; estimates come from the array face."""
        rows = np.searchsorted(self._running, points * (1 - 1e-12)) - 1
        return self.wages[np.clip(rows, 0, len(self.wages) - 1)]

    def positive_quantile(self, points: np.ndarray | float) -> np.ndarray:
        return self.quantile(self.zero_share + (1 - self.zero_share) * points)


@dataclass(frozen=True)
class SelectedWorkers:
    """The complete rows, with periods that are dates or else plain labels."""

    selection: Selection
    periods: pd.Index

    @cached_property
    def known(self) -> pd.Index:
        return self.periods.unique()

    @property
    def dated(self) -> bool:
        return "time" not in self.selection.labels

    def period(self, argument: str, value: Any) -> Any:
        """The period of the data that an argument names."""
        if self.dated:
            return match_date(value, self.known, argument)
        return find_label(argument, value, self.known, self.selection.names["time"])

    def order_notes(self, arguments: str, first: Any, second: Any) -> list[str]:
        """A warning about a pair of dates that runs backwards, which turns its change around."""
        if not self.dated or first < second:
            return []
        return [warn(f"{arguments}: {first} comes after {second}. Swap them, unless you mean it.")]

    def rows(self, period: Any) -> np.ndarray:
        """A mask of the period's rows that have any weight."""
        rows = np.asarray(self.periods == period)
        weights = self.selection.numbers.get("weights")
        return rows if weights is None else rows & (weights != 0)

    def subsamples(self, masks: Mapping[str, np.ndarray], *, order_ties: bool) -> list[Subsample]:
        """Check the rows that will be used, and sort each sample.

        With `order_ties`, equal wages go in order of weight, so that a bootstrap or a reduced
        regression does not depend on the order of the rows.
        """
        selection = self.selection
        used = np.logical_or.reduce(list(masks.values()))
        faults = wage_faults(selection, used, logged="covariates" in selection.labels)
        faults += selection.weight_faults()
        empty = [name for name, mask in masks.items() if not mask.any()]
        faults += [f"{name} has no complete row of positive weight. Check it." for name in empty]
        raise_faults(faults)
        return [self._subsample(name, mask, order_ties) for name, mask in masks.items()]

    def clusters(self, subsamples: Sequence[Subsample]) -> np.ndarray | None:
        """Cluster codes from zero for the rows of these subsamples, one subsample after another."""
        labels = self.selection.labels.get("cluster")
        if labels is None:
            return None
        codes, levels = encode(labels.iloc[rows_of(subsamples)])
        for subsample, own in zip(subsamples, _by_subsample(subsamples, codes), strict=True):
            if (own == own[0]).all():
                label = ", ".join(map(str, levels.iloc[own[0]]))
                raise InputError(
                    f"{self.selection.names['cluster']}: {subsample.name} has one cluster, "
                    f"{label}, so its sampling error cannot be estimated. Name a column of smaller "
                    "clusters, or leave cluster out."
                )
        return codes.astype(np.int32)

    def _subsample(self, name: str, mask: np.ndarray, order_ties: bool) -> Subsample:
        wages, weights = self.selection.numbers["wage"], self.selection.numbers.get("weights")
        rows = np.flatnonzero(mask)
        if weights is None and self.selection.labels.keys() <= {"time", "group"}:
            return Subsample(name, np.sort(wages[rows]), None, None)
        rows = rows[
            _order(wages[rows], weights[rows] if weights is not None and order_ties else None)
        ]
        return Subsample(name, wages[rows], None if weights is None else weights[rows], rows)


def _order(wages: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """By wage, and then by any weights."""
    order = np.argsort(wages)
    if weights is None or (steps := np.diff(wages[order], prepend=0) > 0).all():
        return order
    # Two quick sorts take a fraction of the time of `lexsort`, which is stable.
    ranks = np.empty(len(order), np.int64)
    ranks[np.argsort(weights[order])] = np.arange(len(order))
    return order[np.argsort(np.cumsum(steps) * len(order) + ranks)]


def read_workers(
    data: pd.DataFrame,
    numbers: Mapping[str, Hashable | None],
    labels: Mapping[str, Names | None],
    time: Names,
    example: Any,
) -> SelectedWorkers:
    """Read the columns. A `time` that holds no dates serves as labels, if `example` is one."""
    require(wage=numbers["wage"], time=time)
    optional = ["minimum_wage"]
    try:
        selection = select(data, numbers=numbers, labels=labels, time=time, optional=optional)
    except InputError as error:
        try:
            selection = select(
                data, numbers=numbers, labels={**labels, "time": time}, optional=optional
            )
        except InputError:
            raise error from None
        periods = pd.Index(selection.labels["time"].iloc[:, 0])
        if selection.labels["time"].shape[1] > 1 or example not in list(periods.unique()):
            raise
        return SelectedWorkers(selection, periods)
    return SelectedWorkers(selection, selection.dates)


def find_label(argument: str, value: Any, known: Sequence[Any] | pd.Index, where: str) -> Any:
    """The label of a column that an argument names."""
    labels = pd.Index(known).tolist()
    return labels[find_labels([value], labels, f"{argument}={{}} is not in {where}.")[0]]


def wage_faults(selection: Selection, used: np.ndarray, *, logged: bool = False) -> list[str]:
    """For `raise_faults`: negative wages in use, and zeros if each wage is `logged` or all are."""
    wages = selection.numbers["wage"]
    remedy = "Give wages in levels, not logarithms, and set codes for a missing wage to NaN."
    zeros = used & (wages == 0)
    if not (used & (wages > 0)).any():
        return selection.fault("wage", used, "zero or less", remedy)
    faults = selection.fault("wage", used & (wages < 0), "negative", remedy)
    remedy = (
        "A regression takes the logarithm of every wage. Leave out covariates to keep the zeros; "
        "dropping them changes whose quantiles these are."
    )
    return faults + (selection.fault("wage", zeros, "zero", remedy) if logged else [])


class ClusterCount(NamedTuple):
    """A sample's clusters, and the number of equal ones that are worth as much, after Kish."""

    clusters: int
    effective: float


def count_clusters(subsamples: Sequence[Subsample], codes: np.ndarray) -> dict[str, ClusterCount]:
    """The clusters in each subsample, from the codes of `SelectedWorkers.clusters`."""
    counts = {}
    for subsample, own in zip(subsamples, _by_subsample(subsamples, codes), strict=True):
        totals = np.bincount(own, subsample.weights)
        shares = totals / totals.sum()
        counts[subsample.name] = ClusterCount(int(np.count_nonzero(shares)), 1 / (shares @ shares))
    return counts


def _by_subsample(subsamples: Sequence[Subsample], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(subsample.wages) for subsample in subsamples])[:-1])


def rows_of(subsamples: Sequence[Subsample]) -> np.ndarray:
    """The positions in the selection of these subsamples' rows."""
    return np.concatenate(
        [subsample.rows for subsample in subsamples if subsample.rows is not None]
    )
