"""The rise that divides an event's gap, and warnings where it would mislead."""

from dataclasses import replace

import numpy as np

from jaxwage.errors import InputError
from jaxwage.frames.calls import warn
from jaxwage.frames.history import History
from jaxwage.frames.omissions import some_of
from jaxwage.frames.panel import Event

RISES = ("highest", "mean")
_LEAST_SHARE = 0.9  # of the highest rise, that is in force on average


def mean_rise(wage: np.ndarray, event: Event, periods: np.ndarray, effect: str) -> float:
    """The mean rise over some periods from the start: as a share, or in logs for a difference."""
    ratios = wage[event.start + periods, event.treated] / wage[event.start - 1, event.treated]
    return float(np.mean(ratios - 1 if effect == "relative" else np.log(ratios)))


def with_mean_rise(history: History, event: Event, effect: str) -> Event:
    """The event with the mean rise over its window."""
    rise = mean_rise(history.wage, event, np.arange(event.post), effect)
    if not abs(rise) > 1e-6:
        raise InputError(
            f"The event {history.panel.name(event)} has a mean rise of {rise:.2g}, by which its "
            "effect cannot be divided. Shorten its window."
        )
    return replace(event, rise=rise)


def doubtful_rises(history: History, events: list[Event]) -> list[str]:
    """Warn of rises that belong to another window, and of rises in steps."""
    stale, shares = [], []
    for event in events:
        steps = history.steps(event)
        highest = _equal(steps.max(), event.rise)
        shares.append(steps.mean() / steps.max() if highest else 1)
        to_the_end = history.steps(replace(event, post=len(history.wage) - event.start))
        if not highest and _equal(np.maximum.accumulate(to_the_end), event.rise).any():
            stale.append(f"{history.panel.name(event)} ({event.rise:.3g}, not {steps.max():.3g})")
    notes = []
    if stale:
        notes.append(
            f"events['rise'] is that of a longer or shorter window in: {some_of(stale)}. Drop the "
            "column, or name rise='highest' or rise='mean', to have it computed again."
        )
    if (share := float(np.mean(shares))) < _LEAST_SHARE:
        notes.append(
            f"The minimum rises in steps: on average {100 * share:.0f}% of the rise to its highest "
            "value is in force after the start. Dividing by the whole rise shrinks the elasticity "
            "to about that share, and shows a lag that is not there. Use rise='mean', or name the "
            "paper's rise='highest'."
        )
    return [warn(note) for note in notes]


def _equal(computed: np.ndarray, given: float) -> np.ndarray:
    """To the digits that a saved table keeps."""
    return np.abs(computed - given) <= 2e-3 * abs(given)
