"""A design padded to one of a few shapes, so that other bins and covariates share its programs.

The added bins, groups and columns hold nobody. The solver sets them aside as it does any empty
column, and the loops over bins and groups end with the real ones.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from jaxwage.hazard._cells import PADDED_CHUNK
from jaxwage.hazard._design import Design, Extent
from jaxwage.hazard._fit import Fit, Optimum
from jaxwage.hazard._grid import TracedGrid, most_cents
from jaxwage.numerics.padding import pad_to, size_class

BINS = 256
GROUP_CLASSES = (2 * PADDED_CHUNK, 48 * PADDED_CHUNK)
_SEGMENTS = 5
# The largest holds dummies for the states and a few traits.
_COVARIATE_CLASSES = (16, 40, 80)
_AMOUNT_CLASSES = (0, 64, 200)
_CLUSTER_CLASSES = (64, 200)
_COEFFICIENT_CLASSES = (1024,)


class PaddedDesign(Design):
    """A design on the host, padded. Of its static cuts only their number and signs are left."""

    extent: Any = None
    cut_cents: Any = None

    def __init__(self, design: Design, groups: int, size: int) -> None:
        """The first `groups` of `design` are real, and this design has `size` groups in all."""
        for field in fields(Design):
            setattr(self, field.name, getattr(design, field.name))
        columns, count = design.segment_columns, design.covariates.shape[1]
        if set(columns) == {tuple(range(count))}:
            count = size_class(count, _COVARIATE_CLASSES)
            segments = max(len(columns), _SEGMENTS * (count <= _COVARIATE_CLASSES[-1]))
            columns = (tuple(range(count)),) * segments
        self.grid = TracedGrid(design.grid, BINS, len(columns))  # pyright: ignore
        self.segment_columns = columns
        for name in ("minimum_wage", "coming_minimum", "wage_interactions", "band_interactions"):
            setattr(self, name, _padded(getattr(design, name), size))
        self.deflator = _padded(design.deflator, size, fill=1)
        self.covariates = _padded(design.covariates, size, count)
        self.indicators = _padded(design.indicators, BINS, design.indicators.shape[1], size)
        if (amounts := design.round_amounts) is not None:
            self.round_amounts = _padded(amounts, size_class(len(amounts), _AMOUNT_CLASSES))
        most, kind = most_cents(design.grid), np.asarray(self.grid._cents).dtype
        self.cut_cents = tuple(
            np.clip(cuts, -most, most).astype(kind) for cuts in design._cut_cents
        )
        self._cuts, self._coming_cuts = (
            tuple(int(cut > 0) for cut in cuts) for cuts in design._cut_cents
        )
        self.extent = Extent(*np.array([design.grid.size, groups, design.size], np.int32))

    @property
    def _cut_cents(self) -> tuple[Array, Array]:
        return self.cut_cents

    @property
    def _extent(self) -> Extent:
        return self.extent


def real_positions(design: Design, padded: Design) -> Int[np.ndarray, " coefficient"]:
    """Where each of a design's coefficients stands among those of its padded form."""
    own = {kind: np.array(padded.terms[kind][: len(at)], int) for kind, at in design.terms.items()}
    first, starts = (
        padded.terms["covariates"].start,
        np.cumsum([0, *map(len, padded.segment_columns)]),
    )
    by_segment = zip(starts, design.segment_columns, strict=False)
    own["covariates"] = np.concatenate([first + at + np.arange(len(of)) for at, of in by_segment])
    return np.concatenate(list(own.values()))


def cluster_class(clusters: int) -> int:
    """The padded number of clusters."""
    return size_class(clusters, _CLUSTER_CLASSES, limit=clusters)


def without_padding(fitted: Fit, positions: np.ndarray, groups: int, clusters: int) -> Fit:
    """The fit of so many groups and clusters, and of the coefficients at these positions."""
    optimum, square = fitted._optimum, np.ix_(positions, positions)
    vectors = {
        name: getattr(optimum, name)[positions] for name in ("parameters", "floors", "kept", "flat")
    }
    optimum = optimum._replace(
        **vectors,
        covariance=optimum.covariance[square],
        factor=optimum.factor[square],
        weights=optimum.weights[:groups],
        cluster=optimum.cluster[:groups],
        occupied=optimum.occupied[:clusters],
        scores=optimum.scores[:clusters, positions],
        unpadded_clusters=None,
    )
    names = "coefficients", "std_error", "empty", "collinear", "unbounded"
    vectors = {name: getattr(fitted, name)[positions] for name in names}
    return replace(fitted, **vectors, covariance=fitted.covariance[square], _optimum=optimum)


def for_tests(fitted: Fit, terms: np.ndarray, leverage: Any = None) -> tuple[Fit, Any]:
    """All that tests of some terms read of a fit, and their `leverage`, in shapes that fits share.

    The terms then stand first, in their order.
    """
    optimum, (clusters, size) = fitted._optimum, fitted._optimum.scores.shape
    shape = cluster_class(clusters), size_class(size, _COEFFICIENT_CLASSES)
    unread: Any = None
    reduced = Optimum(*[unread] * len(Optimum._fields))._replace(
        factor=_padded(optimum.factor[terms], len(terms), shape[1]),
        occupied=_padded(optimum.occupied, shape[0]),
        scores=_padded(optimum.scores, *shape),
        unpadded_clusters=np.int32(clusters),
    )
    own = replace(
        fitted,
        **dict.fromkeys(("empty", "collinear", "unbounded"), unread),
        coefficients=fitted.coefficients[terms],
        std_error=fitted.std_error[terms],
        covariance=fitted.covariance[np.ix_(terms, terms)],
        _optimum=unread if leverage is None else reduced,
    )
    return own, None if leverage is None else _padded(leverage, len(terms), *shape)


def _padded(values: Any, *shape: int, fill: int = 0) -> Any:
    return pad_to(np.asarray(values), *shape, fill=fill)
