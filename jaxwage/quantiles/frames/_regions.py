"""Whether the regions of a treated or a control group have shocks of their own.

For the lowest share p of each sample, d_g is the change in region g's share of workers among them.
Independent workers give it the variance v_g = p (1 - p) (1 / n_g0 + 1 / n_g1), with Kish's sizes.
About each group's mean, the sum of d_g^2 / v_g is then chi-squared.
"""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxwage.frames.calls import warn
from jaxwage.frames.columns import Selection
from jaxwage.quantiles.frames._workers import Subsample

_REGION = re.compile("state|province|region|count(y|ry)|district|city|canton|prefecture|fips")
_SHARES = (0.1, 0.25, 0.5)
# Weaker evidence is worth a warning where an effect was found.
_LEVEL, _LEVEL_IF_FOUND = 0.01, 0.05
_LEAST_WORKERS = 50


class _Workers(NamedTuple):
    """A sample, with its wages, weights and regions in the order of the data."""

    sample: Subsample
    wages: np.ndarray
    weights: np.ndarray
    regions: np.ndarray
    levels: int


def shared_shock_notes(
    data: pd.DataFrame,
    selection: Selection,
    subsamples: Sequence[Subsample],
    masks: Sequence[np.ndarray],
    *,
    found: bool,
) -> list[str]:
    """`subsamples`, with their `masks`, are the treated before and after, and then the controls.

    The regions are `group` itself, or a column named like regions in which `group` is constant.
    """
    own, wages = selection.labels["group"].iloc[:, 0], selection.numbers["wage"]
    weights = selection.numbers.get("weights", np.ones(len(wages)))
    columns: dict[Hashable, pd.Series] = {own.name: own}
    for name, column in data.items():
        if _REGION.search(str(name).lower()):
            columns.setdefault(name, column[selection.kept])
    for name, column in columns.items():
        try:
            codes, levels = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # The user did not name this column, and it holds no labels.
            continue
        if len(levels) < 3:
            continue
        samples = [
            _Workers(sample, wages[mask], weights[mask] / weights.max(), codes[mask], len(levels))
            for sample, mask in zip(subsamples, masks, strict=True)
        ]
        if np.isin(samples[0].regions, samples[2].regions, kind="table").any():
            continue
        tests = [_dispersion(samples, share) for share in _SHARES]
        statistic, freedom = min(tests, key=lambda test: chdtrc(test[1], test[0]))
        if chdtrc(freedom, statistic) * len(_SHARES) <= (_LEVEL_IF_FOUND if found else _LEVEL):
            message = (
                f"The errors treat workers as independent, but wages move by {name!r}: "
                f"{statistic / freedom:.1f} times as much, in variance, as chance gives. So the "
                f"intervals are too narrow, and placebo laws would be significant. Pass "
                f"cluster={name!r} if there are many, or compare with placebo laws."
            )
            return [warn(message)]
    return []


def _dispersion(samples: Sequence[_Workers], share: float) -> tuple[float, int]:
    """The statistic and its degrees of freedom, of which there is at least one."""
    statistic, freedom = 0.0, 0
    for pair in (samples[:2], samples[2:]):
        (old, old_size), (new, new_size) = (_low_shares(each, share) for each in pair)
        used = np.minimum(old_size, new_size) >= _LEAST_WORKERS
        if used.sum() > 1:
            changes = (new - old)[used]
            precisions = 1 / (share * (1 - share) * (1 / old_size[used] + 1 / new_size[used]))
            statistic += precisions @ (changes - np.average(changes, weights=precisions)) ** 2
            freedom += int(used.sum()) - 1
    return statistic, max(freedom, 1)


def _low_shares(workers: _Workers, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Each region's share of workers among the sample's lowest, and its effective size."""
    sample, wages, weights, regions, count = workers
    edge = sample.quantile(share)
    # Workers tied at the edge count in part, so that the order of rows cannot matter.
    start, stop = sample.share_below(edge), sample.share_below(edge, inclusive=True)
    low = (wages < edge) + (wages == edge) * (share - start) / (stop - start)
    among, total, squares = (
        np.bincount(regions, values, count) for values in (weights * low, weights, weights**2)
    )
    return among / np.maximum(total, 1e-300), total**2 / np.maximum(squares, 1e-300)
