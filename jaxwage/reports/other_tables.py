"""Tables of Polars, Arrow and the other libraries that narwhals knows, as pandas has them."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd


def as_pandas(value: Any) -> Any:
    """Another library's table or column as a DataFrame or a Series; anything else as it is."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value
    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    return found.to_pandas() if isinstance(found, nw.DataFrame | nw.Series) else value
