"""Many events: a synthetic control for each, pooled by their ranks among placebos."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice, check_level
from jaxwage.frames.calls import takes_tables
from jaxwage.frames.columns import Names
from jaxwage.frames.history import TOLERANCE, History
from jaxwage.frames.panel import evenly_spaced, read_panel
from jaxwage.numerics.limits import check_draws
from jaxwage.synth._ranks import EFFECTS
from jaxwage.synth.frames import _checks
from jaxwage.synth.frames._choice_report import PredictorChoice
from jaxwage.synth.frames._engine import ControlSpecification
from jaxwage.synth.frames._predictors import (
    PredictorRecipe,
    Predictors,
    columns_of,
    read_entries,
    read_importance,
)
from jaxwage.synth.frames._result import PooledSyntheticControls
from jaxwage.synth.frames._screening import study_events
from jaxwage.synth.frames._single import check_options, missing_outcomes
from jaxwage.synth.frames._study import INFERENCES, run_study
from jaxwage.synth.frames._tables import estimates


@takes_tables
def pool_synthetic_controls(
    data: pd.DataFrame,
    outcome: Hashable,
    *,
    unit: Hashable,
    time: Names,
    minimum_wage: Hashable | None = None,
    events: pd.DataFrame | None = None,
    predictors: Predictors = None,
    donors: Sequence[Hashable] | None = None,
    tolerance: float = TOLERANCE,
    effect: str = "relative",
    rise: str | None = None,
    predictor_weights: Any = None,
    effort: float = 1.0,
    inference: str = "shared",
    draws: int = 999,
    level: float = 0.95,
    event_level: float = 0.9,
    seed: int = 0,
) -> PooledSyntheticControls:
    """Estimate an elasticity for each event, and pool them as Dube and Zipperer (2015) do.

    Args:
        data: One row for each unit and date.
        outcome: The column of the outcome.
        unit: The column of units.
        time: The column of dates, or two such as `["year", "quarter"]`.
        minimum_wage: The column of the minimum wage, from which come the events, their donors
            and their rises, unless `events` gives them.
        events: A table with `unit`, `start`, `pre` and `post`; by default that of `find_events`.
            It may add `rise`, the size of each treatment, and `donors`, a list of units for each.
            Without these or a minimum wage, each size is 1 and the donors are the units with no
            event up to the window's end.
        predictors: A list of `(column, first, last)`, each a mean over periods counted from the
            start, as in `("epop", -4, -1)`. A column alone is its mean over the window before;
            `(column, "annual")` and `(column, "each")` give a predictor for each year or date of
            that window. `None` fits the outcome itself. `predictor_sets` makes the paper's lists.
        donors: The only units that may be donors.
        tolerance: A change of the minimum wage no larger than this, in currency, is rounding.
        effect: `"relative"` divides the mean gap by the synthetic outcome, as the paper does.
            `"difference"` does not, which suits an outcome in logarithms.
        rise: What divides the gap. `"highest"` is the rise to the window's highest minimum, as in
            the paper. `"mean"` is the mean rise over the same periods as the gap, in logarithms
            with `effect="difference"`, and suits rises in steps. Either replaces the column
            `rise` of `events`. The default is that column, or else `"highest"`.
        predictor_weights: Fixed weights, one for each item of `predictors`, instead of a search.
        effort: Multiplies the length of that search.
        inference: `"shared"` tests the mean rank, allowing for the donors that events share.
            `"uniform"`, `"discrete"`, `"permutation"` and `"mean"` are the paper's methods 1 to 4,
            of which the last three simulate.
        draws: Of that simulation. The paper takes a million.
        level: Of the pooled intervals.
        event_level: Of each event's own interval, which its few placebos limit.
        seed: Drives the search and the simulation.
    """
    check_options(outcome, effort, level, seed)
    check_level(event_level)
    check_choice("effect", effect, EFFECTS)
    check_choice("inference", inference, INFERENCES)
    check_draws(draws)
    entries = read_entries(predictors)
    importance = read_importance(predictor_weights, [entry.column for entry in entries])
    numbers = {"outcome": outcome, "minimum_wage": minimum_wage, **columns_of(entries)}
    wide = evenly_spaced(read_panel(data, unit, time, numbers))
    history = None if minimum_wage is None else History(wide, minimum_wage, tolerance)
    design = ControlSpecification(
        wide, outcome, PredictorRecipe(entries, relative=True), importance, effort, seed
    )
    found, on_events = study_events(design, events, history, donors, effect, rise)
    options = {"shared": inference == "shared", "mean_rises": rise == "mean"}
    study, on_fits = run_study(design, found, minimum_wage, effect, level, **options)
    notes = [*wide.notes, *missing_outcomes(wide, outcome), *on_events, *on_fits]
    notes += _checks.of_fits(study) + _checks.clustered_units(study)
    if inference == "permutation":
        notes += study.stand_in_notes()
    elif inference != "shared":
        notes += _checks.ignored_sharing(study, f"inference={inference!r}")
    table = estimates(study, inference, draws)
    return PooledSyntheticControls(study, table, notes, inference, draws, event_level)


@takes_tables
def choose_predictors(
    data: pd.DataFrame,
    outcome: Hashable,
    *,
    unit: Hashable,
    time: Names,
    candidates: Mapping[Any, Predictors],
    minimum_wage: Hashable | None = None,
    events: pd.DataFrame | None = None,
    donors: Sequence[Hashable] | None = None,
    tolerance: float = TOLERANCE,
    effect: str = "relative",
    rise: str | None = None,
    effort: float = 1.0,
    inference: str = "shared",
    draws: int = 999,
    level: float = 0.95,
    event_level: float = 0.9,
    seed: int = 0,
) -> PredictorChoice:
    """Choose among predictor sets by how well they predict the donors after each start.

    The donors are untreated, so their errors after the start validate a set out of sample.

    Args:
        data: One row for each unit and date.
        outcome: The column of the outcome.
        unit: The column of units.
        time: The column of dates, or two such as `["year", "quarter"]`.
        candidates: Values for `predictors`, each under a name, such as `predictor_sets` returns.
        minimum_wage: The column of the minimum wage. This and the arguments below go to
            `pool_synthetic_controls` for every set.
        events: A table with `unit`, `start`, `pre` and `post`; by default that of `find_events`.
        donors: The only units that may be donors.
        tolerance: A change of the minimum wage no larger than this, in currency, is rounding.
        effect: `"relative"` or `"difference"`.
        rise: `"highest"` or `"mean"`.
        effort: Multiplies the length of the search for predictor weights.
        inference: `"shared"`, `"uniform"`, `"discrete"`, `"permutation"` or `"mean"`.
        draws: Of the simulation that the last three need.
        level: Of the pooled intervals.
        event_level: Of each event's own interval.
        seed: Drives the search and the simulation.
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError(
            "Give the predictors as `candidates`, a dict from names to lists of predictors, such "
            "as predictor_sets returns."
        )
    # A misspelt column in the last set should not surface after minutes of fitting.
    for predictors in candidates.values():
        read_panel(data, unit, time, columns_of(read_entries(predictors)))
    studies = {
        name: pool_synthetic_controls(
            data,
            outcome,
            unit=unit,
            time=time,
            minimum_wage=minimum_wage,
            events=events,
            predictors=predictors,
            donors=donors,
            tolerance=tolerance,
            effect=effect,
            rise=rise,
            effort=effort,
            inference=inference,
            draws=draws,
            level=level,
            event_level=event_level,
            seed=seed,
        )
        for name, predictors in candidates.items()
    }
    table = pd.DataFrame([_score(name, study) for name, study in studies.items()])
    best = list(studies)[int(np.argmin(table["post_rmspe"]))]
    notes = [f"Set {best} predicts the donors best after the start."]
    # Each study's first note describes its method; the rest concern the data.
    notes += dict.fromkeys(note for study in studies.values() for note in study.notes[1:])
    return PredictorChoice(f"Predictor sets for {outcome}", notes, outcome, table, best, studies)


def _score(name: Any, study: PooledSyntheticControls) -> dict[str, Any]:
    placebos, tidy = study.placebos, study.tidy().set_index("term")
    return {
        "term": name,
        "pre_rmspe": placebos["pre_mspe"].mean() ** 0.5,
        "post_rmspe": placebos["post_mspe"].mean() ** 0.5,
        "mean": tidy.at["mean", "estimate"],
        "mean_rank": tidy.at["mean_rank", "estimate"],
        **{column: tidy.at["hodges_lehmann", column] for column in tidy.columns},
    }
