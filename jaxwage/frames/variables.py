"""The columns that formulas read, as numbers or as categories, and the matrices made of them."""

import math
import warnings
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.columns import check_frame, column
from jaxwage.frames.numbers import clean_text, distinct, is_agency_mark, is_number, read_numbers
from jaxwage.frames.terms import CATEGORY, Terms, parse


def with_variables(
    data: pd.DataFrame, formulas: Iterable[Terms], *, labels: Collection[Hashable] = ()
) -> pd.DataFrame:
    """The frame with numbers for the formulas' columns that hold them as text or as categories.

    The columns in `labels` stay as they are, even if all of their values look like numbers.
    """
    check_frame(data)
    formulas, converted = list(formulas), data.copy(deep=False)
    for name in {name: None for terms in formulas for name in terms.variables}:
        known = list(data.columns).count(name) == 1 or name in data.index.names
        if known and name not in labels and (values := column(data, name, "")).dtype.kind in "OSU":
            converted[name] = _read(values, name, formulas)
    return converted


def _read(values: pd.Series, name: str, formulas: list[Terms]) -> Any:
    bare = [terms.argument for terms in formulas if name in terms.bare]
    numeric = bare + [terms.argument for terms in formulas if name in terms.computed]
    coded = isinstance(values.dtype, pd.CategoricalDtype)
    codes, levels = distinct(values, sort=True)
    # As a number "none" is missing, but among covariates it is as likely to mean zero.
    given = [v for v in levels if clean_text(v) is not None or str(v).strip().lower() == "none"]
    words = [level for level in given if not is_number(level)]
    mostly_numbers = bool(numeric) and len(given) > max(2 * len(words), 2)
    if words and not (mostly_numbers and all(map(is_agency_mark, words))):
        if mostly_numbers:
            raise InputError(
                f"{numeric[0]}: {name!r} holds {words[0]!r} among its numbers. Write C({name}) for "
                "one dummy a value; for a slope, replace it by a number, or by NaN to drop the row."
            )
        return pd.Categorical.from_codes(codes, levels)
    if coded and bare and len(given) > 2:
        raise InputError(
            f"{bare[0]}: {name!r} is a categorical column of numbers. Write C({name}) for one "
            "dummy a value, or convert it with .astype(float) for one slope."
        )
    numbers = read_numbers(pd.Series(levels), f"The column {name!r}")
    if coded and not numeric:
        # The first category stays the reference.
        merged, order = pd.factorize(numbers)
        return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(order))
    return np.append(numbers, np.nan)[codes]


def clean_variable(values: pd.Series) -> Any:
    """A column as formulas should see it: float64, or categories in their own order."""
    if values.dtype.kind in "biuf":
        return read_numbers(values, f"The column {values.name!r}")
    categories = values.astype("category").cat.remove_unused_categories()
    levels = categories.cat.categories
    numeric = levels.dtype.kind in "biuf"
    labels = levels.astype(float) if numeric else pd.Index([str(v) for v in levels], dtype=object)
    return pd.Categorical.from_codes(categories.cat.codes.to_numpy(), labels)


def check_columns(terms: Terms, frame: pd.DataFrame, most: int, remedy: str) -> None:
    """Refuse a formula with far more than `most` columns, before its dummies are built."""
    sizes = ([_levels(factor.expr, frame) for factor in term.factors] for term in parse(terms.text))
    # Up to three quarters of these may be reference categories.
    check_limit(f"columns of {terms.argument}", sum(map(math.prod, sizes)), 4 * most, remedy)


def _levels(factor: str, frame: pd.DataFrame) -> int:
    wrapped = CATEGORY.match(factor)
    name = wrapped[1] or wrapped[2] if wrapped else factor
    if name in frame and (wrapped or isinstance(frame[name].dtype, pd.CategoricalDtype)):
        return int(frame[name].nunique())
    return 1


def model_matrix(argument: str, formula: Any, frame: pd.DataFrame) -> tuple[Any, Any]:
    """formulaic's specification, and the sparse columns without the constant, all finite."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = formula.get_model_matrix(frame, context={}, output="sparse", na_action="ignore")
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise InputError(
            f"{argument} cannot be built: {error} Arithmetic needs columns of numbers, and a "
            "prediction only the categories of the fit."
        ) from error
    names = np.array(built.model_spec.column_names)
    matrix, names = (
        built.tocsc()[:, np.flatnonzero(names != "Intercept")],
        names[names != "Intercept"],
    )
    if not (finite := np.isfinite(matrix.data)).all():
        entry = int(finite.argmin())
        name = names[np.searchsorted(matrix.indptr, entry, "right") - 1]
        row = frame.iloc[matrix.indices[entry]]
        where = ", ".join(f"{read} is {value}" for read, value in row.items() if str(read) in name)
        raise InputError(
            f"{argument}: {name} is {matrix.data[entry]} where {where}. Change the term, or drop "
            "such rows."
        )
    return built.model_spec, matrix
