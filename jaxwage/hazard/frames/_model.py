"""A specification: how a table of groups becomes a design, and what its coefficients are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.terms import Terms
from jaxwage.hazard import Design, Grid
from jaxwage.hazard.frames._defaults import MOST_CELLS, check_minimums
from jaxwage.hazard.frames._formulas import (
    FEWER_TERMS,
    MOST_COEFFICIENTS,
    MOST_ENTRIES,
    Encoder,
    encode_terms,
)
from jaxwage.hazard.frames._sample import Groups
from jaxwage.numerics.padding import pad_to

EFFECTS = ("bands", "band_interactions", "spike_slopes", "heaping", "coming_bands")
"""The kinds of coefficient that a report shows; the others are controls."""
MOST_BINS = 2_500
FEWER_GROUPS = "Each distinct value of a covariate makes groups: round it, or use fewer bins."


class Encoders:
    """Each formula's encoder and sparse columns on the groups of the fit, built once."""

    def __init__(self, groups: Groups) -> None:
        self._columns = groups.columns
        self.matrices: dict[int, Any] = {}
        self._encoders: dict[str, Encoder] = {}

    def __call__(self, terms: Terms) -> Encoder:
        if terms.text not in self._encoders:
            encoder, matrix = encode_terms(terms, self._columns)
            self._encoders[terms.text], self.matrices[id(encoder)] = encoder, matrix
        return self._encoders[terms.text]


@dataclass(frozen=True)
class Model:
    """All that is needed to build the design for any groups."""

    grid: Grid
    bands: tuple[float, ...]
    coming_bands: tuple[float, ...] | None
    heaping: tuple[str, ...]
    segments: Sequence[Encoder]
    slopes: Encoder
    modifiers: Encoder
    numbers: Mapping[str, Any]
    """The columns of numbers that describe a group, by argument."""
    formulas: Sequence[Terms]
    round_amounts: tuple[float, ...] = ()
    spike_reference: float | None = None

    def terms(self) -> pd.DataFrame:
        """Each coefficient's `term` and `kind`; for a band, its distances `low` and `high`."""
        bands, coming = _bands("band", self.bands), _bands("coming band", self.coming_bands or ())
        several = len(self.segments) > 1
        plain = {
            "baseline": [f"bin {edge:.2f}" for edge in self.grid.edges],
            "covariates": [
                f"{name} (segment {number})" if several else name
                for number, encoder in enumerate(self.segments, start=1)
                for name in encoder.names
            ],
            "round_amounts": [f"heap at {amount:.10g}" for amount in self.round_amounts],
            "wage_interactions": [f"wage:{name}" for name in self.slopes.names],
        }
        none = (np.nan, np.nan)
        rows: list[tuple] = [(name, kind, *none) for kind, names in plain.items() for name in names]
        rows += [(name, "bands", *ends) for name, *ends in bands]
        for modifier in self.modifiers.names:
            rows += [(f"{name}:{modifier}", "band_interactions", *ends) for name, *ends in bands]
        if self.spike_reference is not None:
            varying = [(name, low, high) for name, low, high in bands if low <= 0]
            rows += [(f"{name}:log minimum", "spike_slopes", *ends) for name, *ends in varying]
        rows += [(name, "heaping", *none) for name in self.heaping]
        rows += [(name, "coming_bands", *ends) for name, *ends in coming]
        return pd.DataFrame(rows, columns=["term", "kind", "low", "high"])

    def design(self, groups: Groups, size: int, built: Mapping[int, Any] | None = None) -> Design:
        """The design, padded with empty groups to `size`. `built` spares evaluating formulas."""
        for argument in ("minimum_wage", "coming_minimum"):
            check_minimums(self.grid, getattr(groups, argument), groups.deflator, argument)
        sparse = dict(built or {})
        for encoder in (*self.segments, self.slopes, self.modifiers):
            if id(encoder) not in sparse:
                sparse[id(encoder)] = encoder.matrix(groups.columns)

        def dense(*encoders: Encoder) -> tuple[np.ndarray, list[list[int]]]:
            names = dict.fromkeys(name for encoder in encoders for name in encoder.names)
            place = {name: number for number, name in enumerate(names)}
            check_limit("groups times columns", size * len(place), MOST_ENTRIES, FEWER_GROUPS)
            matrix = np.zeros((size, len(place)))
            for encoder in {id(encoder): encoder for encoder in encoders}.values():
                own, entries = [place[n] for n in encoder.names], sparse[id(encoder)].tocoo()
                matrix[entries.row, np.array(own, dtype=int)[entries.col]] = entries.data
            return matrix, [[place[name] for name in encoder.names] for encoder in encoders]

        check_cells(self.grid, len(groups))
        check_limit("coefficients", len(self.terms()), MOST_COEFFICIENTS, FEWER_TERMS)
        covariates, columns = dense(*self.segments)
        coming = None if self.coming_bands is None else pad_to(groups.coming_minimum, size)
        return _host_design(
            self.grid,
            pad_to(groups.minimum_wage, size),
            covariates,
            bands=self.bands,
            deflator=pad_to(groups.deflator, size, fill=1),
            segment_columns=columns,
            wage_interactions=dense(self.slopes)[0],
            band_interactions=dense(self.modifiers)[0],
            heaping=self.heaping,
            coming_minimum=coming,
            coming_bands=self.coming_bands,
            round_amounts=np.array(self.round_amounts, dtype=float),
            spike_reference=None
            if self.spike_reference is None
            else np.array(self.spike_reference),
        )


def _host_design(grid: Grid, minimum_wage: Any, covariates: Any, **options: Any) -> Design:
    """A design that holds NumPy arrays, since converting them would compile a program."""
    design = eqx.filter_eval_shape(Design, grid, minimum_wage, covariates, **options)
    given = options | {"minimum_wage": minimum_wage, "covariates": covariates}

    def filled(path: Any, shape: Any) -> np.ndarray:
        values = given.get(path[0].name)
        return np.zeros(shape.shape, shape.dtype) if values is None else np.asarray(values, float)

    return jax.tree.map_with_path(filled, design)


def check_cells(grid: Grid, groups: int) -> None:
    """Refuse a table of counts that would not fit in memory."""
    check_limit("bins", grid.size, MOST_BINS, "Widen the bins, at least far from the minimum.")
    what = f"cells ({groups:,} groups by {grid.size:,} bins)"
    check_limit(what, groups * grid.size, MOST_CELLS, FEWER_GROUPS)


def segment_terms(grid: Grid, common: Terms, extra: Mapping[Any, Terms]) -> list[Terms]:
    """Each segment's formula. The keys of `extra` count segments from 1."""
    each = [common] * len(grid._stops)
    for key, terms in extra.items():
        for number in key if isinstance(key, tuple | range) else (key,):
            if not isinstance(number, int | np.integer) or not 1 <= number <= len(each):
                raise InputError(
                    f"segment_covariates names segment {number!r}, but the segments are 1 to "
                    f"{len(each)}. Pass their bounds as segments=."
                )
            each[number - 1] += terms
    return each


def _bands(prefix: str, cuts: Sequence[float]) -> list[tuple[str, float, float]]:
    ends = zip((-np.inf, *cuts), cuts, strict=False)
    return [
        (f"{prefix} < {b:.2f}" if a == -np.inf else f"{prefix} [{a:.2f}, {b:.2f})", a, b)
        for a, b in ends
    ]
