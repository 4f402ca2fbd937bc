"""What a report says about the fit, and about each coefficient that has no estimate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxwage.errors import EstimationError
from jaxwage.frames.calls import warn
from jaxwage.hazard import Design, Fit
from jaxwage.hazard.frames._inference import ENOUGH_CLUSTERS, Inference
from jaxwage.hazard.frames._model import EFFECTS
from jaxwage.numerics.limits import FEW_CLUSTERS

_SHOWN = 8
_LEAST_CLUSTERS = 5
_CAUSES = {
    "empty": "No estimate, as nobody is at risk where they apply",
    "collinear": "Dropped as collinear with other terms",
    "unbounded": "No finite estimate, as their cells hold no events or nothing else",
}


def listing(names: Sequence[str]) -> str:
    """The first few names, and how many follow."""
    more = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
    return "; ".join(names[:_SHOWN]) + more


def reasons(fitted: Fit) -> np.ndarray:
    """Why each coefficient has no estimate; empty where it has one."""
    return np.select([getattr(fitted, cause) for cause in _CAUSES], list(_CAUSES), "")


def omission_notes(table: pd.DataFrame, *, own_bins: bool, segments: int) -> list[str]:
    """Warn of the terms without an estimate. Thin bins and heaps get a note only."""
    notes = []
    for cause, sentence in _CAUSES.items():
        lost = table[table["reason"] == cause]
        if len(lost):
            effect = lost["kind"].isin(EFFECTS)
            names = [*lost["term"][effect], *lost["term"][~effect]]
            note = f"{sentence}: {listing(names)}. See .omitted."
            if cause == "collinear" and segments > 1 and (lost["kind"] == "bands").any():
                note += " Let the first of segments= end above the bands, or pass segments=[]."
            unasked = ["round_amounts"] if own_bins else ["round_amounts", "baseline"]
            notes.append(note if lost["kind"].isin(unasked).all() else warn(note))
    return notes


def slope_notes(reference: float | None) -> list[str]:
    """Where the coefficients of a varying spike hold."""
    if reference is None:
        return []
    return [f"The spike and the bands below it are those at a real minimum of {reference:.2f}."]


def inference_notes(inference: Inference, fitted: Fit, table: pd.DataFrame) -> list[str]:
    """How uncertainty was computed, and where it should not be trusted."""
    clusters, draws = float(fitted.degrees_of_freedom) + 1, inference.draws
    intervals = f"{100 * inference.level:g}% intervals"
    if np.isinf(clusters):
        return [f"{intervals} treat workers as independent; pass cluster= if regions share shocks."]
    source = {
        "analytic": "clustered errors",
        "bootstrap": f"the errors of {draws:,} refits on resampled clusters",
        "score_bootstrap": f"a wild score bootstrap of up to {draws:,} draws",
    }
    notes = [f"{intervals} from {source[inference.method]}, with {clusters:,.0f} clusters."]
    count = f"The clusters count for about {inference.effective:.0f} equal ones"
    if inference.method == "analytic" and inference.effective < ENOUGH_CLUSTERS:
        doubt = f"{count}, so these tests reject too often."
        if not inference.automatic:
            notes.append(f"{doubt} Prefer inference='score_bootstrap'.")
        elif inference.effective < FEW_CLUSTERS:
            remedy = "The score bootstrap needs coarser clusters, fewer terms or fewer draws."
            notes.append(warn(f"{doubt} {remedy}"))
    elif inference.automatic and inference.leverage is not None:
        notes.append(f"{count}, too few for inference='analytic'.")
    if inference.leverage is not None and clusters < _LEAST_CLUSTERS:
        few = f"With {clusters:.0f} clusters the bootstrap has too few distinct draws"
        notes.append(warn(f"{few}: its intervals may be unbounded, and the errors are unreliable."))
    if inference.refitted is not None:
        shown = (table["kind"].isin(EFFECTS) & (table["reason"] == "")).to_numpy()
        failures = np.isnan(inference.refitted).sum(axis=0) * shown
        names = [f"{table['term'][j]} ({failures[j]:,})" for j in np.flatnonzero(failures)]
        if names:
            notes.append(warn(f"Resamples without an estimate were left out: {listing(names)}."))
    return notes


def check_centring(design: Design, fitted: Fit, groups: int, names: Sequence[str]) -> None:
    """Refuse a column, such as a squared year, that only rounding error made collinear."""
    matrix, start = np.asarray(design.covariates)[:groups], design.grid.size
    held = ~np.asarray(fitted.identified)
    for columns in design.segment_columns:
        for number in np.flatnonzero(held[start : start + len(columns)]).tolist():
            values = matrix[:, columns[number]]
            used = values[values != 0]
            if len(used) and 0 < np.ptp(used) < 0.02 * abs(used.mean()):
                earlier = np.column_stack([np.ones(groups), matrix[:, columns[:number]]])
                earlier /= np.maximum(np.linalg.norm(earlier, axis=0), 1e-300)
                left = values - earlier @ np.linalg.lstsq(earlier, values)[0]
                if np.linalg.norm(left) > 1e-11 * np.linalg.norm(values):
                    raise EstimationError(
                        f"{names[start + number]} varies too little around {used.mean():g} to be "
                        "told from the other terms. Centre it, as in I((year - 2000)**2)."
                    )
                # This column is exactly collinear. The segment's later ones are taken to be too.
                break
        start += len(columns)
