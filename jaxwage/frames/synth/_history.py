"""Events that a minimum wage history offers: clean rises, with their windows and donors."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_count
from jaxwage.frames._calls import warn
from jaxwage.frames._columns import Names, require
from jaxwage.frames._panel import Event, Panel, evenly_spaced, read_panel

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
        _check_number("tolerance", tolerance)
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


def _check_number(argument: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{argument}={value!r} must be a number of at least 0.")


def _lengths(name: str, default: range, least: int | None, most: int | None, step: int) -> range:
    for argument, value in {f"min_{name}": least, f"max_{name}": most}.items():
        if value is not None:
            check_count(argument, value)
    low = min(default[0], most or default[0]) if least is None else least
    high = max(default[-1], low) if most is None else most
    if low > high:
        raise InputError(f"min_{name}={low} is above max_{name}={high}. Swap them.")
    return range(low, high + 1, step)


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


def find_events(
    data: pd.DataFrame,
    *,
    unit: Hashable,
    time: Names,
    minimum_wage: Hashable,
    min_pre: int | None = None,
    max_pre: int | None = None,
    pre_step: int | None = None,
    min_post: int | None = None,
    max_post: int | None = None,
    min_donors: int = 5,
    min_rise: float = 0.05,
    tolerance: float = TOLERANCE,
) -> pd.DataFrame:
    """The minimum wage rises that can serve as case studies, by Dube and Zipperer's rule.

    Each rise takes the longest window before it in which its unit's minimum did not change and
    which leaves enough donors, and then the longest window after it. A donor's minimum does not
    change in either. Lengths count the panel's periods; the defaults are the paper's.

    Args:
        data: One row for each unit and date.
        unit: The column of units.
        time: The column of dates, or two such as `["year", "quarter"]`.
        minimum_wage: The column of the minimum wage in force, in levels.
        min_pre: The shortest window before a rise; by default two years.
        max_pre: The longest; by default eight years.
        pre_step: The steps between those; by default a year.
        min_post: The shortest window from the rise on; by default a year.
        max_post: The longest; by default three years.
        min_donors: The fewest donors.
        min_rise: The least rise, as a share, to the highest minimum in the window.
        tolerance: A change no larger than this, in currency, is rounding.

    Returns:
        The columns `unit`, `start`, `pre`, `post`, `donors` (their number) and `rise`.
    """
    check_count("min_donors", min_donors)
    _check_number("min_rise", min_rise)
    require(minimum_wage=minimum_wage)
    wide = evenly_spaced(read_panel(data, unit, time, {"minimum_wage": minimum_wage}))
    paper = Rule.of_paper(wide.per_year)
    step = paper.pre.step if pre_step is None else pre_step
    check_count("pre_step", step)
    pre = _lengths("pre", paper.pre, min_pre, max_pre, step)
    rule = Rule(pre, _lengths("post", paper.post, min_post, max_post, 1), min_donors, min_rise)
    for note in wide.notes:
        warn(note)
    events = History(wide, minimum_wage, tolerance).events(rule, wide.allowed(None))
    return event_table(wide, list(events))
