"""Events that a minimum wage history offers: clean rises, with their windows and donors."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_number
from jaxwage.frames.calls import warn
from jaxwage.frames.omissions import Omissions, some_of
from jaxwage.frames.panel import Event, Panel

TOLERANCE = 0.005
_LEAST_MINIMUM = 1
_LOGGED = re.compile(
    r"(?<![a-z])(ln|log(?!g|i[cnst]|o)|l(wage|emp|earn|inc(?!o)|pop|epop|hours|mw))"
)


@dataclass(frozen=True)
class Rule:
    """The thresholds of `find_events`."""

    pre: range
    post: range
    min_donors: int = 5
    min_rise: float = 0.05
    min_step: float | None = None

    @staticmethod
    def of_paper(panel: Panel) -> "Rule":
        """Two to eight whole years before, but two dates at least; one to three years after."""
        year, least = panel.per_year, max(panel.periods_in(2), 2)
        pre = range(least, max(panel.periods_in(8), least) + 1, year)
        return Rule(pre, range(year, panel.periods_in(3) + 1))


class History:
    """Each unit's minimum wage, and where it changes."""

    def __init__(self, panel: Panel, column: Hashable, tolerance: float = TOLERANCE) -> None:
        check_threshold("tolerance", tolerance)
        self.panel, self.column, self.wage = panel, column, panel.columns[column]
        if len(wrong := np.argwhere(self.wage <= 0)):
            date, unit = wrong[0]
            raise InputError(
                f"minimum_wage={column!r} is {self.wage[date, unit]:g} for {panel.units[unit]} in "
                f"{panel.dates[date]}. Give the positive minimum in force, in levels."
            )
        self.notes = _logged_minimum(column, self.wage)
        lowest = np.nanmin(self.wage, initial=np.inf)
        if tolerance == TOLERANCE and lowest < _LEAST_MINIMUM and not self.notes:
            small = f"minimum_wage={column!r} is as low as {lowest:.3g}, so tolerance={tolerance:g}"
            self.notes.append(warn(f"{small} takes real changes for rounding. Give a smaller one."))
        # A change across a gap shows at the gap's end, where no complete window can start.
        filled = pd.DataFrame(self.wage).ffill()
        self._filled, steps = filled.to_numpy(), filled.diff().fillna(0).to_numpy()
        self.rises = steps > tolerance
        self._changes = _running_count(np.abs(steps) > tolerance)
        self._seen = _running_count(~np.isnan(self.wage))

    def constant(self, dates: slice) -> np.ndarray:
        """The units that have a minimum on these dates, and only one."""
        unchanged = self._changes[dates.stop] == self._changes[dates.start + 1]
        return unchanged & (self._seen[dates.stop] > self._seen[max(dates.start, 0)])

    def steps(self, event: Event) -> np.ndarray:
        """The rise as a share, from the last minimum before the start to each one in the window."""
        own = self._filled[:, event.treated]
        return own[event.after] / own[event.start - 1] - 1

    def rise(self, event: Event) -> float:
        """From the last minimum before the start to the highest after it, as a share."""
        return float(self.steps(event).max())

    def events(
        self, rule: Rule, allowed: np.ndarray, omitted: Omissions, outcome: Hashable | None = None
    ) -> list[Event]:
        """Every rise that meets the rule, by unit and then date.

        A window with a gap in the minimum or the `outcome` is chosen again, from complete data.
        """
        columns = [self.column] if outcome is None else [self.column, outcome]
        gaps = _running_count(np.isnan(sum(self.panel.columns[name] for name in columns)))
        events = []
        for unit, start in np.argwhere(self.rises.T).tolist():
            event = self._event(unit, start, rule, allowed, None)
            if event and (gaps[event.window.stop] > gaps[event.window.start])[event.units].any():
                whole, event = event, self._event(unit, start, rule, allowed, gaps)
                omitted.record_gaps(columns, whole, event)
            if event:
                events.append(event)
        return events

    def indexed(self, events: Sequence[Event], rule: Rule) -> list[str]:
        """Warn of events that reach the least rise only after a far smaller first step."""
        least = rule.min_rise / 2
        names = [self.panel.name(event) for event in events if self._first_step(event) < least]
        if not names or rule.min_step is not None:
            return []
        return [
            warn(
                f"These events start with a step below {100 * least:g}%, as where a minimum is "
                f"indexed to prices, and may be no change of policy: {some_of(names)}. "
                f"find_events(min_step={least:g}) leaves them out, and min_step=0 keeps them."
            )
        ]

    def _first_step(self, event: Event) -> float:
        """A minimum averaged over a quarter or a month shows a step in full only in the next."""
        return float(self.steps(event)[: min(self.panel.per_year, 2)].max())

    def _event(
        self, unit: int, start: int, rule: Rule, allowed: np.ndarray, gaps: np.ndarray | None
    ) -> Event | None:
        window = self._window(unit, start, rule, allowed, gaps)
        if window is None or self._first_step(window) < (rule.min_step or 0) * (1 - 1e-6):
            return None
        rise = self.rise(window)
        return replace(window, rise=rise) if rise >= rule.min_rise * (1 - 1e-6) else None

    def _window(
        self, unit: int, start: int, rule: Rule, allowed: np.ndarray, gaps: np.ndarray | None
    ) -> Event | None:
        """The longest clean window before that leaves enough donors, then the longest after."""
        seen = np.flatnonzero(~np.isnan(self.wage[:, unit]))
        for pre in reversed(_up_to(rule.pre, start)):
            # The window's first date must not itself bring a change.
            if start - pre < seen[0] or not self.constant(slice(start - pre - 1, start))[unit]:
                continue
            for post in reversed(_up_to(rule.post, seen[-1] + 1 - start)):
                usable = self.constant(slice(start - pre, start + post)) & allowed
                if gaps is not None:
                    complete = gaps[start + post] == gaps[start - pre]
                    usable &= complete & complete[unit]
                if len(donors := np.flatnonzero(usable)) >= rule.min_donors:
                    return Event(unit, start, pre, post, donors)
        return None


def named_as_logarithm(column: Hashable) -> bool:
    """Such as log_wage, lnmw or teen_logwage."""
    return bool(_LOGGED.search(str(column).lower()))


def _logged_minimum(column: Hashable, wage: np.ndarray) -> list[str]:
    """Besides its name, a logged minimum shows in values whose exponentials are whole cents."""
    values = pd.unique(wage[wage < 5])
    cents = 100 * np.exp(values)
    whole = np.abs(cents - np.round(cents)) < 1e-3
    if not named_as_logarithm(column) and not (whole.sum() >= 2 and whole.mean() > 0.3):
        return []
    return [
        warn(
            f"minimum_wage={column!r} looks like a logarithm, but is read as a level, so its rises "
            "and the elasticities would be wrong. Give the minimum in currency."
        )
    ]


def _up_to(lengths: range, most: int) -> range:
    return range(lengths.start, min(lengths.stop, most + 1), lengths.step)


def _running_count(marks: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((1, marks.shape[1]), int), marks.cumsum(0)])


def check_threshold(argument: str, value: object) -> None:
    """Refuse a threshold of the rule that is not a finite number of at least 0."""
    check_number(argument, value, lambda x: 0 <= x < np.inf, "a number of at least 0")


def event_table(panel: Panel, events: list[Event]) -> pd.DataFrame:
    """One row an event."""
    return pd.DataFrame(
        {
            "unit": panel.units[[event.treated for event in events]],
            "start": panel.dates[[event.start for event in events]],
            "pre": np.array([event.pre for event in events], int),
            "post": np.array([event.post for event in events], int),
            "donors": np.array([len(event.donors) for event in events], int),
            "rise": np.array([event.rise for event in events], float),
        }
    )
