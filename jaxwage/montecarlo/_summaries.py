"""Summaries that need no true value: the outputs' means, and rejection rates by level."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.montecarlo._moments import Means, Rates
from jaxwage.montecarlo._results import Results
from jaxwage.montecarlo._terms import check_names, flags_for, ok_columns, succeeded, term_of
from jaxwage.montecarlo.performance import highest_rejected

_COUNTS = ("mc_error", "replications", "failed")


def describe(results: Results) -> pd.DataFrame:
    """The mean and standard deviation of every output in every cell."""
    rows = []
    for position, cell in enumerate(results.cells):
        columns = results.names[cell.id]
        flags = ok_columns(columns)
        tallies = {name: Means(1, results.manifest.block) for name in columns if name not in flags}
        own_flags = {name: flags_for(flags, name) for name in tallies}
        for piece in results.pieces(cell):
            for name, means in tallies.items():
                good = succeeded(piece, own_flags[name]) & np.isfinite(piece[name])
                means.add(piece[name].astype(float)[None], good, piece["replication"])
        for name, means in tallies.items():
            moments = means.mean[0], np.sqrt(means.variance(0)), means.mc_error({0: 1})
            rows.append((position, name, *moments, means.count + means.failed, means.failed))
    return results.table(rows, ("term", "mean", "std_dev", *_COUNTS))


def rejection_rates(results: Results, alphas: Sequence[float], p_value: str) -> pd.DataFrame:
    levels, asked = np.unique(_read_alphas(alphas), return_inverse=True)
    if results.all_names:
        check_names(results.all_names, {"p_value": p_value})
    rows = []
    for position, cell in enumerate(results.cells):
        columns = results.names[cell.id]
        flags = ok_columns(columns)
        terms = {name: term for name in columns if (term := term_of(name, p_value)) is not None}
        tallies = {name: Rates(len(levels), results.manifest.block) for name in terms}
        for piece in results.pieces(cell, [*terms, *flags]):
            for name, rates in tallies.items():
                good = succeeded(piece, flags_for(flags, terms[name])) & np.isfinite(piece[name])
                first = np.searchsorted(highest_rejected(levels, piece[name].dtype), piece[name])
                rates.add(first, good, piece["replication"])
        for name, rates in tallies.items():
            counts = rates.count + rates.failed, rates.failed
            found = np.column_stack([levels, *rates.estimates()])[asked]
            rows += [(position, terms[name], *rate, *counts) for rate in found]
    table = results.table(rows, ("term", "alpha", "rejection_rate", *_COUNTS))
    return table if any(row[1] for row in rows) else table.drop(columns="term")


def count_failures(results: Results) -> int:
    """The replications in which any `ok` is false."""
    failed = 0
    for cell in results.cells:
        if flags := ok_columns(results.names[cell.id]):
            failed += sum(int((~succeeded(p, flags)).sum()) for p in results.pieces(cell, flags))
    return failed


def _read_alphas(alphas: Sequence[float]) -> np.ndarray:
    try:
        levels = np.atleast_1d(np.asarray(alphas, dtype=float))
    except (TypeError, ValueError):
        levels = np.zeros(1)
    if levels.ndim != 1 or not 0 < len(levels) <= 200 or not np.all((levels > 0) & (levels < 1)):
        raise InputError(
            f"alpha={alphas!r} must hold 1 to 200 levels between 0 and 1, as in [0.01, 0.05]."
        )
    return levels
