"""A fit, and the further passes over its cells, in the shapes that its counts were given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwage.frames.calls import key_from
from jaxwage.hazard import Counts, Design, Fit, fit
from jaxwage.hazard._padded import PaddedDesign, cluster_class, real_positions, without_padding
from jaxwage.hazard._score import cluster_products
from jaxwage.hazard._spike import check_fit
from jaxwage.hazard.frames._counting import Table
from jaxwage.hazard.frames._sample import HazardSample
from jaxwage.numerics.padding import pad_to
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
        found = found[:, : len(own._optimum.occupied)].take(positions, axis=2)
        return (found.reshape(-1, len(positions)) @ own._optimum.factor).reshape(found.shape)

    def prepare_leverages(self, terms: np.ndarray) -> None:
        """Load or compile the program of `leverages`."""
        prepare(cluster_products, self.design, self.counts, self.fitted, self.positions[terms])


def fit_cells(
    design: Design,
    table: Table,
    sample: HazardSample,
    information: str,
    prepare_inference: Callable[[Design, Fit, FittedCells], None],
) -> tuple[Fit, FittedCells]:
    """The fit of the design itself, and that of the form in which it was solved.

    While a new program compiles, `prepare_inference` gets the design and both, filled with zeros.
    """
    counts, clusters = table.counts, 0 if sample.cluster is None else int(sample.cluster.max()) + 1
    size = counts.events.shape[1]
    solved = PaddedDesign(design, len(sample.groups), size) if table.padded else design
    options: dict[str, Any] = {"information": information}
    if sample.cluster is not None:
        most = cluster_class(clusters) if table.padded else clusters
        options |= {"cluster": pad_to(sample.cluster, size), "max_clusters": most}
    positions = real_positions(design, solved)

    def both(found: Fit) -> tuple[Fit, FittedCells]:
        own = found
        if table.padded:
            own = without_padding(found, positions, design.groups, clusters)
            optimum = found._optimum._replace(unpadded_clusters=np.int32(clusters))
            found = replace(found, _optimum=optimum)
        return own, FittedCells(solved, counts, found, positions)

    def prepare_passes(shapes: Fit) -> None:
        # The last to be needed comes first, so that the main thread can take the others.
        own, cells = both(jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes))
        prepare(check_fit, key_from(0), solved, counts, cells.fitted, SPIKE_DRAWS)
        prepare_inference(design, own, cells)

    return both(run(fit, solved, counts, meanwhile=prepare_passes, **options))
