"""The fit of the wage hazard to a DataFrame."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice, check_count, check_level
from jaxwage.frames.calls import takes_tables
from jaxwage.frames.columns import Names, listed, require
from jaxwage.frames.terms import Formula, read_terms
from jaxwage.hazard import Grid
from jaxwage.hazard._grid import rising_cents
from jaxwage.hazard.frames import _defaults as defaults
from jaxwage.hazard.frames._counting import count_sample
from jaxwage.hazard.frames._estimate import Problem, report, solve, solve_or_drop_amounts
from jaxwage.hazard.frames._heaps import choose_round_amounts, dropped_note, read_heaping
from jaxwage.hazard.frames._inference import METHODS, Inference
from jaxwage.hazard.frames._model import Encoders, Model, check_cells, segment_terms
from jaxwage.hazard.frames._result import WageHazard
from jaxwage.hazard.frames._sample import HazardSample, read_sample
from jaxwage.hazard.frames._traps import top_mass_notes
from jaxwage.numerics.limits import check_draws
from jaxwage.programs.host import in_float64

_TOP_CODE = "Pass it as top_code=, or the hazard in its bin is taken to be one."


@takes_tables
@in_float64
def fit_wage_hazard(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    minimum_wage: Hashable | float,
    covariates: Formula | None = None,
    bins: Iterable[float] | None = None,
    segments: Iterable[float] | None = None,
    bands: Iterable[float] | str | None = None,
    spike: str = "constant",
    segment_covariates: Mapping[Any, Formula] | None = None,
    wage_interactions: Formula | None = None,
    band_interactions: Formula | None = None,
    heaping: str | float | Iterable[str | float] | None = None,
    coming_minimum: Hashable | None = None,
    coming_bands: Iterable[float] | None = None,
    deflator: Hashable | None = None,
    top_code: Hashable | float | None = None,
    weights: Hashable | None = None,
    counts: Hashable | None = None,
    cluster: Names | None = None,
    inference: str | None = None,
    information: str = "expected",
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> WageHazard:
    """Estimate how a minimum wage shifts the hazard of wages around it (Brochu et al., 2018).

    Args:
        data: One row a worker or, with `counts`, a cell.
        wage: The nominal wage.
        minimum_wage: The nominal minimum, 0 where there is none: a column or a number.
        covariates: The right side of a formula, or columns. Each term has one effect a segment.
        bins: The rising upper edges of the bins, in real terms; higher wages are censored. By
            default equal bins from below the lowest minimum to the median wage or beyond.
        segments: The real wages at which the effects of covariates may change. By default up to
            five segments of equal shares, the first of which reaches past every minimum.
        bands: The cuts between the bands, as distances from the minimum. By default the paper's,
            in proportion to the typical minimum. `"paper"` scales them only by a power of ten.
        spike: `"constant"`, as in the paper, or `"varying"`: the spike and the bands below it
            then change with the log of the real minimum.
        segment_covariates: Terms for some segments only, counted from 1, as in
            `{(1, 2): "C(state):C(year)"}`.
        wage_interactions: Terms whose effect is proportional to the wage level.
        band_interactions: Terms that shift the effect of every band.
        heaping: By default heaps are found in the data, and each that a deflator moves across
            the bins gets a control. Or `"none"`; or any of a unit, such as 100, whose multiples
            get a control each, and the paper's dummies `"whole_dollar"`, `"ten_dollars"`,
            `"whole_dollar_at_minimum"` and `"ten_dollars_at_minimum"`.
        coming_minimum: The next nominal minimum, for bands around it. Where it is missing, 0 or
            the current one, no change is due.
        coming_bands: The cuts around the coming minimum. By default those of `bands`.
        deflator: The price level, 1 in the base period.
        top_code: The nominal wage at which the survey cuts off its reports: a column or a number.
        weights: Sampling weights.
        counts: The number of workers that each row stands for.
        cluster: The column or columns within which shocks may be shared.
        inference: `"analytic"`, or with clusters `"bootstrap"` or `"score_bootstrap"`. By
            default the score bootstrap if the clusters are few or unequal, and else analytic.
        information: `"expected"` or `"observed"`, for the covariance.
        draws: The number of bootstrap draws.
        level: The confidence level.
        seed: The seed of the draws.
    """
    clustered = cluster is not None and len(listed(cluster)) > 0
    uncertainty = _read_inference(inference, draws, level, seed, clustered=clustered)
    check_choice("information", information, ("expected", "observed"))
    check_choice("spike", spike, ("constant", "varying"))
    heaps = read_heaping(heaping)
    require(wage=wage, minimum_wage=minimum_wage)
    if coming_minimum is None and coming_bands is not None:
        raise InputError("coming_bands needs coming_minimum, the minimum that they lie around.")
    if not isinstance(segment_covariates, Mapping | None):
        raise InputError("segment_covariates must be a dict, as in {1: 'C(state):C(year)'}.")
    common = read_terms("covariates", covariates)
    slopes = read_terms("wage_interactions", wage_interactions)
    modifiers = read_terms("band_interactions", band_interactions)
    extra = {
        key: read_terms(f"segment_covariates[{key!r}]", formula)
        for key, formula in (segment_covariates or {}).items()
    }
    formulas = [terms for terms in (common, *extra.values(), slopes, modifiers) if terms.variables]
    numbers = {"minimum_wage": minimum_wage, "deflator": deflator, "weights": weights}
    numbers |= {"counts": counts, "coming_minimum": coming_minimum}
    sample = read_sample(data, {"wage": wage, "top_code": top_code, **numbers}, formulas, cluster)
    _check_sample(sample, minimum_wage, cluster)

    groups, encoders = sample.groups, Encoders(sample.groups)
    grid = None if bins is None else Grid(bins)
    if segments is not None:
        segments = [cent / 100 for cent in rising_cents("segments", segments)]
    papers = isinstance(bands, str) and bands == "paper"
    if papers:
        bands = defaults.paper_bands(groups)
    cuts = _read_bands(
        "bands", defaults.default_bands(sample, grid, segments) if bands is None else bands
    )
    coming = cuts if coming_bands is None else _read_bands("coming_bands", coming_bands)
    cents = rising_cents("bands", cuts)
    grid = (
        Grid(defaults.default_bins(sample, cents, own_cuts=bands is not None))
        if grid is None
        else grid
    )
    check_cells(grid, len(groups))
    defaults.check_minimums(grid, groups.minimum_wage, groups.deflator, "minimum_wage")
    # Refits are many, so that padding would cost them more than compiling does.
    table = count_sample(sample, grid, padded=uncertainty.method != "bootstrap")
    data_notes = top_mass_notes(wage, sample.numbers, sample.row_weights, grid.edges[-1], _TOP_CODE)
    amounts, heap_notes = choose_round_amounts(heaps, sample, grid)
    sample = sample.without_rows()
    if segments is None:
        events, columns = (
            np.asarray(table.counts.events)[: grid.size, : len(groups)].sum(axis=1),
            len(encoders(common).names),
        )
        reach = 0 if papers else cents[-1]
        segments = defaults.default_segments(sample, grid, events, columns, reach)
    grid = Grid(grid.edges, segments)
    model = Model(
        grid=grid,
        bands=cuts,
        coming_bands=None if coming_minimum is None else coming,
        heaping=heaps.dummies,
        segments=[encoders(terms) for terms in segment_terms(grid, common, extra)],
        slopes=encoders(slopes),
        modifiers=encoders(modifiers),
        numbers=numbers,
        formulas=formulas,
        round_amounts=amounts,
        spike_reference=defaults.mean_minimum(groups) if spike == "varying" else None,
    )
    problem = Problem(sample, table, encoders.matrices, uncertainty, information)
    solved = (solve_or_drop_amounts if heaps.automatic and amounts else solve)(model, problem)
    data_notes += heap_notes if solved.model.round_amounts == amounts else [dropped_note()]
    return report(solved, problem, f"Wage hazard of {wage}", data_notes, own_bins=bins is not None)


def _read_inference(
    method: str | None, draws: int, level: float, seed: int, *, clustered: bool
) -> Inference:
    automatic, method = method is None, "analytic" if method is None else method
    check_choice("inference", method, METHODS)
    check_draws(draws, least=2)
    check_level(level)
    check_count("seed", seed, least=0)
    if method != "analytic" and not clustered:
        raise InputError(f"inference={method!r} resamples clusters. Name them with cluster=.")
    return Inference(method, int(draws), level, seed, automatic=automatic)


def _read_bands(argument: str, cuts: Any) -> tuple[float, ...]:
    if not (cents := rising_cents(argument, cuts)):
        raise InputError(f"{argument} is empty. Give cuts, as in [0, 0.1, 1].")
    return tuple(cent / 100 for cent in cents)


def _check_sample(sample: HazardSample, minimum_wage: object, cluster: object) -> None:
    if not sample.groups.minimum_wage.any():
        raise InputError(f"minimum_wage={minimum_wage!r} is zero in every row. Check the column.")
    if sample.cluster is not None and not sample.cluster.any():
        raise InputError(
            f"cluster={cluster!r} has a single value, and clustered errors need two or more. "
            "Cluster on something finer, or leave cluster out."
        )
