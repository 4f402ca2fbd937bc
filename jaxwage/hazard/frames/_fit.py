"""The fit of the wage hazard to a DataFrame."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice, check_count, check_level, check_limit
from jaxwage.frames.calls import raise_unless_ok, takes_tables
from jaxwage.frames.columns import Names, listed, require
from jaxwage.frames.options import read_choices
from jaxwage.frames.terms import Formula, read_terms
from jaxwage.hazard import Counts, Design, Grid, fit
from jaxwage.hazard._design import HEAPING
from jaxwage.hazard._grid import rising_cents
from jaxwage.hazard._score import MOST_CLUSTERS
from jaxwage.hazard.frames import _defaults as defaults
from jaxwage.hazard.frames import _notes as notes
from jaxwage.hazard.frames._counting import count_sample
from jaxwage.hazard.frames._inference import METHODS, Inference
from jaxwage.hazard.frames._model import Encoders, Model, check_cells, segment_terms
from jaxwage.hazard.frames._result import WageHazard
from jaxwage.hazard.frames._sample import HazardSample, read_sample
from jaxwage.numerics.limits import check_draws
from jaxwage.numerics.padding import pad_to, padded_size
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run

MOST_SCORES = 100_000_000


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
    bands: Iterable[float] | None = None,
    segment_covariates: Mapping[Any, Formula] | None = None,
    wage_interactions: Formula | None = None,
    band_interactions: Formula | None = None,
    heaping: str | Iterable[str] | None = None,
    coming_minimum: Hashable | None = None,
    coming_bands: Iterable[float] | None = None,
    deflator: Hashable | None = None,
    top_code: Hashable | float | None = None,
    weights: Hashable | None = None,
    counts: Hashable | None = None,
    cluster: Names | None = None,
    inference: str = "analytic",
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
            five segments of equal shares, with every minimum in the first.
        bands: The cuts between the bands, as distances from the minimum. By default the paper's.
        segment_covariates: Terms for some segments only, counted from 1, as in
            `{(1, 2): "C(state):C(year)"}`.
        wage_interactions: Terms whose effect is proportional to the wage level.
        band_interactions: Terms that shift the effect of every band.
        heaping: Any of `"whole_dollar"`, `"ten_dollars"`, `"whole_dollar_at_minimum"` and
            `"ten_dollars_at_minimum"`.
        coming_minimum: The next nominal minimum, for bands around it. Where it is missing, 0 or
            the current one, no change is due.
        coming_bands: The cuts around the coming minimum. By default those of `bands`.
        deflator: The price level, 1 in the base period.
        top_code: The nominal wage at which the survey cuts off its reports: a column or a number.
        weights: Sampling weights.
        counts: The number of workers that each row stands for.
        cluster: The column or columns within which shocks may be shared.
        inference: `"analytic"`, or with clusters `"bootstrap"` or `"score_bootstrap"`.
        information: `"expected"` or `"observed"`, for the covariance.
        draws: The number of bootstrap draws.
        level: The confidence level.
        seed: The seed of the draws.
    """
    clustered = cluster is not None and len(listed(cluster)) > 0
    uncertainty = _read_inference(inference, draws, level, seed, clustered=clustered)
    check_choice("information", information, ("expected", "observed"))
    dummies = () if heaping is None else tuple(read_choices("heaping", heaping, HEAPING))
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
    cuts = _read_bands("bands", defaults.default_bands(groups) if bands is None else bands)
    coming = cuts if coming_bands is None else _read_bands("coming_bands", coming_bands)
    grid = Grid(
        defaults.default_bins(sample, rising_cents("bands", cuts)) if bins is None else bins
    )
    check_cells(grid, len(groups))
    defaults.check_minimums(grid, groups.minimum_wage, groups.deflator, "minimum_wage")
    size = padded_size(len(groups), least=64)
    table, sample = count_sample(sample, grid, size), sample.without_rows()
    if segments is None:
        events, columns = np.asarray(table.events).sum(axis=1), len(encoders(common).names)
        segments = defaults.default_segments(sample, grid, events, columns)
    grid = Grid(grid.edges, segments)
    model = Model(
        grid=grid,
        bands=cuts,
        coming_bands=None if coming_minimum is None else coming,
        heaping=dummies,
        segments=[encoders(terms) for terms in segment_terms(grid, common, extra)],
        slopes=encoders(slopes),
        modifiers=encoders(modifiers),
        numbers=numbers,
        formulas=formulas,
    )
    design = model.design(groups, size, encoders.matrices)
    labels = {terms.argument: terms.text for terms in formulas}
    return _estimate(
        model,
        sample,
        design,
        table,
        inference=uncertainty,
        information=information,
        formulas=labels,
        title=f"Wage hazard of {wage}",
        own_bins=bins is not None,
    )


def _estimate(
    model: Model,
    sample: HazardSample,
    design: Design,
    counts: Counts,
    *,
    inference: Inference,
    information: str,
    formulas: Mapping[str, str],
    title: str,
    own_bins: bool,
) -> WageHazard:
    clusters: dict[str, Any] = {}
    if sample.cluster is not None:
        number = int(sample.cluster.max()) + 1
        _check_clusters(number, design, inference)
        clusters = {"cluster": pad_to(sample.cluster, design.groups), "max_clusters": number}
    fitted = run(fit, design, counts, information=information, **clusters)
    table = model.terms().assign(reason=notes.reasons(fitted))
    raise_unless_ok(fitted, "The wage hazard could not be fitted")
    notes.check_centring(design, fitted, len(sample.groups), table["term"].tolist())
    if (table["reason"][table["kind"] == "bands"] != "").all():
        minimums = np.unique(defaults.real_minimums(sample.groups)) / 100
        raise InputError(
            f"No band has an estimate: the real minimum takes {len(minimums):,} value(s), from "
            f"{minimums[0]:.2f} to {minimums[-1]:.2f}, and the bins and covariates explain the "
            "bands or leave them without events. Add regions or dates with other minimums, or use "
            "fewer segments."
        )
    inference, columns = inference.compute(design, counts, fitted)
    grid, workers = model.grid, sample.workers
    lines = [
        "Effects on the log of the integrated hazard, by a bin's distance from the minimum.",
        f"{workers:,.0f} workers in {len(sample.groups):,} groups; {grid.size} bins with edges "
        f"from {grid.edges[0]:.2f} to {grid.edges[-1]:.2f}; {len(grid._stops)} segment(s); "
        f"{int((table['reason'] == '').sum()):,} coefficients.",
        *notes.inference_notes(inference, fitted, table),
        *sample.notes,
        *notes.omission_notes(table, own_bins=own_bins),
    ]
    return WageHazard(
        title=title,
        notes=lines,
        estimates=pd.concat([table, columns], axis=1),
        level=inference.level,
        log_likelihood=float(fitted.log_likelihood),
        workers=workers,
        formulas=formulas,
        _model=model,
        _groups=sample.groups,
        _fitted=fitted,
        _inference=inference,
    )


def _read_inference(
    method: str, draws: int, level: float, seed: int, *, clustered: bool
) -> Inference:
    check_choice("inference", method, METHODS)
    check_draws(draws, least=2)
    check_level(level)
    check_count("seed", seed, least=0)
    if method != "analytic" and not clustered:
        raise InputError(f"inference={method!r} resamples clusters. Name them with cluster=.")
    return Inference(method, int(draws), level, seed)


def _read_bands(argument: str, cuts: Iterable[float]) -> tuple[float, ...]:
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


def _check_clusters(clusters: int, design: Design, inference: Inference) -> None:
    scores = clusters * design.size
    if inference.method == "score_bootstrap":
        remedy = "With so many, inference='analytic' serves."
        check_limit("clusters for the score bootstrap", clusters, MOST_CLUSTERS, remedy)
        check_limit("draws times clusters", inference.draws * clusters, MOST_SCORES // 5, remedy)
        scores *= len(design.effects)
    elif inference.method == "bootstrap":
        refitted = inference.draws * design.size
        check_limit("draws times coefficients", refitted, MOST_SCORES, "Use fewer draws.")
    check_limit("cluster scores", scores, MOST_SCORES, "Use coarser clusters or fewer terms.")
