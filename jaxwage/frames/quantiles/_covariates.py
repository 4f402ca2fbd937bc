"""Covariates of the regression-adjusted estimator, from a formula or a list of columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames._columns import Selection
from jaxwage.frames._numbers import read_numbers
from jaxwage.frames._terms import parse, read_terms
from jaxwage.quantiles._regression import check_design


def read_formula(covariates: str | Sequence[str]) -> tuple[Any, list[str]]:
    """The parsed formula, and the columns that it reads."""
    terms = read_terms("covariates", covariates)
    if not terms.variables:
        raise InputError(f"covariates={covariates!r} names no column. Give some, or None.")
    return parse(terms.text), sorted(terms.variables)


def covariate_matrix(
    formula: Any, selection: Selection, rows: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """The formula's columns for these rows, without the constant that the periods replace."""
    from formulaic.errors import FormulaicError

    frame = selection.labels["covariates"].iloc[rows]
    _check_categories(formula, frame)
    clean = pd.DataFrame({name: _numbers_or_text(values) for name, values in frame.items()})
    if (blank := clean.isna().to_numpy()).any():
        # C() would put such a row in the reference category.
        row, column = np.argwhere(blank)[0]
        raise InputError(
            f"covariates: {frame.columns[column]!r} holds {frame.iloc[row, column]!r} among its "
            f"numbers, in row {selection.index[rows[row]]}. Set it to NaN to drop the row."
        )
    try:
        with np.errstate(all="ignore"):
            built = formula.get_model_matrix(clean, context={}, output="sparse", na_action="ignore")
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"covariates cannot be built: {error}") from error
    check_design(len(rows), built.shape[1] + period.max() + 1)
    names = np.array(built.model_spec.column_names)
    matrix, names = built.toarray()[:, names != "Intercept"], names[names != "Intercept"]
    if not (finite := np.isfinite(matrix)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"covariates: {names[column]} is {matrix[row, column]} in row "
            f"{selection.index[rows[row]]}. Change the term, or drop such rows."
        )
    _check_rank(matrix, names, period)
    return matrix


def _check_categories(formula: Any, frame: pd.DataFrame) -> None:
    """A categorical column of numbers may be meant as a slope or as dummies."""
    for name in sorted({factor.expr for term in formula for factor in term.factors} & {*frame}):
        values = frame[name]
        coded = isinstance(values.dtype, pd.CategoricalDtype) and values.nunique() > 2
        if coded and isinstance(_numbers_or_text(values), np.ndarray):
            raise InputError(
                f"covariates: {name!r} is a categorical column of numbers. Write C({name}) for "
                "one dummy a value, or convert it with .astype(float) for one slope."
            )


def _numbers_or_text(values: pd.Series) -> np.ndarray | pd.Categorical:
    """Numbers, in whatever dtype they came; the formula's `C()` makes categories of them."""
    try:
        numbers = read_numbers(values, f"covariates: {values.name!r}")
    except InputError:
        if values.dtype.kind == "f":
            raise
        return pd.Categorical(values.astype(str).to_numpy())
    return numbers


def _check_rank(matrix: np.ndarray, names: np.ndarray, period: np.ndarray) -> None:
    """Name the first column that the periods and the earlier columns explain."""
    within = matrix.astype(float)
    for number in range(period.max() + 1):
        within[period == number] -= within[period == number].mean(axis=0)
    lengths = np.abs(np.diagonal(np.linalg.qr(within, mode="r")))
    explained = np.ones(len(names), bool)
    explained[: len(lengths)] = lengths <= 1e-6 * np.linalg.norm(matrix, axis=0)[: len(lengths)]
    if explained.any():
        raise InputError(
            f"covariates: {names[explained.argmax()]} is collinear with the periods and the other "
            "covariates. Drop it, or centre it if it varies little."
        )
