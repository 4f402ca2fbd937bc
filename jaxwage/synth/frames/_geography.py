"""Whether synthetic controls favour nearby donors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.numbers import read_numbers
from jaxwage.synth.frames._robustness import positive_numbers
from jaxwage.synth.frames._study import PooledFits


def by_region(study: PooledFits, regions: Any) -> pd.DataFrame:
    """The weight per donor inside and outside the treated unit's region."""
    if not isinstance(regions, Mapping | pd.Series | pd.DataFrame):
        raise InputError(
            f"regions is a {type(regions).__name__}. Give each unit's region, as in "
            "panel.groupby('state')['division'].first()."
        )
    table = regions if isinstance(regions, pd.DataFrame) else pd.Series(regions).to_frame()
    units, rows = study.design.panel.units, []
    needed = study.donors.sum(0) > 0
    needed[[event.treated for event in study.events]] = True
    for name, column in table.items():
        pairs = column.dropna().rename_axis("unit").rename("region").reset_index().drop_duplicates()
        known = pairs.set_index("unit")["region"]
        if known.index.has_duplicates:
            unit = known.index[known.index.duplicated()][0]
            raise InputError(f"regions puts {unit} in several regions. Keep one for each unit.")
        codes = pd.factorize(known.reindex(units))[0]
        if (unknown := needed & (codes < 0)).any():
            raise InputError(f"regions has none for {units[unknown][0]}. Index it by unit.")
        inside = codes[[event.treated for event in study.events], None] == codes
        rows.append({"area": f"same {name or 'region'}", **_per_donor(study, inside)})
    return pd.DataFrame(rows)


def by_distance(study: PooledFits, pairs: Any, within: Any) -> pd.DataFrame:
    """The weight per donor within and beyond each distance from the treated unit."""
    if not isinstance(pairs, pd.DataFrame) or pairs.shape[1] != 3:
        raise InputError("pairs must be a DataFrame of three columns: two units and a distance.")
    limits, units = positive_numbers("within", within), study.design.panel.units
    first, second = (units.get_indexer(pd.Index(pairs.iloc[:, at].tolist())) for at in (0, 1))
    lengths = read_numbers(pairs.iloc[:, 2], f"pairs[{pairs.columns[2]!r}]")
    known = (first >= 0) & (second >= 0) & ~np.isnan(lengths)
    distances = np.full(study.weights.shape, np.nan)
    for row, event in enumerate(study.events):
        # A pair serves both ways, unless the table lists the other way too.
        for origin, target in ((second, first), (first, second)):
            own = known & (origin == event.treated)
            distances[row, target[own]] = lengths[own]
    if len(absent := np.argwhere(study.donors & np.isnan(distances))):
        treated, donor = units[study.events[absent[0, 0]].treated], units[absent[0, 1]]
        raise InputError(f"pairs has no distance between {treated} and {donor}. Add that row.")
    return pd.DataFrame(
        [{"area": f"within {limit:g}", **_per_donor(study, distances <= limit)} for limit in limits]
    )


def _per_donor(study: PooledFits, inside: np.ndarray) -> dict[str, float]:
    near, far = (study.weights[study.donors & side] for side in (inside, ~inside))
    means = [side.mean() if len(side) else np.nan for side in (near, far)]
    with np.errstate(divide="ignore"):
        ratio = np.divide(means[0], means[1])
    return {"donors_inside": len(near), "inside": means[0], "outside": means[1], "ratio": ratio}
