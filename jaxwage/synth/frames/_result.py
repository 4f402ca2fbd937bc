"""The report of a pooled study."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, suggest
from jaxwage.frames.calls import takes_tables
from jaxwage.frames.dates import match_date
from jaxwage.numerics.limits import check_draws
from jaxwage.reports.report import Report
from jaxwage.synth.frames import (
    _checks,
    _geography,
    _path_figures,
    _pooled_figures,
    _robustness,
    _tables,
)
from jaxwage.synth.frames._study import PooledFits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class PooledSyntheticControls(Report):
    """The result of `pool_synthetic_controls`.

    Its tables and figures reuse the fits. Under the default `inference` they all allow for shared
    donors. Under one of the paper's methods, only `tidy` and `compare_inference` use that method,
    and the others take the ranks as independent and uniform.
    """

    _study: PooledFits
    _estimates: pd.DataFrame
    _remarks: Sequence[str]
    inference: str
    draws: int
    event_level: float

    @property
    def title(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The heading of the table."""
        return f"Pooled synthetic controls: {self._label}"

    @property
    def notes(self) -> list[str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The method, the rows dropped, and every warning."""
        return [_tables.describe(self._study, self.inference, self.draws), *self._remarks]

    def tidy(self) -> pd.DataFrame:
        """The terms `mean`, `median`, `mean_rank` and `hodges_lehmann`."""
        return self._estimates.copy()

    @property
    def events(self) -> pd.DataFrame:
        """One row an event: its window, `elasticity`, `rank`, interval and fit."""
        return self._events.copy()

    @property
    def placebos(self) -> pd.DataFrame:
        """One row an event and `donor`: its `weight`, and its own placebo `elasticity` and fit."""
        return _tables.placebos(self._study)

    @property
    def weights(self) -> pd.DataFrame:
        """Donor weights, events by units; NaN where a unit is not among an event's donors."""
        index = pd.MultiIndex.from_frame(self.events.loc[:, ["unit", "start"]])
        return pd.DataFrame(self._study.weights, index, self._study.design.panel.units, copy=True)

    def path(self, unit: Hashable, start: Any = None) -> pd.DataFrame:
        """One event's actual and synthetic outcome. `start` is needed if the unit has several."""
        return _tables.path(self._study, self._row(unit, start))

    def subset(self, keep: Any) -> "PooledSyntheticControls":
        """The study of the events that `keep` marks, as in `subset(study.events.pre >= 16)`."""
        marks = np.asarray(keep)
        if marks.dtype != bool or marks.shape != (len(self.events),) or not marks.any():
            raise InputError(f"keep must be {len(self.events)} booleans, with at least one true.")
        study = self._study.take(np.flatnonzero(marks))
        estimates = _tables.estimates(study, self.inference, self.draws)
        return replace(self, _study=study, _estimates=estimates)

    def pre_treatment(self) -> pd.DataFrame:
        """`tidy` for the elasticities before the start, which should be zero: a check for bias."""
        study = self._pooled_again()
        return _tables.terms(study.summary(study.pre_effects, study.donors))

    def event_time(self, width: int | None = None) -> pd.DataFrame:
        """The pooled effect in each run of `width` periods from the start; by default a year."""
        return _robustness.event_time(self._pooled_again(), width)

    def trim_events(self, most: int | None = None) -> pd.DataFrame:
        """The pooled effect without the 0 to `most` worst-fitted events; by default two fifths."""
        return _robustness.trim_events(self._pooled_again(), most)

    def trim_donors(self, ratios: Sequence[float] = (np.inf, 20, 10, 5, 2)) -> pd.DataFrame:
        """The pooled effect with the placebos fitted to within each ratio of the treated's MSPE."""
        return _robustness.trim_donors(self._pooled_again(), ratios)

    def by_window(self, pre: Any = None, post: Any = None) -> pd.DataFrame:
        """The pooled effect of events with windows at least this long; by default, each length."""
        return _robustness.by_window(self._pooled_again(), pre, post)

    def compare_inference(self, *, draws: int = 1_000_000, seed: int = 0) -> pd.DataFrame:
        """The paper's four methods of inference, and the default if the study uses it.

        The permutation needs every unit in every window, so its first use fits the units that
        are not an event's donors.
        """
        check_draws(draws)
        self._study.stand_in_notes()
        return _tables.compare_inference(self._study, draws, seed)

    def rank_tests(self) -> pd.DataFrame:
        """Kolmogorov-Smirnov and Anderson-Darling tests of a zero and of a constant effect."""
        return _tables.rank_tests(self._pooled_again())

    def placebo_summary(self) -> pd.Series:
        """The placebo elasticities' spread and kurtosis, and the Shapiro-Wilk test."""
        return _tables.placebo_summary(self._study)

    @takes_tables
    def weights_by_region(self, regions: Any) -> pd.DataFrame:
        """The weight per donor inside and outside the treated unit's region.

        `regions` maps units to regions: a dict, a Series, or a DataFrame with a column for each
        kind of region.
        """
        return _geography.by_region(self._study, regions)

    @takes_tables
    def weights_by_distance(self, pairs: pd.DataFrame, within: Any) -> pd.DataFrame:
        """The weight per donor within and beyond each distance.

        `pairs` has three columns: two units and the distance between them.
        """
        return _geography.by_distance(self._study, pairs, within)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each event's elasticity and interval, and the pooled estimate."""
        pooled = self._estimates.iloc[-1]
        levels = self.event_level, self._study.level
        return _pooled_figures.draw_events(ax, self.events, pooled, levels, self._label)

    def plot_event(self, unit: Hashable, ax: "Axes | None" = None, *, start: Any = None) -> "Axes":
        """One event's actual and synthetic outcome. `start` is needed if the unit has several."""
        if ax is not None and not hasattr(np.ravel(np.asarray(ax, object))[0], "plot"):
            raise InputError(f"ax={ax!r} is no Matplotlib axes. Give a date as start={ax!r}.")
        row = self._row(unit, start)
        path, outcome = _tables.path(self._study, row), self._study.design.outcome
        return _path_figures.draw_path(ax, path, unit, self.events["start"][row], outcome)

    def plot_event_time(self, ax: "Axes | None" = None, *, width: int | None = None) -> "Axes":
        """The pooled effect before and after the start, with its band."""
        table = self.event_time(width)
        return _pooled_figures.draw_event_time(ax, table, self._study.level, self._label)

    def plot_trimming(self, ax: Any = None, *, most: int | None = None) -> "list[Axes]":
        """The pooled effect after and before the start, as the worst fits are dropped."""
        return _pooled_figures.draw_trimming(
            ax, self.trim_events(most), self._study.level, self._label
        )

    def plot_ranks(self, ax: "Axes | None" = None) -> "Axes":
        """The distribution of the ranks under a zero and a constant effect."""
        return _pooled_figures.draw_ranks(ax, _tables.null_ranks(self._study))

    def plot_placebos(self, ax: "Axes | None" = None) -> "Axes":
        """The placebo elasticities against a normal law, with the events' own marked."""
        study = self._study
        placebos, own = study.effects[study.donors], study.own(study.effects)
        return _pooled_figures.draw_placebos(ax, placebos, own, self._label)

    def plot_against(self, other: "PooledSyntheticControls", ax: "Axes | None" = None) -> "Axes":
        """These elasticities against another outcome's, for the events that both have."""
        if not isinstance(other, PooledSyntheticControls):
            raise InputError("other must be the result of pool_synthetic_controls.")
        sides = [each.events.set_index(["unit", "start"])["elasticity"] for each in (other, self)]
        both = pd.concat(sides, axis=1, join="inner")
        if both.empty:
            raise InputError("The two studies have no event in common. Give them the same events.")
        pooled = [each._estimates.set_index("term")["estimate"] for each in (other, self)]
        return _pooled_figures.draw_against(
            ax, both.to_numpy(), pooled, (other._label, self._label)
        )

    def _pooled_again(self) -> PooledFits:
        """The fits for a further table, whose test need not be the one that the user named."""
        if self.inference == "permutation":
            _checks.ignored_sharing(self._study, "This table")
        return self._study

    @cached_property
    def _events(self) -> pd.DataFrame:
        return _tables.events(self._study, self.event_level)

    @property
    def _label(self) -> str:
        study = self._study
        if any(event.rise != 1 for event in study.events):
            kind = "elasticity of" if study.effect == "relative" else "effect per unit of rise on"
        else:
            kind = "relative effect on" if study.effect == "relative" else "effect on"
        return f"{kind} {study.design.outcome}"

    def _row(self, unit: Hashable, start: Any) -> int:
        panel, events = self._study.design.panel, self._study.events
        treated = panel.locate([unit], "unit")[0]
        date = None if start is None else match_date(start, panel.dates, "start")
        rows = [
            row
            for row, event in enumerate(events)
            if event.treated == treated and (date is None or panel.dates[event.start] == date)
        ]
        if len(rows) != 1:
            known = [panel.name(events[row]) for row in rows or range(len(events))]
            hint = suggest(f"{unit} {start}", known)
            raise InputError(f"unit={unit!r}, start={start!r} names {len(rows)} events. {hint}")
        return rows[0]
