"""One treated unit, its synthetic control and its placebos."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_count, check_flag, check_level
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names, require
from jaxwage.frames.dates import match_date
from jaxwage.frames.history import named_as_logarithm
from jaxwage.frames.omissions import Omissions
from jaxwage.frames.panel import Event, Panel, places_in_time, read_panel
from jaxwage.synth._nested import check_effort
from jaxwage.synth.frames import _checks
from jaxwage.synth.frames._engine import (
    ControlSpecification,
    UnitFits,
    constant_predictors,
    fit_events,
)
from jaxwage.synth.frames._inference import mean_effects, rank
from jaxwage.synth.frames._predictors import (
    PredictorRecipe,
    Predictors,
    columns_of,
    date_window,
    read_entries,
    read_importance,
)
from jaxwage.synth.frames._screening import with_predictors
from jaxwage.synth.frames._single_report import SyntheticControl


@takes_tables
def fit_synthetic_control(
    data: pd.DataFrame,
    outcome: Hashable,
    *,
    unit: Hashable,
    time: Names,
    treated: Hashable,
    start: Any,
    predictors: Predictors = None,
    placebos: bool = True,
    donors: Sequence[Hashable] | None = None,
    fit_window: tuple[Any, Any] | None = None,
    predictor_weights: Any = None,
    effort: float = 1.0,
    level: float = 0.95,
    seed: int = 0,
) -> SyntheticControl:
    """Compare a treated unit with the weighted mean of donors that resembled it before.

    Args:
        data: One row for each unit and date.
        outcome: The column of the outcome.
        unit: The column of units.
        time: The column of dates, or two such as `["year", "quarter"]`.
        treated: The treated unit.
        start: Its first treated date.
        predictors: A list of `(column, first, last)`, each a mean over those dates. A column
            alone is its mean over the dates fitted; `(column, "annual")` and `(column, "each")`
            give a predictor for each year or date of them. `None` fits the outcome itself.
        placebos: Also fit each donor from the other donors, which gives the inference.
        donors: The units that may get weight; by default all others.
        fit_window: The first and last date on which the outcome is fitted; by default all
            before the start.
        predictor_weights: Fixed weights, one a predictor, instead of a search for them.
        effort: Multiplies the length of that search.
        level: Of the intervals.
        seed: Drives the search.
    """
    check_options(outcome, effort, level, seed)
    placebos = bool(placebos) if isinstance(placebos, np.bool_) else placebos
    check_flag("placebos", placebos, "`donors` chooses them.")
    entries = read_entries(predictors)
    wide = read_panel(data, unit, time, {"outcome": outcome, **columns_of(entries)})
    event = _read_event(wide, treated, start, donors, fit_window)
    recipe, omitted = PredictorRecipe(entries, relative=False), Omissions(wide)
    least = 2 if placebos else 1
    wide.check_complete(outcome, event, event.units[:1])
    event = omitted.without_gaps(event, [outcome], least)
    event = with_predictors(recipe, wide, event, omitted, least)
    units = event.units if placebos else event.units[:1]
    labels = recipe.table(wide, event, event.units).labels if entries else []
    design = ControlSpecification(
        wide, outcome, recipe, read_importance(predictor_weights, labels), effort, seed
    )
    notes = [*wide.notes, *_skipped_dates(design, event), *_late_predictors(design, event)]
    notes += omitted.notes([event]) + recipe.assumed_year(wide)
    fits = fit_events(design, [event], [units])[0]
    notes += constant_predictors([event], [fits]) + missing_outcomes(wide, outcome)
    return _report(design, event, fits, level, notes)


def check_options(outcome: Hashable, effort: float, level: float, seed: int) -> None:
    """Refuse a wrong option before any data are read."""
    require(outcome=outcome)
    check_effort(effort)
    check_level(level)
    check_count("seed", seed, least=0)


def missing_outcomes(panel: Panel, outcome: Hashable) -> list[str]:
    """The report's line on gaps that no fit needed, if there are any."""
    count = np.isnan(panel.columns[outcome]).sum()
    return [f"Missing values of {outcome}, none of them in a fit: {count:,}."] if count else []


def _read_event(panel: Panel, treated: Any, start: Any, donors: Any, fit_window: Any) -> Event:
    own = int(panel.locate([treated], "treated")[0])
    date = match_date(start, panel.dates, "start")
    at = int(panel.dates.get_indexer(pd.Index([date]))[0])
    if at == 0:
        raise InputError(
            f"start={start!r} leaves {treated} no date to fit, since the data begin in {date}. "
            "Name the first treated date, and include earlier ones."
        )
    pool = np.setdiff1d(np.flatnonzero(panel.allowed(donors)), own)
    event = Event(own, at, at, len(panel.dates) - at, pool)
    if fit_window is None:
        return event
    first, last = date_window(fit_window, panel, "fit_window")
    if last >= at:
        raise InputError(f"fit_window={fit_window!r} reaches start={date}. End it earlier.")
    return replace(event, pre=at - first, skipped=at - 1 - last)


def _skipped_dates(design: ControlSpecification, event: Event) -> list[str]:
    """Uneven dates, such as survey years, can be fitted, but not counted off into years."""
    dates = design.panel.dates
    steps = np.diff(places_in_time(dates))
    first = event.start - event.pre
    (skips,) = np.nonzero(steps[first : event.start] > 1)
    if not len(skips):
        return []
    gap = f"No unit has data between {dates[first + skips[0]]} and {dates[first + skips[0] + 1]}"
    if design.panel.per_year > 1 and any(entry.span == "annual" for entry in design.recipe.entries):
        raise InputError(f"{gap}, which 'annual' predictors need. Give (column, first, last).")
    return [warn(f"{gap}. The fit uses the dates that are there.")]


def _late_predictors(design: ControlSpecification, event: Event) -> list[str]:
    recipe = design.recipe
    late = [
        str(entry.column)
        for entry in recipe.entries
        if any(last >= event.start for _, last in recipe.windows(entry, design.panel, event))
    ]
    message = (
        f"Predictors that reach into the treated dates may hide its effect: {', '.join(late)}."
    )
    return [warn(message)] if late else []


def _report(
    design: ControlSpecification, event: Event, fits: UnitFits, level: float, notes: list[str]
) -> SyntheticControl:
    panel, fit, count = design.panel, fits.first, fits.synthetic.shape[1]
    names, dates = panel.units[event.units[:count]], panel.dates.rename("time")
    actual = panel.columns[design.outcome][:, event.units[:count]]
    gaps = actual - fits.synthetic
    scores = _scores(actual, fits.synthetic, event)
    weights = pd.Series(fit.weights[: len(event.donors)], panel.units[event.donors], name="weight")
    nested = fits.table is not None
    estimates = _estimates(scores, level)
    if count > 1 and np.isinf(estimates["conf_low"][0]):
        notes.append(f"{count - 1} placebos are too few to bound an interval at level={level}.")
    if nested and fit.inside_hull:
        notes.append("The donors balance every predictor exactly, so the outcome decides.")
    if "relative_effect" in scores and named_as_logarithm(design.outcome):
        notes.append(f"If {design.outcome} is a logarithm, read effect and not relative_effect.")
    notes += _checks.of_one_fit(names[0], scores["pre_mspe"])
    importance, balance = _balance(event, fits, weights)
    return SyntheticControl(
        title=f"Synthetic control for {names[0]}: {design.outcome} from {dates[event.start]}",
        notes=[_summary(weights, scores["pre_mspe"][0], count - 1), *notes],
        outcome=design.outcome,
        treated=names[0],
        start=dates[event.start],
        estimates=estimates,
        weights=weights,
        predictor_weights=importance,
        balance=balance,
        pre_mspe=float(scores["pre_mspe"][0]),
        lower_bound=float(fit.lower_bound if nested else scores["pre_mspe"][0]),
        path=pd.DataFrame(
            {"actual": actual[:, 0], "synthetic": fits.synthetic[:, 0], "gap": gaps[:, 0]}, dates
        ),
        placebos=pd.DataFrame({name: each[1:] for name, each in {"unit": names, **scores}.items()}),
        placebo_gaps=pd.DataFrame(gaps[:, 1:], dates, names[1:]),
    )


def _scores(actual: np.ndarray, synthetic: np.ndarray, event: Event) -> dict[str, np.ndarray]:
    """Each unit's effects and errors. A relative effect needs a positive outcome."""
    actual_after, synthetic_after = actual[event.after].T, synthetic[event.after].T
    effects = mean_effects(actual_after, synthetic_after, 1, np.array(True))
    scores = {"effect": effects["difference"]}
    if (synthetic_after.mean(1) > 0).all():
        scores["relative_effect"] = effects["relative"]
    pre, post = (
        ((actual - synthetic)[dates] ** 2).mean(0) for dates in (event.before, event.after)
    )
    ratio = np.divide(post, pre, out=np.where(post > 0, np.inf, 1.0), where=pre > 0)
    return scores | {"pre_mspe": pre, "post_mspe": post, "mspe_ratio": ratio}


def _estimates(scores: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    terms = [term for term in ("effect", "relative_effect") if term in scores]
    effects, ratio = np.array([scores[term] for term in terms]), scores["mspe_ratio"]
    columns = {"term": [*terms, "mspe_ratio"], "estimate": np.append(effects[:, 0], ratio[0])}
    if len(ratio) > 1:
        ranked = rank(effects[:, 0], effects[:, 1:], np.isfinite(effects[:, 1:]), level)
        two_sided = 2 * np.minimum(ranked["rank"], 1 - ranked["rank"])
        columns["p_value"] = np.append(two_sided, np.mean(ratio >= ratio[0]))
        for name in ("conf_low", "conf_high", "rank"):
            columns[name] = np.append(ranked[name], np.nan)
    return pd.DataFrame(columns)


def _balance(
    event: Event, fits: UnitFits, weights: pd.Series
) -> tuple[pd.Series | None, pd.DataFrame | None]:
    if fits.table is None:
        return None, None
    labels, values = pd.Index(fits.table.labels, name="predictor"), fits.table.values
    columns = {
        "treated": values[:, event.treated],
        "synthetic": values[:, event.donors] @ weights.to_numpy(),
        "donor_mean": values[:, event.donors].mean(1),
    }
    importance = pd.Series(fits.first.predictor_weights, labels, name="weight", copy=True)
    return importance, pd.DataFrame(columns, labels)


def _summary(weights: pd.Series, pre_mspe: float, placebos: int) -> str:
    shares = weights.to_numpy()
    largest = np.argsort(-shares, kind="stable")[:6]
    shown = largest[shares[largest] >= min(5e-4, shares.max())]
    listed = ", ".join(
        f"{name} {shares[at]:.3f}" for name, at in zip(weights.index[shown], shown, strict=True)
    )
    return (
        f"Largest weights of {len(weights):,} donors: {listed}. "
        f"Mean squared gap before the start: {pre_mspe:.5g}. Placebos: {placebos:,}."
    )
