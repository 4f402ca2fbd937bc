"""Covariates of the regression-adjusted estimator, from a formula or a list of columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.columns import Selection
from jaxwage.frames.terms import Terms, parse, read_terms
from jaxwage.frames.variables import check_columns, clean_variable, model_matrix
from jaxwage.quantiles._regression import MOST_REGRESSORS, check_design


def read_formula(covariates: str | Sequence[str]) -> Terms:
    """The formula, which must read a column."""
    terms = read_terms("covariates", covariates)
    if not terms.variables:
        raise InputError(f"covariates={covariates!r} names no column. Give some, or None.")
    return terms


def covariate_matrix(
    formula: Terms, selection: Selection, rows: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """The formula's columns for these rows, without the constant that the periods replace."""
    frame = selection.labels["covariates"].iloc[rows]
    clean = pd.DataFrame({name: clean_variable(values) for name, values in frame.items()})
    check_columns(formula, clean, MOST_REGRESSORS, "Merge categories.")
    spec, sparse = model_matrix("covariates", parse(formula.text), clean)
    check_design(len(rows), sparse.shape[1] + period.max() + 1)
    matrix = sparse.toarray()
    _check_rank(matrix, [name for name in spec.column_names if name != "Intercept"], period)
    return matrix


def _check_rank(matrix: np.ndarray, names: Sequence[str], period: np.ndarray) -> None:
    """Name the first column that the periods and the earlier columns explain."""
    within = matrix.astype(float)
    for number in range(period.max() + 1):
        within[period == number] -= within[period == number].mean(axis=0)
    lengths = np.abs(np.diagonal(np.linalg.qr(within, mode="r")))
    explained = np.ones(len(names), bool)
    explained[: len(lengths)] = lengths <= 1e-6 * np.linalg.norm(matrix, axis=0)[: len(lengths)]
    if explained.any():
        raise InputError(
            f"covariates: {names[int(explained.argmax())]} is collinear with the periods and the "
            "other covariates. Drop it, or centre it if it varies little."
        )
