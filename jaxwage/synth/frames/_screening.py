"""The events and donors that can be fitted, with warnings on the rest and on the columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice
from jaxwage.frames.calls import warn
from jaxwage.frames.events import read_events
from jaxwage.frames.history import History, named_as_logarithm
from jaxwage.frames.omissions import Omissions
from jaxwage.frames.panel import Event, Panel
from jaxwage.synth.frames._engine import ControlSpecification
from jaxwage.synth.frames._predictors import PredictorRecipe
from jaxwage.synth.frames._rises import RISES, doubtful_rises, with_mean_rise

# Where more of the donors average zero or less, the fault is the outcome's and not theirs.
_MOST_NOT_POSITIVE = 0.1


def study_events(
    design: ControlSpecification,
    table: pd.DataFrame | None,
    history: History | None,
    donors: Any,
    effect: str,
    rise: str | None,
    *,
    least: int = 2,
) -> tuple[list[Event], list[str]]:
    """The real events that have `least` usable donors, each with the rise asked for."""
    if rise is not None:
        check_choice("rise", rise, RISES)
        if history is None:
            raise InputError(f"rise={rise!r} is computed from the minimum. Name `minimum_wage`.")
        if isinstance(table, pd.DataFrame):
            table = table.drop(columns="rise", errors="ignore")
    events, notes = read_events(design.panel, table, history, donors, design.outcome)
    events, more = screen(design, events, history, effect, least=least, mean_rises=rise == "mean")
    on_rises = doubtful_rises(history, events) if history and rise is None else []
    return events, notes + more + on_rises


def screen(
    design: ControlSpecification,
    events: list[Event],
    history: History | None,
    effect: str,
    *,
    least: int,
    mean_rises: bool = False,
) -> tuple[list[Event], list[str]]:
    """Leave out the donors that cannot be fitted, and the events that this leaves too few."""
    panel, omitted, kept = design.panel, Omissions(design.panel), []
    for event in events:
        # A fault of the predictors' own dates is the caller's to mend, for every event.
        list(design.recipe.lacking(panel, event))
        event = _with_positive_donors(design, event, omitted) if effect == "relative" else event
        with omitted.unless_faulty(event):
            event = with_predictors(design.recipe, panel, event, omitted, least)
            panel.check_donors(event, least)
            kept.append(with_mean_rise(history, event, effect) if history and mean_rises else event)
    notes = omitted.notes(kept) + design.recipe.assumed_year(panel)
    if effect == "relative" and named_as_logarithm(design.outcome):
        message = (
            f"{design.outcome!r} looks like a logarithm, but its gap is divided by its level, "
            'which gives no elasticity. Use effect="difference".'
        )
        notes.append(warn(message))
    return kept, [*(history.notes if history else []), *notes]


def with_predictors(
    recipe: PredictorRecipe, panel: Panel, event: Event, omitted: Omissions, least: int
) -> Event:
    """The event with the donors that have every predictor."""
    for column, lacking in recipe.lacking(panel, event):
        # A planned window's treated unit is only the first of its donors.
        if event.treated in event.donors and not lacking[event.donors].all():
            event = _led_by(event, ~lacking[event.donors])
        if lacking[event.treated] or (~lacking[event.donors]).sum() < least:
            recipe.table(panel, event, event.units)  # raises, and names the unit and the dates
        fault = f"the predictor {column!r} has no value for {{}}"
        event = omitted.without(event, lacking[event.donors], fault)
    return event


def _led_by(event: Event, usable: np.ndarray) -> Event:
    return replace(event, treated=int(event.donors[usable][0]))


def _with_positive_donors(design: ControlSpecification, event: Event, omitted: Omissions) -> Event:
    """A gap as a share of a mean near zero, or below it, would mean nothing."""
    panel = design.panel
    for dates in (event.before, event.after):
        means = panel.columns[design.outcome][dates, event.donors].mean(0)
        if (means <= 0).mean() > _MOST_NOT_POSITIVE:
            at = int(np.argmax(means <= 0))
            raise InputError(
                f"{design.outcome!r} averages {means[at]:.3g} for {panel.units[event.donors[at]]} "
                f"from {panel.dates[dates][0]} to {panel.dates[dates][-1]}, and an elasticity "
                'needs a positive outcome. Use effect="difference".'
            )
        fault = f"{design.outcome!r} averages zero or less for {{}}"
        event = omitted.without(event, means <= 0, fault)
    return event
