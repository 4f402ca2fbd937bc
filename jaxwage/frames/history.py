"""Events that a minimum wage history offers: clean rises, with their windows and donors."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_number
from jaxwage.frames.panel import Event, Panel

TOLERANCE = 0.005


@dataclass(frozen=True)
class Rule:
    """The thresholds of `find_events`."""

    pre: range
    post: range
    min_donors: int = 5
    min_rise: float = 0.05

    @staticmethod
    def of_paper(year: int) -> "Rule":
        """Two to eight whole years before, and one to three years after."""
        return Rule(range(2 * year, 8 * year + 1, year), range(year, 3 * year + 1))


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
        # A change across a gap shows at the gap's end; the window's check then names the gap.
        steps = pd.DataFrame(self.wage).ffill().diff().fillna(0).to_numpy()
        self.rises = steps > tolerance
        self._changes = _running_count(np.abs(steps) > tolerance)
        self._seen = _running_count(~np.isnan(self.wage))

    def constant(self, dates: slice) -> np.ndarray:
        """The units that have a minimum on these dates, and only one."""
        unchanged = self._changes[dates.stop] == self._changes[dates.start + 1]
        return unchanged & (self._seen[dates.stop] > self._seen[max(dates.start, 0)])

    def rise(self, event: Event) -> float:
        """From the last minimum before the start to the highest after it, as a share."""
        own = self.wage[:, event.treated]
        return float(own[event.after].max() / own[event.start - 1] - 1)

    def events(self, rule: Rule, allowed: np.ndarray) -> Iterator[Event]:
        """Every rise that meets the rule, by unit and then date."""
        for unit, start in np.argwhere(self.rises.T).tolist():
            window = self._window(unit, start, rule, allowed)
            if window is None:
                continue
            self.panel.check_complete(self.column, window, window.units)
            if (rise := self.rise(window)) >= rule.min_rise * (1 - 1e-6):
                yield Event(unit, start, window.pre, window.post, window.donors, rise)

    def _window(self, unit: int, start: int, rule: Rule, allowed: np.ndarray) -> Event | None:
        """The longest clean window before that leaves enough donors, then the longest after."""
        seen = np.flatnonzero(~np.isnan(self.wage[:, unit]))
        for pre in reversed(_up_to(rule.pre, start)):
            # The window's first date must not itself bring a change.
            if start - pre < seen[0] or not self.constant(slice(start - pre - 1, start))[unit]:
                continue
            for post in reversed(_up_to(rule.post, len(self.wage))):
                if start + post <= seen[-1] + 1:
                    donors = np.flatnonzero(
                        self.constant(slice(start - pre, start + post)) & allowed
                    )
                    if len(donors) >= rule.min_donors:
                        return Event(unit, start, pre, post, donors)
        return None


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
