"""A DataFrame written to a file and read back, as pandas does it."""

import io
import warnings

import pandas as pd


def _dates_as(data, convert):
    return data.assign(date=convert(data["date"].dt)) if "date" in data else data


def through_csv(data, **dialect):
    return pd.read_csv(io.StringIO(data.to_csv(index=False, **dialect)), **dialect)


def through_excel(data):
    file = io.BytesIO()
    _dates_as(data, lambda dates: dates.to_timestamp()).to_excel(file, index=False)
    return pd.read_excel(file)


def through_stata(data, *, dates="tq", value_labels=None, **reading):
    """With Stata's habits: float32, small integers, labelled codes for text, and its own dates."""
    kinds = dict.fromkeys(data.select_dtypes("float"), "float32")
    kinds |= {name: "category" for name in data if pd.api.types.is_string_dtype(data[name])}
    stored = _dates_as(data.astype(kinds), lambda dates: dates.to_timestamp())
    for name in stored.select_dtypes("integer"):
        stored[name] = pd.to_numeric(stored[name], downcast="integer")
    file, formats = io.BytesIO(), {"date": dates} if "date" in data else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        stored.to_stata(file, write_index=False, convert_dates=formats, value_labels=value_labels)
    file.seek(0)
    return pd.read_stata(file, **reading)
