"""From a model and its counts to the report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, JaxwageError
from jaxwage.frames.calls import raise_unless_ok
from jaxwage.hazard import Design, Fit
from jaxwage.hazard.frames import _notes as notes
from jaxwage.hazard.frames._checks import check_residuals
from jaxwage.hazard.frames._counting import Table, group_slots
from jaxwage.hazard.frames._defaults import real_minimums
from jaxwage.hazard.frames._inference import Inference
from jaxwage.hazard.frames._model import Model
from jaxwage.hazard.frames._result import WageHazard
from jaxwage.hazard.frames._sample import HazardSample
from jaxwage.hazard.frames._solving import FittedCells, fit_cells


class Problem(NamedTuple):
    """All that a fit needs but the model. `matrices` are the formulas' columns, already built."""

    sample: HazardSample
    table: Table
    matrices: Mapping[int, Any]
    inference: Inference
    information: str


class Solved(NamedTuple):
    """A model and its fit. `table` names the coefficients, and says why any has no estimate."""

    model: Model
    design: Design
    fitted: Fit
    table: pd.DataFrame
    cells: FittedCells

    @property
    def lost_bands(self) -> int:
        """The number of bands that have cells, but no estimate.

        Those below the minimum do not count if they merely lack events, as under full compliance.
        """
        bands = self.table[self.table["kind"] == "bands"]
        unbounded = (bands["reason"] == "unbounded") & (bands["high"] > 0)
        return int((unbounded | (bands["reason"] == "collinear")).sum())


def solve(model: Model, problem: Problem) -> Solved:
    """Fit the model, or raise if it gives no effect at all."""
    sample, inference = problem.sample, problem.inference
    design = model.design(sample.groups, group_slots(sample), problem.matrices)
    if sample.cluster is not None:
        inference.check_size(int(sample.cluster.max()) + 1, design)
    fitted, cells = fit_cells(design, problem.table, sample, problem.information, inference.prepare)
    table = model.terms().assign(reason=notes.reasons(fitted))
    raise_unless_ok(fitted, "The wage hazard could not be fitted")
    notes.check_centring(design, fitted, len(sample.groups), table["term"].tolist())
    if (table["reason"][table["kind"] == "bands"] != "").all():
        minimums = np.unique(real_minimums(sample.groups)) / 100
        raise InputError(
            f"No band has an estimate: the real minimum takes {len(minimums):,} value(s), from "
            f"{minimums[0]:.2f} to {minimums[-1]:.2f}, and the bins and covariates explain the "
            "bands or leave them without events. Add regions or dates with other minimums, or use "
            "fewer segments."
        )
    return Solved(model, design, fitted, table, cells)


def solve_or_drop_amounts(model: Model, problem: Problem) -> Solved:
    """Fit with the round amounts, unless they cost a band its estimate."""
    try:
        solved = solve(model, problem)
    except JaxwageError:
        solved = None
    if solved is not None and not solved.lost_bands:
        return solved
    plain = solve(replace(model, round_amounts=()), problem)
    return plain if solved is None or plain.lost_bands < solved.lost_bands else solved


def report(
    solved: Solved, problem: Problem, title: str, data_notes: list[str], *, own_bins: bool
) -> WageHazard:
    """Add the inference and the checks of the fit."""
    (model, design, fitted, table, cells), sample, grid = solved, problem.sample, solved.model.grid
    inference, columns = problem.inference.compute(design, fitted, cells)
    spike, misfit = check_residuals(grid, cells, sample.groups, inference.seed)
    lines = [
        "Effects on the log of the integrated hazard, by a bin's distance from the minimum.",
        f"{sample.workers:,.0f} workers in {len(sample.groups):,} groups; {grid.size} bins with "
        f"edges from {grid.edges[0]:.2f} to {grid.edges[-1]:.2f}; {len(grid._stops)} segment(s); "
        f"{int((table['reason'] == '').sum()):,} coefficients.",
        *notes.slope_notes(model.spike_reference),
        *notes.inference_notes(inference, fitted, table),
        *sample.notes,
        *data_notes,
        *notes.omission_notes(table, own_bins=own_bins, segments=len(grid._stops)),
        *misfit,
    ]
    return WageHazard(
        title=title,
        notes=lines,
        estimates=pd.concat([table, columns], axis=1),
        level=inference.level,
        log_likelihood=float(fitted.log_likelihood),
        workers=sample.workers,
        formulas={terms.argument: terms.text for terms in model.formulas},
        _model=model,
        _groups=sample.groups,
        _fitted=fitted,
        _inference=inference,
        _spike=spike,
    )
