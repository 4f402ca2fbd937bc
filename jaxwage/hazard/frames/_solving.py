"""A fit, and the further passes over its cells, in the shapes that its counts were given."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwage.frames.calls import key_from
from jaxwage.hazard import Counts, Design, Fit, fit
from jaxwage.hazard._padded import (
    BINS,
    GROUP_CLASSES,
    PaddedDesign,
    cluster_class,
    real_positions,
    without_padding,
)
from jaxwage.hazard._score import cluster_products
from jaxwage.hazard._spike import check_fit
from jaxwage.hazard.frames._sample import HazardSample
from jaxwage.numerics.padding import pad_to, padded_size
from jaxwage.programs.running import prepare, run

SPIKE_DRAWS = 999


class FittedCells(NamedTuple):
    """A fit as it was computed, perhaps padded. `positions` are those of the real coefficients."""

    design: Design
    counts: Counts
    fitted: Fit
    positions: np.ndarray

    def leverages(self, terms: np.ndarray, own: Fit) -> np.ndarray:
        """`leverages` of the fit without padding, whose small factor makes the last step quick."""
        design, counts, fitted, positions = self
        found = run(cluster_products, design, counts, fitted, positions[terms])
        return found[:, : len(own._optimum.occupied), positions] @ own._optimum.factor


def fit_cells(
    design: Design, counts: Counts, sample: HazardSample, information: str, *, scored: bool
) -> tuple[Fit, FittedCells]:
    """The fit of the design itself, and that of the form in which it was solved.

    `scored` says that a score bootstrap may follow.
    """
    groups, clusters = len(sample.groups), 0 if sample.cluster is None else sample.cluster.max() + 1
    is_padded = counts.events.shape in [(BINS, size) for size in GROUP_CLASSES]
    solved = PaddedDesign(design, groups) if is_padded else design
    options: dict[str, Any] = {"information": information}
    if sample.cluster is not None:
        most = cluster_class(int(clusters)) if is_padded else int(clusters)
        options |= {"cluster": pad_to(sample.cluster, design.groups), "max_clusters": most}
    positions = real_positions(design, solved)

    def marked(found: Fit) -> Fit:
        optimum = found._optimum._replace(unpadded_clusters=np.int32(clusters))
        return replace(found, _optimum=optimum) if is_padded else found

    def prepare_passes(shapes: Fit) -> None:
        found = marked(jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes))
        if scored and clusters:
            prepare(cluster_products, solved, counts, found, positions[design.effects])
        prepare(check_fit, key_from(0), solved, counts, found, SPIKE_DRAWS)

    found = marked(run(fit, solved, counts, meanwhile=prepare_passes, **options))
    if not is_padded:
        return found, FittedCells(design, counts, found, positions)
    own = without_padding(found, positions, padded_size(groups, least=64), clusters)
    return own, FittedCells(solved, counts, found, positions)
