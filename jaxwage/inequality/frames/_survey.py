"""A survey's columns, checked, and cut into the padded arrays that each group needs."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit, raise_faults
from jaxwage.frames.columns import Names, Selection, encode, listed, select
from jaxwage.inequality import Index
from jaxwage.inequality.names import index_named, name_of
from jaxwage.numerics.padding import group_size, pad_to, padded_size, size_class

MOST_GROUPS = 100_000
MOST_WORKERS = 50_000_000
_LEAST_PADDED_SIZE = 64
ROW_CLASSES = (512, 1_536, 4_608, 13_824, 41_472)
"""For resampling that takes as long on padding as on rows."""


class GroupArrays(NamedTuple):
    """The rows that a group uses, and the padded arguments of the array face.

    About so many `units` are resampled. That number decides the chunks, and so a seed's draws.
    """

    rows: np.ndarray
    arrays: dict[str, Any]
    units: int


def read_indices(index: str | Index | Sequence[str | Index]) -> dict[str, Index]:
    """The indices by their names in the report."""
    given = listed(index)
    indices = {name_of(item): index_named(item) for item in given}
    if not given or len(indices) < len(given):
        raise InputError(f"index={index!r} must name at least one index, and each only once.")
    return indices


@dataclass(frozen=True)
class SurveyColumns:
    """The rows of positive weight, sorted by wage, weight and labels.

    So the resamples of a seed do not depend on the order of the user's rows.
    """

    selection: Selection
    rows: np.ndarray
    """Their positions in the selection."""
    arrays: Mapping[str, np.ndarray]
    """wages, and those of weights, strata and cluster that were given."""
    groups: Mapping[str, tuple[np.ndarray, pd.DataFrame]]
    """The selection's codes and levels under `by` and `group`, where these were given."""

    @property
    def has_design(self) -> bool:
        """Whether the rows are other than independent."""
        return "strata" in self.arrays or "cluster" in self.arrays

    @property
    def notes(self) -> list[str]:
        """The report's lines on rows left out."""
        zeros = len(self.selection) - len(self.rows)
        return self.selection.notes + [f"Left out {zeros:,} rows of weight zero."] * (zeros > 0)

    def codes(self, argument: str) -> tuple[np.ndarray, pd.DataFrame]:
        """Each row's group under a labelling argument, and the groups' labels."""
        if argument not in self.groups:
            return np.zeros(len(self.rows), np.int64), pd.DataFrame(index=[0])
        codes, levels = self.groups[argument]
        check_limit(f"groups of {argument}=", len(levels), MOST_GROUPS, "Use coarser groups.")
        return codes[self.rows], levels

    @cached_property
    def weights(self) -> np.ndarray:
        """The sampling weights, or ones."""
        return self.arrays.get("weights", np.ones(len(self.rows)))

    def check_group(self, members: np.ndarray, name: str) -> None:
        """Refuse a group whose standard error is undefined."""
        wages = self.arrays["wages"][members]
        where = f"The group {name}" if name else "The sample"
        if len(wages) < 2:
            held = (
                "It has a single worker" if len(wages) else "It is empty, or its weights are zero"
            )
            raise InputError(f"{where}: {held}. Drop it, or merge it with another group.")
        if not wages.any():
            raise InputError(f"{where}: It has only zero wages, and so no index. Drop it.")
        if "cluster" in self.arrays and np.ptp(self.arrays["cluster"][members]) == 0:
            raise InputError(
                f"{where}: It lies in one cluster of {self.selection.names['cluster']}, which "
                "leaves no standard error. Use smaller clusters or larger groups."
            )

    def samples(
        self, groups: Sequence[np.ndarray], classes: Sequence[int]
    ) -> Iterator[GroupArrays]:
        """Each group of rows, padded to the first of the `classes` of sizes that holds it."""
        largest = max(map(self._count_with_other_units, groups))
        for members in groups:
            rows = self._with_other_units(members)
            units = group_size(len(rows), largest, least=_LEAST_PADDED_SIZE)
            size = size_class(len(rows), (*classes, units))
            arrays = {"weights": np.ones(len(rows))} | {k: v[rows] for k, v in self.arrays.items()}
            if self.has_design:
                arrays["subset"] = np.isin(rows, members)
            padded: dict[str, Any] = {name: pad_to(array, size) for name, array in arrays.items()}
            if "cluster" in arrays:
                clusters = self.arrays["cluster"].max() + 1
                padded["max_clusters"] = size_class(clusters, (64, 256) if classes else ())
                units = min(units, padded_size(clusters))
            yield GroupArrays(pad_to(rows, size), padded, units)

    @cached_property
    def stratum_sizes(self) -> np.ndarray:
        """The number of clusters, or else of rows, in each stratum."""
        strata = self.arrays.get("strata", np.zeros(len(self.rows), np.int32))
        if "cluster" in self.arrays:
            strata = strata[np.unique(self.arrays["cluster"], return_index=True)[1]]
        return np.bincount(strata)

    def _count_with_other_units(self, members: np.ndarray) -> int:
        """The length of `_with_other_units`, without a pass over the whole survey."""
        if not self.has_design:
            return len(members)
        strata = np.unique(self.arrays["strata"][members]) if "strata" in self.arrays else [0]
        units = int(self.stratum_sizes[strata].sum())
        if "cluster" not in self.arrays:
            return units
        return len(members) + units - len(np.unique(self.arrays["cluster"][members]))

    def _with_other_units(self, members: np.ndarray) -> np.ndarray:
        """A group's rows, and one row of each other unit in its strata.

        A subpopulation's variance depends on how many units were sampled, also those without a
        member of it. Their wages do not matter, so one row stands for each.
        """
        if not self.has_design or len(members) == len(self.rows):
            return members
        strata = self.arrays.get("strata", np.zeros(len(self.rows), np.int32))
        others = np.flatnonzero(np.isin(strata, strata[members]))
        if "cluster" not in self.arrays:
            return others
        cluster = self.arrays["cluster"]
        others = others[~np.isin(cluster[others], cluster[members])]
        return np.concatenate([members, others[np.unique(cluster[others], return_index=True)[1]]])


def read_survey(
    data: pd.DataFrame,
    wage: Hashable,
    weights: Hashable | None,
    labels: Mapping[str, Names | None],
    indices: Mapping[str, Index],
    *,
    logs_taken_by: str | None = None,
) -> SurveyColumns:
    """Read the columns, and raise all their faults together."""
    if wage is None:
        raise InputError("wage=None must name the column of wages.")
    labels = {argument: names for argument, names in labels.items() if listed(names)}
    selection = select(data, numbers={"wage": wage, "weights": weights}, labels=labels)
    check_limit("workers", len(selection), MOST_WORKERS, "Take one period at a time.")
    wages, mass = selection.numbers["wage"], selection.numbers.get("weights")
    counted = np.ones(len(wages), bool) if mass is None else mass != 0
    faults = selection.weight_faults() + _wage_faults(selection, counted, indices, logs_taken_by)
    raise_faults(faults)

    arrays = {"wages": wages} | ({} if mass is None else {"weights": mass})
    for argument, nested in (("strata", ["strata"]), ("cluster", ["strata", "cluster"])):
        if argument in selection.labels:
            frames = [selection.labels[name] for name in nested if name in selection.labels]
            arrays[argument] = encode(pd.concat(frames, axis=1))[0].astype(np.int32)
    groups = {n: encode(selection.labels[n]) for n in ("by", "group") if n in selection.labels}
    order = np.lexsort([*(codes for codes, _ in groups.values()), *list(arrays.values())[::-1]])
    rows = order[counted[order]]
    survey = SurveyColumns(
        selection, rows, {name: array[rows] for name, array in arrays.items()}, groups
    )
    _check_strata(survey)
    return survey


def _wage_faults(
    selection: Selection, counted: np.ndarray, indices: Mapping[str, Index], scheme: str | None
) -> list[str]:
    wages = selection.numbers["wage"]
    faults = selection.fault("wage", counted & (wages < 0), "negative", "Correct or drop them.")
    if (zero := counted & (wages == 0)).any():
        strict = [name for name, index in indices.items() if not index._admits(np.zeros(1))[0]]  # pyright: ignore
        if strict := strict + ([scheme] if scheme else []):
            remedy = (
                f"Zero is not allowed for {', '.join(strict)}. Drop them, or use gini or theil."
            )
            faults += selection.fault("wage", zero, "zero", remedy)
    return faults


def _check_strata(survey: SurveyColumns) -> None:
    if "strata" not in survey.arrays:
        return
    if len(lonely := np.flatnonzero(survey.stratum_sizes == 1)):
        levels = encode(survey.selection.labels["strata"])[1]
        more = f" (so have {len(lonely) - 1:,} more)" if len(lonely) > 1 else ""
        kept = " among the rows that were kept" if survey.notes else ""
        raise InputError(
            f"The stratum {describe(levels, int(lonely[0]))} has only one "
            f"{'cluster' if 'cluster' in survey.arrays else 'worker'}{kept}{more}, which leaves no "
            "standard error. Merge it with a similar stratum."
        )


def describe(levels: pd.DataFrame, position: int) -> str:
    """A group's labels, as in `year=2022, sex=female`."""
    return ", ".join(f"{name}={values.iloc[position]}" for name, values in levels.items())


def split(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows of each of `count` groups, in their order."""
    ends = np.cumsum(np.bincount(codes, minlength=count))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])
