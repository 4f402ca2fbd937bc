"""Tables that pool a study's fits again: over fewer events or donors, or other periods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_count, check_number
from jaxwage.frames.options import several
from jaxwage.synth.frames._study import PooledFits


def trim_events(study: PooledFits, most: int | None) -> pd.DataFrame:
    """Drop the worst fits one by one, and pool what is left after and before the start."""
    count = len(study.events)
    most = 2 * count // 5 if most is None else most
    check_count("most", most, least=0)
    if most >= count:
        raise InputError(f"most={most} would leave none of the {count} events. Drop fewer.")
    errors = np.sqrt(study.own(study.mspe(after=False)))
    order = np.argsort(-errors, kind="stable")
    rows = []
    for window, effects in {"post": study.effects, "pre": study.pre_effects}.items():
        for dropped in range(most + 1):
            mask = study.donors & ~np.isin(np.arange(count), order[:dropped])[:, None]
            row = {"window": window, "dropped": dropped, "worst_rmspe": errors[order[dropped]]}
            rows.append(row | study.summary(effects, mask))
    return pd.DataFrame(rows)


def trim_donors(study: PooledFits, ratios: Any) -> pd.DataFrame:
    """Keep the placebos whose error before the start is below a multiple of the treated unit's."""
    errors, rows = study.mspe(after=False), []
    # No error is below a multiple of zero, so an exact fit keeps its best-fitted placebos.
    least = np.where(study.donors, errors, np.inf).min(1, keepdims=True)
    as_exact = study.shared & (study.own(errors) == 0)[:, None] & (errors == least)
    for ratio in positive_numbers("ratios", ratios):
        limit = np.inf if ratio == np.inf else ratio * study.own(errors)[:, None]
        mask = study.donors & ((errors < limit) | as_exact)
        shape = moments(study.effects[mask])
        row = {"ratio": ratio, "placebos": mask.sum(), "share": mask.sum() / study.donors.sum()}
        row |= {name: shape.get(name, np.nan) for name in ("min", "max", "std", "kurtosis")}
        rows.append(row | study.summary(study.effects, mask))
    return pd.DataFrame(rows)


def moments(values: np.ndarray) -> dict[str, float]:
    """Moments and extremes. The kurtosis of a normal law is 3."""
    if len(values) < 2:
        return {}
    centred = values - values.mean()
    variance = np.mean(centred**2)
    return {
        "mean": values.mean(),
        "std": values.std(ddof=1),
        "min": values.min(),
        "max": values.max(),
        "kurtosis": np.mean(centred**4) / variance**2 if variance > 0 else np.nan,
    }


def by_window(study: PooledFits, pre: Any, post: Any) -> pd.DataFrame:
    """Pool the events whose windows are at least so long."""
    before, after, rises, units = np.array(
        [(event.pre, event.post, event.rise, event.treated) for event in study.events]
    ).T
    if pre is None and post is None:
        pairs = [(before.min(), least) for least in np.unique(after)]
        pairs += [(least, after.min()) for least in np.unique(before)[1:]]
    else:
        firsts = positive_numbers("pre", before.min() if pre is None else pre)
        seconds = positive_numbers("post", after.min() if post is None else post)
        pairs = [(first, second) for first in firsts for second in seconds]
    rows = []
    for first, second in pairs:
        kept = (before >= first) & (after >= second)
        row = {"min_pre": int(np.ceil(first)), "min_post": int(np.ceil(second))}
        row |= study.summary(study.effects, study.donors & kept[:, None])
        if kept.any():
            donors = study.donors[kept].sum(1).mean()
            row |= {"units": len(set(units[kept])), "donors": donors, "rise": rises[kept].mean()}
        rows.append(row)
    return pd.DataFrame(rows)


def event_time(study: PooledFits, width: int | None) -> pd.DataFrame:
    """Pool the elasticities of each run of `width` periods, over the events that reach into it."""
    if width is None:
        width = study.design.panel.per_year
        study.design.panel.assumed_year("the years from the start", "set `width`")
    check_count("width", width)
    rows = []
    for run in np.unique(study.periods // width):
        periods = study.periods // width == run
        covered = study.covers(periods)
        if covered.any():
            mask = study.donors & covered.any(1, keepdims=True)
            row = {"first": run * width, "last": (run + 1) * width - 1}
            row |= study.summary(study.effects_over(periods), mask)
            rows.append(row | _rise_so_far(study, covered))
    return pd.DataFrame(rows)


def _rise_so_far(study: PooledFits, covered: np.ndarray) -> dict[str, float]:
    """The treated units' mean minimum in these periods, against the last before the start."""
    if study.minimum_wage is None:
        return {}
    wage = study.design.panel.columns[study.minimum_wage]
    ratios = [
        wage[e.start + study.periods[dates], e.treated].mean() / wage[e.start - 1, e.treated]
        for e, dates in zip(study.events, covered, strict=True)
        if dates.any()
    ]
    return {"rise": round(float(np.mean(ratios)) - 1, 6)}


def positive_numbers(argument: str, values: Any) -> Sequence[float]:
    """One positive number or several, as a list."""
    numbers = several(argument, values)
    for number in numbers:
        check_number(argument, number, lambda x: x > 0, "one or more numbers above 0")
    return numbers
