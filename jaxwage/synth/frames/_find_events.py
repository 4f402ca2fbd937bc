"""`find_events`: the rises of a minimum wage history that can serve as case studies."""

from collections.abc import Hashable, Sequence

import pandas as pd

from jaxwage.errors import InputError, check_count
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names, require
from jaxwage.frames.history import TOLERANCE, History, Rule, check_threshold, event_table
from jaxwage.frames.omissions import Omissions
from jaxwage.frames.panel import evenly_spaced, read_panel


@takes_tables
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
    min_step: float | None = None,
    donors: Sequence[Hashable] | None = None,
    tolerance: float = TOLERANCE,
) -> pd.DataFrame:
    """The minimum wage rises that can serve as case studies, by Dube and Zipperer's rule.

    Each rise takes the longest window before it in which its unit's minimum did not change and
    which leaves enough donors, and then the longest window after it. A donor's minimum does not
    change in either. Lengths count the panel's periods; the defaults are the paper's.
    A unit with a gap in a window is no donor there, and a treated unit's gap shortens its window.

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
        min_step: The least first step of that rise, which leaves out indexed minimums. By default
            there is none, and a warning names the events that start below half of `min_rise`.
        donors: The only units that may be donors. Give the study the same list.
        tolerance: A change no larger than this, in currency, is rounding.

    Returns:
        The columns `unit`, `start`, `pre`, `post`, `donors` (their number) and `rise`.
    """
    check_count("min_donors", min_donors)
    check_threshold("min_rise", min_rise)
    if min_step is not None:
        check_threshold("min_step", min_step)
    require(minimum_wage=minimum_wage)
    wide = evenly_spaced(read_panel(data, unit, time, {"minimum_wage": minimum_wage}))
    paper = Rule.of_paper(wide)
    step = paper.pre.step if pre_step is None else pre_step
    check_count("pre_step", step)
    pre = _lengths("pre", paper.pre, min_pre, max_pre, step)
    post = _lengths("post", paper.post, min_post, max_post, 1)
    rule, omitted = Rule(pre, post, min_donors, min_rise, min_step), Omissions(wide)
    for note in wide.notes:
        warn(note)
    if None in (min_pre, max_pre, min_post, max_post) or (pre_step is None and min_pre != max_pre):
        lengths = "set min_pre, max_pre, pre_step, min_post and max_post"
        wide.assumed_year("the default windows", lengths)
    history = History(wide, minimum_wage, tolerance)
    events = history.events(rule, wide.allowed(donors), omitted)
    omitted.notes(events)
    history.indexed(events, rule)
    return event_table(wide, events)


def _lengths(name: str, default: range, least: int | None, most: int | None, step: int) -> range:
    for argument, value in {f"min_{name}": least, f"max_{name}": most}.items():
        if value is not None:
            check_count(argument, value)
    low = min(default[0], most or default[0]) if least is None else least
    high = max(default[-1], low) if most is None else most
    if low > high:
        raise InputError(f"min_{name}={low} is above max_{name}={high}. Swap them.")
    return range(low, high + 1, step)
