"""The smallest elasticity that pooled synthetic controls could detect in a panel."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice, check_count, check_limit, check_number
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.frames.history import TOLERANCE, History
from jaxwage.frames.panel import Event, Panel, evenly_spaced, read_panel
from jaxwage.numerics.limits import MOST_EVENTS, check_draws
from jaxwage.synth._ranks import EFFECTS
from jaxwage.synth.frames import _checks
from jaxwage.synth.frames._engine import ControlSpecification
from jaxwage.synth.frames._placebo_studies import (
    RejectionThresholds,
    rejection_thresholds,
    variance_inflation,
)
from jaxwage.synth.frames._power_report import PowerAnalysis
from jaxwage.synth.frames._predictors import (
    PredictorRecipe,
    Predictors,
    columns_of,
    read_entries,
    read_importance,
)
from jaxwage.synth.frames._screening import screen, study_events
from jaxwage.synth.frames._single import check_options, missing_outcomes
from jaxwage.synth.frames._study import run_study

MOST_RANKS = 2_000_000_000
_MOST_WINDOWS, _LEAST_DONORS = 100, 6


@takes_tables
def analyze_power(
    data: pd.DataFrame,
    outcome: Hashable,
    *,
    unit: Hashable,
    time: Names,
    minimum_wage: Hashable | None = None,
    events: pd.DataFrame | int | None = None,
    pre: int | None = None,
    post: int | None = None,
    rise: float | str | None = None,
    predictors: Predictors = None,
    donors: Sequence[Hashable] | None = None,
    tolerance: float = TOLERANCE,
    effect: str = "relative",
    predictor_weights: Any = None,
    effort: float = 1.0,
    inference: str = "shared",
    elasticities: Sequence[float] | None = None,
    power: float = 0.8,
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> PowerAnalysis:
    """The power of the mean-rank test on your panel, from placebo events with an injected effect.

    A placebo study hands each event to one of its donors, multiplies that donor's outcome after
    the start by `1 + elasticity * rise`, and ranks it among the other donors. The arguments that
    are not listed here are those of `pool_synthetic_controls`.

    Args:
        data: One row for each unit and date.
        outcome: The column of the outcome.
        events: A table of events, by default that of `find_events`. Or a number, for a planned
            study of that many events at random dates, among units with a steady minimum and no gap.
        pre: The periods before each planned event; by default four years.
        post: The periods from its start on; by default two years.
        rise: The size of each planned event; by default 0.1. For real events, `"highest"` or
            `"mean"`.
        effect: With `"difference"`, `elasticity * rise` is added to the outcome.
        inference: The test: `"shared"`, which allows for shared donors, or the paper's
            `"uniform"`, whose placebo studies also take the events as independent.
        elasticities: Where to read the power curve; by default over the range in which it rises.
        power: The share of rejections that makes an elasticity detectable.
        draws: The number of placebo studies.
    """
    check_options(outcome, effort, level, seed)
    check_choice("effect", effect, EFFECTS)
    check_choice("inference", inference, ("shared", "uniform"))
    check_number("power", power, lambda x: 0 < x < 1, "a number between 0 and 1, as in 0.8")
    check_draws(draws, least=20)
    _check_power(float(power), level, draws)
    grid, entries = _read_elasticities(elasticities), read_entries(predictors)
    importance = read_importance(predictor_weights, [entry.column for entry in entries])
    numbers = {"outcome": outcome, "minimum_wage": minimum_wage, **columns_of(entries)}
    wide = evenly_spaced(read_panel(data, unit, time, numbers))
    history = None if minimum_wage is None else History(wide, minimum_wage, tolerance)
    design = ControlSpecification(
        wide, outcome, PredictorRecipe(entries, relative=True), importance, effort, seed
    )
    if not isinstance(events, pd.DataFrame | None):
        if pd.api.types.is_list_like(events):
            raise InputError("events must be a table like that of find_events, or a number.")
        check_count("events", events)
        check_limit("events", planned := int(events), MOST_EVENTS, "Plan fewer.")
        windows, on_events = _planned_windows(wide, outcome, history, donors, pre, post, rise)
        windows, on_donors = screen(design, windows, history, effect, least=3)
        on_events += on_donors + _overlap_warning(windows, planned, len(wide.units))
    elif pre is None and post is None and isinstance(rise, str | None):
        planned = None
        windows, on_events = study_events(design, events, history, donors, effect, rise, least=3)
    else:
        raise InputError(
            "pre, post and rise describe planned events. Give their number as events, or put "
            "these in the columns of a table of events."
        )
    count = planned or len(windows)
    if draws * count * len(wide.units) > MOST_RANKS:
        panel, windows = wide.of_events(windows)
        design = replace(design, panel=panel)
    ranks, remedy = draws * count * len(design.panel.units), "Use fewer draws, events or units."
    check_limit("draws times events times units", ranks, MOST_RANKS, remedy)

    options = {"shared": inference == "shared", "mean_rises": rise == "mean"}
    study, on_fits = run_study(design, windows, minimum_wage, effect, level, **options)
    on_fits += [] if planned else _checks.clustered_units(study)
    if not study.shared:
        inflation = variance_inflation(study, planned)
        on_fits += _checks.ignored_sharing(study, "inference='uniform'", inflation)
    thresholds = rejection_thresholds(study, planned, draws, seed)
    table = _table(thresholds, power)
    notes = [*wide.notes, *missing_outcomes(wide, outcome), *on_events, *on_fits]
    notes.append(
        f"{draws:,} placebo studies of {count} event{'s' * (count > 1)}. Detectable: the two-sided "
        f"mean-rank test at {1 - level:.3g} rejects, with the right sign, in {100 * power:g}% of "
        f"them. It {'allows for' if study.shared else 'ignores'} shared donors."
    )
    placebos = int(study.donors.any(0).sum())
    notes.append(
        f"mc_error is that of the draws alone. The effects' spread is measured on {placebos:,} "
        f"donors, so the elasticities may be off by about {100 / placebos**0.5:.0f}%."
    )
    if not np.isfinite(table["estimate"]).all():
        few = "With so few events and donors no rank is extreme enough, whatever the effect."
        notes.append(warn(f"{few} Add some, or lower the level."))
    title, curve = f"Power analysis for {outcome}", _curve(thresholds, grid, table)
    return PowerAnalysis(title, notes, str(outcome), power, level, table, curve)


def _check_power(power: float, level: float, draws: int) -> None:
    if power <= 1 - level:
        raise InputError(
            f"power={power:g} is reached with no effect at all, since the test's size is "
            f"{1 - level:.3g}. Ask for more, as in 0.8."
        )
    # With fewer, the order statistics that give the Monte Carlo error lie beyond the last draw.
    if draws < (least := int(np.ceil(4 * power / (1 - power) - 1e-6))):
        raise InputError(f"draws={draws} is too few for power={power:g}. Give {least:,} or more.")


def _read_elasticities(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    values = np.ravel(given)
    if not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"elasticities={given!r} must be finite numbers, as in [-0.2, -0.1].")
    return values.astype(float)


def _planned_windows(
    panel: Panel,
    outcome: Hashable,
    history: History | None,
    donors: Any,
    pre: Any,
    post: Any,
    rise: Any,
) -> tuple[list[Event], list[str]]:
    """The windows in which planned events may fall, each with its steady and complete units."""
    defaults = pre is None or post is None
    notes = panel.assumed_year("the planned windows", "set pre and post") if defaults else []
    pre = max(panel.periods_in(4), 2) if pre is None else pre
    post, rise = panel.periods_in(2) if post is None else post, 0.1 if rise is None else rise
    check_count("pre", pre)
    check_count("post", post)
    wanted = "a number other than 0, as in 0.1 for 10%"
    check_number("rise", rise, lambda x: 0 < abs(x) < np.inf, wanted)
    allowed, windows = panel.allowed(donors), []
    gaps = np.isnan(panel.columns[outcome] + (0 if history is None else history.wage))
    for start in range(pre, len(panel.dates) - post + 1):
        dates = slice(start - pre, start + post)
        steady = True if history is None else history.constant(dates)
        if len(units := np.flatnonzero(allowed & steady & ~gaps[dates].any(0))) >= _LEAST_DONORS:
            windows.append(Event(int(units[0]), start, pre, post, units, float(rise)))
    if not windows:
        raise InputError(
            f"The data's {len(panel.dates)} dates hold no window of pre={pre} and post={post} with "
            f"{_LEAST_DONORS} units that have no gap and a steady minimum. Shorten it, or admit "
            "more units."
        )
    windows = windows[:: -(-len(windows) // _MOST_WINDOWS)]
    first, last = (panel.dates[windows[at].start] for at in (0, -1))
    sizes = f"pre={pre}, post={post}, rise={rise:g}"
    when = f"on {len(windows)} dates, {first} to {last}" if len(windows) > 1 else f"in {first}"
    notes.append(f"Planned events ({sizes}) start {when}.")
    if count := int(gaps[:, allowed].any(0).sum()):
        notes.append(f"Units left out of the windows in which they lack a value: {count:,}.")
    return windows, notes


def _overlap_warning(windows: list[Event], planned: int, units: int) -> list[str]:
    """Events beyond the panel's room reuse the same placebos, as if they were new evidence."""
    free_from, room = np.zeros(units, int), 0
    for window in windows:
        free = window.donors[free_from[window.donors] <= window.start]
        free_from[free], room = window.after.stop, room + len(free)
    if planned <= room:
        return []
    message = f"The panel has room for {room:,} events that do not overlap, and {planned:,} are"
    return [warn(f"{message} planned. The power is that of a larger panel like this one.")]


def _rejections(
    thresholds: RejectionThresholds, elasticities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of studies with high < e or e < low at each e, and its binomial error."""
    low, high = np.sort(thresholds.low), np.sort(thresholds.high)
    count = np.searchsorted(high, elasticities) + len(low)
    rate = (count - np.searchsorted(low, elasticities, side="right")) / len(low)
    return rate, np.sqrt(rate * (1 - rate) / len(low))


def _table(thresholds: RejectionThresholds, power: float) -> pd.DataFrame:
    # A quantile's error is read from the order statistics two binomial errors to each side.
    step = 2 * np.sqrt(power * (1 - power) / len(thresholds.low))
    shares, rows = np.clip([power - step, power, power + step], 0, 1), []
    for term, sign, values in (
        ("smallest_negative", -1, thresholds.low),
        ("smallest_positive", 1, thresholds.high),
    ):
        below, middle, above = np.quantile(sign * values, shares, method="inverted_cdf")
        rows.append((term, sign * middle, (above - below) / 4 if above < np.inf else np.nan))
    rows.append(("size", *(float(each[0]) for each in _rejections(thresholds, np.zeros(1)))))
    return pd.DataFrame(rows, columns=["term", "estimate", "mc_error"])


def _curve(
    thresholds: RejectionThresholds, given: np.ndarray | None, table: pd.DataFrame
) -> pd.DataFrame:
    farthest = np.abs(table["estimate"].to_numpy()[:2]).max()
    # One point falls on the detectable elasticity, where the rate jumps: put it just beyond.
    width = 1.6 * (1 + 1e-9) * farthest if 0 < farthest < np.inf else 1
    grid = np.arange(-40, 41) / 40 * width if given is None else given
    rate, error = _rejections(thresholds, grid)
    return pd.DataFrame({"elasticity": grid, "rejection_rate": rate, "mc_error": error})
