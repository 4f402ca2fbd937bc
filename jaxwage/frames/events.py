"""The events of a pooled study: the user's own table, or those that the history offers."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import warn
from jaxwage.frames.dates import match_date
from jaxwage.frames.history import History, Rule
from jaxwage.frames.numbers import as_number, read_numbers
from jaxwage.frames.omissions import Omissions, some_of
from jaxwage.frames.panel import Event, Panel
from jaxwage.numerics.limits import MOST_EVENTS

_UNUSED = ("weight", "weights", "population", "pop", "cluster")


def read_events(
    panel: Panel,
    table: pd.DataFrame | None,
    history: History | None,
    donors: Any,
    outcome: Hashable | None = None,
) -> tuple[list[Event], list[str]]:
    """The events with their donors and rises, and notes on them.

    A donor with a gap in the minimum or the `outcome` leaves that event's pool. A treated unit's
    gap shortens its window, and an event that cannot be mended is left out.
    """
    allowed, omitted = panel.allowed(donors), Omissions(panel)
    if table is not None:
        return _from_table(panel, table, history, allowed, outcome)
    if history is None:
        raise InputError("Name a `minimum_wage` column to find the events in, or give `events`.")
    rule = Rule.of_paper(panel)
    notes = panel.assumed_year("the events' windows", "set the windows in find_events")
    events = history.events(rule, allowed, omitted, outcome)
    notes += omitted.notes(events)
    if not events:
        raise InputError(
            f"minimum_wage={history.column!r} has no event: no rise of 5% with two steady years "
            "before it, a year after it and five donors. Loosen the thresholds of find_events, "
            "and pass its result as `events`."
        )
    return events, notes + history.indexed(events, rule)


def _from_table(
    panel: Panel,
    table: pd.DataFrame,
    history: History | None,
    allowed: np.ndarray,
    outcome: Hashable | None,
) -> tuple[list[Event], list[str]]:
    windows, omitted = _windows(panel, table), Omissions(panel)
    pools = table["donors"].tolist() if "donors" in table else [None] * len(table)
    pools = [(as_number(pool) or pool) if isinstance(pool, str) else pool for pool in pools]
    rises = read_numbers(table["rise"], "events['rise']") if "rise" in table else None  # pyright: ignore
    first_start = np.full(len(panel.units), len(panel.dates))
    np.minimum.at(first_start, [w.treated for w in windows], [w.start for w in windows])
    outcomes = [] if outcome is None else [outcome]
    minimums = [] if history is None else [history.column]
    events, counts = [], []
    for row, (event, pool) in enumerate(zip(windows, pools, strict=True)):
        own_pool = isinstance(pool, str) or pd.api.types.is_list_like(pool)
        listed = _own_pool(panel, pool, panel.name(event)) if own_pool else None
        with omitted.unless_faulty(event):
            event = omitted.shortened(event, outcomes + (minimums if rises is None else []))
            if listed is not None:
                usable = listed
            elif history is None:
                usable = first_start >= event.window.stop
            else:
                usable = history.constant(event.window)
            usable[event.treated] = False
            event = replace(event, donors=np.flatnonzero(usable & allowed))
            event = omitted.without_gaps(event, outcomes + ([] if own_pool else minimums), 2)
            events.append(replace(event, rise=_rise(panel, event, history, rises, row)))
            counts.append(pool)
    notes = omitted.notes(events) + _unclean(panel, events, history)
    notes += _treated_donors(panel, events, windows, history) + _unused_columns(table)
    return events, notes + _recounted(panel, events, counts, history)


def _treated_donors(
    panel: Panel, events: list[Event], windows: list[Event], history: History | None
) -> list[str]:
    """Only a user's own list of donors can hold a unit that is treated within the window."""
    units, starts = np.array([(window.treated, window.start) for window in windows]).T
    names = []
    for event in events:
        dates = event.window
        if history is None:
            treated = units[(starts > dates.start) & (starts < dates.stop)]
        else:
            known = ~np.isnan(history.wage[dates]).all(0)
            treated = np.flatnonzero(known & ~history.constant(dates))
        if len(found := event.donors[np.isin(event.donors, treated)]):
            names.append(f"{some_of(panel.units[found], 3)} for {panel.name(event)}")
    message = (
        "Donors that are themselves treated within the window bias the effect: "
        f"{some_of(names, between='; ')}. Take them out of events['donors']."
    )
    return [warn(message)] if names else []


def _unused_columns(table: pd.DataFrame) -> list[str]:
    return [
        warn(
            f"events[{name!r}] is not used: every event counts alike and as its own. To weight or "
            "cluster units, aggregate them first. Drop the column to silence this."
        )
        for name in table
        if str(name).lower() in _UNUSED
    ]


def _unclean(panel: Panel, events: list[Event], history: History | None) -> list[str]:
    names = [panel.name(e) for e in events if history and not history.constant(e.before)[e.treated]]
    message = f"The treated unit's minimum changes before the start in: {', '.join(names)}."
    return [warn(message)] if names else []


def _recounted(
    panel: Panel, events: list[Event], counts: list[Any], history: History | None
) -> list[str]:
    """A number under `donors`, as `find_events` leaves, chooses nothing; say where it is wrong."""
    wrong = [
        (event, count)
        for event, count in zip(events, counts, strict=True)
        if isinstance(count, int | float) and abs(count - len(event.donors)) > 0
    ]
    names = some_of([f"{panel.name(event)} ({len(event.donors)})" for event, _ in wrong])
    note = f"The donors number other than `events` says in: {names}."
    if history is None and any(len(event.donors) > count for event, count in wrong):
        cause = "Without `minimum_wage`, treated units that `events` does not list become donors"
        return [warn(f"{note} {cause}. Name that column, as for find_events.")]
    return [note] if wrong else []


def _own_pool(panel: Panel, pool: Any, name: str) -> np.ndarray:
    where = f"The donors of the event {name}"
    if isinstance(pool, str):
        raise InputError(
            f"{where} are the text {pool!r}. Give a list of units, or drop the column."
        )
    return panel.allowed(pool, where)


def _rise(
    panel: Panel, event: Event, history: History | None, given: np.ndarray | None, row: int
) -> float:
    if given is not None:
        rise = float(given[row])
    elif history is not None:
        rise = history.rise(event)
    else:
        rise = 1.0
    # Computed from a history, a rise of 1e-8 is the rounding of an unchanged minimum.
    if not abs(rise) > (1e-6 if given is None else 0):
        raise InputError(
            f"The event {panel.name(event)} has a rise of {rise:.2g}, by which its effect cannot "
            "be divided. Check its start, or give its size in a column `rise`."
        )
    return rise


def _windows(panel: Panel, table: Any) -> list[Event]:
    """Each row's unit and dates, as yet without donors."""
    needs = "a DataFrame with the columns unit, start, pre and post, and a row for each event"
    if not isinstance(table, pd.DataFrame) or not table.columns.is_unique:
        raise InputError(f"events must be {needs}. find_events makes one.")
    if table.empty:
        raise InputError("events has no rows. Check its filter, or the thresholds of find_events.")
    unit = panel.units.name if "unit" not in table and panel.units.name in table else "unit"
    if absent := [name for name in (unit, "start", "pre", "post") if name not in table]:
        raise InputError(f"events has no column {absent[0]!r}. It must be {needs}.")
    check_limit("events", len(table), MOST_EVENTS, "Pool fewer.")
    lengths = [read_numbers(table[n], f"events[{n!r}]") for n in ("pre", "post")]  # pyright: ignore
    units = panel.locate(table[unit], "events")
    windows: dict[tuple[int, int], Event] = {}
    for treated, date, pre, post in zip(units, table["start"].tolist(), *lengths, strict=True):
        date = match_date(date, panel.dates, f"events, {panel.units[treated]}: start")
        start = int(panel.dates.get_indexer(pd.Index([date]))[0])
        name = f"The event {panel.units[treated]} {date}"
        if not (pre >= 1 and post >= 1 and pre % 1 == post % 1 == 0):
            raise InputError(f"{name} has pre={pre:g} and post={post:g}. Count 1 period or more.")
        if pre > start or start + post > len(panel.dates):
            raise InputError(
                f"{name} has pre={pre:g} and post={post:g}, but the data run from {panel.dates[0]} "
                f"to {panel.dates[-1]}. Take at most pre={start}, post={len(panel.dates) - start}."
            )
        if (treated, start) in windows:
            raise InputError(f"{name} is listed twice in events. Keep one row for it.")
        windows[treated, start] = Event(int(treated), start, int(pre), int(post), np.zeros(0, int))
    return list(windows.values())
