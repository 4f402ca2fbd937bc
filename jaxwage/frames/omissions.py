"""What a study leaves out, so that one donor's gap or one faulty event does not refuse it."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxwage.errors import InputError
from jaxwage.frames.calls import warn
from jaxwage.frames.panel import Event, Panel


def some_of(names: Iterable[Any], most: int = 12, between: str = ", ") -> str:
    """A list for a message, cut short if it is long."""
    texts = list(map(str, names))
    return between.join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


class Omissions:
    """The donors, dates and events that were left out, and why."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._donors: dict[int, str] = {}
        self._shortened: list[str] = []
        self._faults: list[tuple[Event, InputError]] = []

    @contextmanager
    def unless_faulty(self, event: Event) -> Iterator[None]:
        """Leave the event out if the block refuses it."""
        try:
            yield
        except InputError as error:
            self._faults.append((event, error))

    def shortened(self, event: Event, columns: Sequence[Hashable]) -> Event:
        """The window between the treated unit's gaps, if that keeps half of the dates before."""
        own = event.units[:1]
        for column in columns:
            if gap := self._panel.gap(column, event, own):
                missing = np.append(np.isnan(self._panel.columns[column][:, event.treated]), True)
                pre = int(np.append(missing[: event.start][::-1], True).argmax())
                post = int(missing[event.start :].argmax())
                if 2 * pre < event.pre or post == 0:
                    self._panel.check_complete(column, event, own)
                event = replace(event, pre=min(pre, event.pre), post=min(post, event.post))
                self._record_window(event, gap)
        return event

    def without_gaps(self, event: Event, columns: Sequence[Hashable], least: int) -> Event:
        """The event with the donors that have every value; it needs `least` of them."""
        self._panel.check_donors(event, least)
        for column in columns:
            rows = np.r_[event.before, event.after]
            lacking = np.isnan(self._panel.columns[column][np.ix_(rows, event.donors)]).any(0)
            if (~lacking).sum() < least:
                self._panel.check_complete(column, event, event.donors)
            self._record_donors(column, event, event.donors[lacking])
            event = replace(event, donors=event.donors[~lacking])
        return event

    def without(self, event: Event, faulty: np.ndarray, fault: str) -> Event:
        """The event without the donors marked `faulty`. `fault` has {} for a donor's name."""
        for donor in event.donors[faulty].tolist():
            self._donors.setdefault(donor, fault.replace("{}", str(self._panel.units[donor])))
        return replace(event, donors=event.donors[~faulty])

    def record_gaps(self, columns: Sequence[Hashable], whole: Event, kept: Event | None) -> None:
        """Note how gaps have turned the event `whole` into `kept`, or into none."""
        panel = self._panel
        own = [(column, whole.units[:1]) for column in columns]
        places = own + [(column, whole.donors) for column in columns]
        column, units = next(place for place in places if panel.gap(place[0], whole, place[1]))
        if kept is None:
            with self.unless_faulty(whole):
                panel.check_complete(column, whole, units)
            return
        if (kept.pre, kept.post) != (whole.pre, whole.post):
            self._record_window(kept, panel.gap(column, whole, units))
        for column in columns:
            self._record_donors(column, kept, np.setdiff1d(whole.donors, kept.donors))

    def notes(self, kept: Sequence[Event]) -> list[str]:
        """A warning for each kind of omission. If no event is left, the first one's error."""
        if self._faults and not kept:
            raise self._faults[0][1]
        messages = []
        if self._donors:
            faults = some_of(self._donors.values(), between="; ")
            messages.append(f"Donors left out of the windows that they cannot serve: {faults}.")
        if self._shortened:
            messages.append(f"Windows shortened: {some_of(self._shortened, between='; ')}.")
        if self._faults:
            names = some_of(self._panel.name(event) for event, _ in self._faults)
            messages.append(f"Events left out: {names}. The first: {self._faults[0][1]}")
        return [warn(message) for message in messages]

    def _record_window(self, event: Event, gap: str | None) -> None:
        window = f"pre={event.pre}, post={event.post}"
        self._shortened.append(f"{self._panel.name(event)} to {window}, as {gap}")

    def _record_donors(self, column: Hashable, event: Event, donors: np.ndarray) -> None:
        for donor in set(donors.tolist()) - set(self._donors):
            if gap := self._panel.gap(column, event, np.array([donor])):
                self._donors[donor] = gap
